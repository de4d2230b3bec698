import json

import jsonschema
import pytest
import yaml

from netlmi import InputError
from netlmi.spec import load_spec
from netlmi.spec.schema import render_schema
from netlmi.spec.yaml import reader

BASE_SPEC = """\
plant:
  A: [[0, 1], [-0.5, 1.5]]
  B: [[0], [2]]
  Bw: [[0.25], [1]]
  disturbance_rms: 0.001
inputs:
  u: {rate_rms: 1000}
outputs:
  C: [[1, 0]]
sensors:
  level:
    C: [1, 0]
    noise_rms: 0.1
    delays: [0, 1, 2]
  flow: {input: u, noise_rms: 10, delays: [1]}
network:
  gaps: [1, 2, 3, 4, 5]
  patterns: [[level], [level, flow]]
"""


@pytest.fixture(params=["BaseLoader", "CBaseLoader"])
def yaml_loader(request, monkeypatch):
    """Run the test with PyYAML's Python parser and with its optional C parser."""
    monkeypatch.setattr(reader, "_Loader", getattr(yaml, request.param, yaml.BaseLoader))


@pytest.fixture(scope="session")
def schema_validator():
    return jsonschema.Draft7Validator(json.loads(render_schema()))


@pytest.fixture
def base_text():
    return BASE_SPEC


@pytest.fixture
def load(tmp_path):
    """Return a function that loads `text` (default: BASE_SPEC) after (old, new) replacements."""

    def load_text(*changes, text=BASE_SPEC):
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        path = tmp_path / "tank.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_spec(path)

    return load_text


@pytest.fixture
def load_error(load, tmp_path):
    """Return a function like `load` that returns the error message without the directory."""

    def get_error_message(*changes, **options):
        with pytest.raises(InputError) as caught:
            load(*changes, **options)
        return str(caught.value).replace(str(tmp_path / "tank"), "tank")

    return get_error_message
