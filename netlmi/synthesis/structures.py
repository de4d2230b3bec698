"""The selection of the design procedure for each structure.

A procedure takes a spec and returns a verified bank. Backcast and the delay line share the
procedure on the scenario graph, and the horizon has its own. If `auto` allows both, each is the
fallback of the other.
"""

from collections.abc import Callable
from dataclasses import dataclass

from netlmi.bank.data import Bank
from netlmi.errors import NetlmiError, SolverError
from netlmi.model.build import System, build_system
from netlmi.spec import Spec
from netlmi.spec.derived.links import list_link_warnings
from netlmi.synthesis.graph import design_system
from netlmi.synthesis.horizon.design import design_horizon
from netlmi.synthesis.plan.auto import choose_structure
from netlmi.synthesis.settings import ProgressCallback
from netlmi.synthesis.warnings import generate_design_warnings, generate_dropped_pattern_warnings

type WarningCallback = Callable[[str], None]


@dataclass(frozen=True, eq=False)
class DesignResult:
    """The result of a design procedure."""

    bank: Bank
    # The sensors of each pattern that `patterns: detectable` dropped.
    dropped_patterns: tuple[tuple[str, ...], ...] = ()


def design_bank(spec: Spec, progress: ProgressCallback, warn: WarningCallback) -> DesignResult:
    """Design `spec` with its structure's procedure. `warn` is called once with each warning."""
    progress("listing the scenarios")
    for message in list_link_warnings(spec):
        warn(message)
    choice = choose_structure(spec)
    if choice.warning:
        warn(choice.warning)
    if choice.uses_horizon:
        try:
            return _design_at_horizon(spec, progress, warn)
        except SolverError:
            if choice.system is None:  # otherwise fall back to the slow graph
                raise
    try:
        return _design_on_graph(spec, choice.system or build_system(spec), progress, warn)
    except SolverError as error:
        if choice.system is None or choice.uses_horizon:
            raise
        try:
            return _design_at_horizon(spec, progress, warn)
        except NetlmiError:
            raise error from None


def _design_on_graph(
    spec: Spec, system: System, progress: ProgressCallback, warn: WarningCallback
) -> DesignResult:
    """Design `spec` with one LMI for each edge of the scenario graph of `system`."""
    for message in generate_dropped_pattern_warnings(spec, system.dropped):
        warn(message)
    bank = design_system(spec, system, progress).bank
    for message in generate_design_warnings(spec, bank):
        warn(message)
    return DesignResult(bank, tuple(mode.sensors for mode in system.dropped))


def _design_at_horizon(
    spec: Spec, progress: ProgressCallback, warn: WarningCallback
) -> DesignResult:
    """Design `spec` with the LMIs of each packet's timer."""
    bank = design_horizon(spec, progress)
    for message in generate_design_warnings(spec, bank):
        warn(message)
    return DesignResult(bank)
