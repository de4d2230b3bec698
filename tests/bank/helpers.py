"""Helpers for the tests of banks and of their certificates."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np

import netlmi
from netlmi.errors import DesignWarning

VERSION_1_PATH = Path(__file__).with_name("version1.h5")


def assert_deep_equal(actual, expected):
    """Compare the types and values of `actual` and `expected`, recursing into dataclasses."""
    assert type(actual) is type(expected)
    if dataclasses.is_dataclass(actual):
        for field in dataclasses.fields(actual):
            assert_deep_equal(getattr(actual, field.name), getattr(expected, field.name))
    elif isinstance(actual, np.ndarray):
        np.testing.assert_array_equal(actual, expected, strict=True)
    else:
        assert actual == expected


def replace_fields(bank, part, **fields):
    """Return a copy of `bank` in which the part named `part` has the given `fields`."""
    return bank.replace_parts(**{part: dataclasses.replace(getattr(bank, part), **fields)})


def design_without_warnings(spec, **options):
    """Design `spec`, a Spec or a dict, with `options`, and ignore any DesignWarning."""
    with warnings.catch_warnings(action="ignore", category=DesignWarning):
        parsed_spec = spec if isinstance(spec, netlmi.Spec) else netlmi.build_spec(spec)
        return netlmi.design(parsed_spec, **options)
