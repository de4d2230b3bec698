"""A fixture that designs and caches small banks for the log, replay and fit tests."""

import pytest

import netlmi
from tests.logs.synthetic import CART_SPEC

_BANK_PATHS = {}


@pytest.fixture(scope="session")
def get_bank_path(tmp_path_factory):
    """Return a function that designs a bank from spec text and options, and returns its path."""

    def design_bank(text=CART_SPEC, **options):
        key = (text, *sorted(options.items()))
        if key not in _BANK_PATHS:
            path = tmp_path_factory.mktemp("bank") / "spec.yaml"
            path.write_text(text, encoding="utf-8")
            fast_options = {"solver": "structured", "lyapunov": "common", "tolerance": 0.05}
            netlmi.design(netlmi.load_spec(path), **fast_options | options).save(
                path.with_suffix(".h5")
            )
            _BANK_PATHS[key] = path.with_suffix(".h5")
        return _BANK_PATHS[key]

    return design_bank
