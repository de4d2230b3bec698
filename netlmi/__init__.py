"""Verified state estimators for linear plants whose sensors report over a network.

Names are imported on first use, so that `netlmi.runtime` needs only numpy and h5py.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any, override

from netlmi.errors import (
    DesignWarning,
    InputError,
    LogWarning,
    NetlmiError,
    NoDesignError,
    SolverError,
    VerificationError,
)

if TYPE_CHECKING:
    from netlmi.bank import Bank as Bank
    from netlmi.certificate import verify as verify
    from netlmi.export import export_c as export_c
    from netlmi.fit.api import fit_spec as fit_spec
    from netlmi.replay.api import replay as replay
    from netlmi.report import write_report as write_report
    from netlmi.simulation import simulate as simulate
    from netlmi.simulation import worst_case as worst_case
    from netlmi.spec import Spec as Spec
    from netlmi.spec import build_spec as build_spec
    from netlmi.spec import load_spec as load_spec
    from netlmi.studies.budget.api import allocate_rates as allocate_rates
    from netlmi.studies.compare import compare as compare
    from netlmi.studies.dropout import max_dropout as max_dropout
    from netlmi.studies.sweep import sweep as sweep
    from netlmi.synthesis.api import design as design

__version__ = "0.1.0"

_MODULE_BY_NAME = {
    "Bank": "netlmi.bank",
    "Spec": "netlmi.spec",
    "allocate_rates": "netlmi.studies.budget.api",
    "build_spec": "netlmi.spec",
    "compare": "netlmi.studies.compare",
    "design": "netlmi.synthesis.api",
    "export_c": "netlmi.export",
    "fit_spec": "netlmi.fit.api",
    "load_spec": "netlmi.spec",
    "max_dropout": "netlmi.studies.dropout",
    "replay": "netlmi.replay.api",
    "simulate": "netlmi.simulation",
    "sweep": "netlmi.studies.sweep",
    "verify": "netlmi.certificate",
    "worst_case": "netlmi.simulation",
    "write_report": "netlmi.report",
}

_SHADOWED_MODULES = ("replay", "sweep")  # each has the name of a public function

__all__ = [
    "DesignWarning",
    "InputError",
    "LogWarning",
    "NetlmiError",
    "NoDesignError",
    "SolverError",
    "VerificationError",
]
__all__ += _MODULE_BY_NAME


def __getattr__(name: str) -> Any:
    if name not in _MODULE_BY_NAME:
        raise AttributeError(f"module 'netlmi' has no attribute {name!r}")
    attribute = getattr(import_module(_MODULE_BY_NAME[name]), name)
    if name in _SHADOWED_MODULES:  # so that `netlmi.sweep.Point` resolves through the function
        members = vars(import_module(f"netlmi.{name}"))
        vars(attribute).update({key: members[key] for key in members if not key.startswith("_")})
    return attribute


def __dir__() -> list[str]:
    return sorted(__all__)


class _Package(ModuleType):
    """Prevents the submodules `replay` and `sweep` from replacing the functions of those names."""

    @override
    def __setattr__(self, name: str, value: object) -> None:
        if not (name in _SHADOWED_MODULES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
