"""The spec as validated data. The parsers are imported on first use."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from netlmi.spec.data import Spec
from netlmi.spec.derived.count import count_scenarios
from netlmi.spec.dump import dump_spec

if TYPE_CHECKING:
    from netlmi.spec.api import (
        build_spec,
        fix_scheduling,
        load_spec,
        parse_spec,
        with_design,
        with_gaps,
    )

__all__ = [
    "Spec",
    "build_spec",
    "count_scenarios",
    "dump_spec",
    "fix_scheduling",
    "load_spec",
    "parse_spec",
    "with_design",
    "with_gaps",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'netlmi.spec' has no attribute {name!r}")
    return getattr(import_module("netlmi.spec.api"), name)
