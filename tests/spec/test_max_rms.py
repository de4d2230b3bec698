"""The key `design.max_rms`, as an absolute cap or as a percentage."""

import json
from dataclasses import replace

import pytest

from netlmi.errors import InputError
from netlmi.spec import build_spec, dump_spec, parse_spec, with_design, with_gaps


def build_capped_spec(max_rms, **sections):
    return build_spec(
        plant={"A": 1, "disturbance_rms": 1},
        sensors={"y": {"C": 1, "noise_rms": 1, "delays": 0}},
        network={"gaps": 1},
        design={"criterion": "variance", "max_rms": max_rms},
        **sections,
    )


@pytest.mark.parametrize(
    ("text", "ratio", "stored_text"),
    [
        ("120%", 1.2, "120%"),
        ("100 %", 1.0, "100%"),
        ("110.1％", 1.101, "110.1%"),
        ("1e3%", 10.0, "1000%"),
        ("(100 + 15)%", 1.15, "115%"),
    ],
)
def test_percentage_round_trips(schema_validator, text, ratio, stored_text):
    spec = build_capped_spec(text)
    assert (spec.design.max_rms, spec.design.max_rms_ratio) == (None, ratio)
    schema_validator.validate(json.loads(dump_spec(spec)))
    stored_design = json.loads(dump_spec(spec))["design"]
    assert stored_design["max_rms"] == stored_text
    assert "max_rms_ratio" not in stored_design
    assert parse_spec(dump_spec(spec)).design == spec.design


@pytest.mark.parametrize("sections", [{}, {"parameters": {"k": 2}}])
def test_override_replaces_either_cap(sections):
    relative = with_design(build_capped_spec(3, **sections), max_rms="120%")
    assert (relative.design.max_rms, relative.design.max_rms_ratio) == (None, 1.2)
    assert with_gaps(relative, "1..2").design == relative.design
    assert with_design(relative, max_rms=None, tolerance=0.1).design.max_rms_ratio == 1.2
    absolute = with_design(relative, max_rms="2.5")
    assert (absolute.design.max_rms, absolute.design.max_rms_ratio) == (2.5, None)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("20%", "at least 100%, but is 20%"),
        ("99.99999%", "but is 99.99999%"),
        ("%", "expected a number"),
        ("120,5%", "decimal comma"),
        (0, "must be above 0"),
    ],
)
def test_invalid_cap_is_rejected(value, message):
    with pytest.raises(InputError, match=f"design.max_rms: .*{message}"):
        build_capped_spec(value)


def test_design_options_reject_both_caps():
    with pytest.raises(InputError, match="mutually exclusive"):
        replace(build_capped_spec("120%").design, max_rms=2.0)
