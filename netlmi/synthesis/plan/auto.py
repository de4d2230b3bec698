"""The choice of `structure: auto` between the horizon and a scenario graph. No solver runs.

The graph gives the tighter bound, so it is preferred wherever it is affordable. Its size is counted
before the delays are listed, so a graph that is far too large is never built.
"""

from dataclasses import dataclass

from netlmi.bank.criteria import CRITERIA
from netlmi.bank.structures import HORIZON
from netlmi.core.option_names import format_option
from netlmi.errors import InputError, NoDesignError
from netlmi.model.build import System, build_system
from netlmi.model.schedule import GraphTooLargeError, check_graph_size
from netlmi.model.timers import compute_timestamp_limits
from netlmi.spec import Spec
from netlmi.synthesis.plan.choices import make_plans
from netlmi.synthesis.plan.horizon import (
    find_horizon_incompatibility,
    has_uncovered_tolerances,
    make_horizon_plan,
)

# The horizon replaces a graph that takes longer than this, and _MIN_SPEEDUP times as long.
_MAX_GRAPH_SECONDS = 10.0
_MAX_TIGHTER_GRAPH_SECONDS = 300.0  # if the graph uses samples that the horizon cannot rely on
_MIN_SPEEDUP = 5.0
_WARNING_SECONDS = 30.0


@dataclass(frozen=True, eq=False)
class StructureChoice:
    """Whether a spec is designed with the horizon or on a scenario graph."""

    uses_horizon: bool
    system: System | None = None  # the graph, if it was built and is not too large
    warning: str = ""  # set if a slow graph is kept although the horizon is much faster


def choose_structure(spec: Spec) -> StructureChoice:
    """Choose the horizon or a graph for `spec`, as it requests or as `auto` decides.

    Raise InputError if the graph is too large, and the horizon cannot replace it.
    """
    requested = spec.design.structure
    if spec.scheduling and requested == "auto":
        return StructureChoice(uses_horizon=True)
    if requested != "auto" or not any(sensor.max_silence for sensor in spec.sensors):
        return StructureChoice(uses_horizon=requested == HORIZON.name)
    try:
        check_graph_size(spec)
        system = build_system(spec)
        graph_seconds = make_plans(spec, system)[0].seconds
    except GraphTooLargeError as error:
        _require_horizon(spec, error)
        return StructureChoice(uses_horizon=True)
    # With rates, the horizon has more information on timestamps, which offsets its buffering.
    has_rates = any(sensor.rate for sensor in spec.sensors)
    is_graph_tighter = _network_guarantees_more_samples(spec) or (
        _horizon_delays_samples(spec) and not has_rates
    )
    if graph_seconds < (_WARNING_SECONDS if is_graph_tighter else _MAX_GRAPH_SECONDS):
        return StructureChoice(uses_horizon=False, system=system)
    if graph_seconds > _WARNING_SECONDS and has_uncovered_tolerances(spec):
        warning = (
            "the graph of scenarios may take minutes. The structure horizon is usually quicker, "
            "but with tolerances and the criterion variance it requires plant.initial_error."
        )
        return StructureChoice(uses_horizon=False, system=system, warning=warning)
    try:
        is_graph_much_slower = (
            graph_seconds > _MIN_SPEEDUP * make_horizon_plan(spec).estimated_seconds
        )
    except InputError, NoDesignError:
        return StructureChoice(uses_horizon=False, system=system)
    if is_graph_much_slower and is_graph_tighter and graph_seconds < _MAX_TIGHTER_GRAPH_SECONDS:
        warning = (
            f"the graph of scenarios may take minutes. {format_option('structure', 'horizon')} is "
            "far quicker, but its bound may be much higher."
        )
        return StructureChoice(uses_horizon=False, system=system, warning=warning)
    return StructureChoice(uses_horizon=is_graph_much_slower, system=system)


def needs_horizon(spec: Spec) -> bool:
    """Return whether `spec` requests the horizon, or its graph is too large to enumerate.

    A scheduled plant has no graph.
    """
    if spec.scheduling:
        return True
    if spec.design.structure != "auto" or find_horizon_incompatibility(spec):
        return spec.design.structure == HORIZON.name
    try:
        check_graph_size(spec)
    except GraphTooLargeError:
        return True
    return False


def _require_horizon(spec: Spec, graph_error: GraphTooLargeError) -> None:
    """Raise an error that includes `graph_error` if the horizon cannot design `spec` either."""
    if reason := find_horizon_incompatibility(spec):
        raise InputError(f"{graph_error}\nThe structure horizon has no such limit, but {reason}")
    try:
        make_horizon_plan(spec)
    except NoDesignError as error:
        if compute_timestamp_limits(spec).all() or not _network_guarantees_more_samples(spec):
            raise
        raise InputError(
            f"{graph_error}\nThe structure horizon has no such limit, but for it {error}"
        ) from None


def _network_guarantees_more_samples(spec: Spec) -> bool:
    """Return whether the gaps or patterns of `spec` guarantee more samples than max_silence."""
    network = spec.network
    min_silence = min(sensor.max_silence for sensor in spec.sensors if sensor.max_silence)
    couples_packets = network.patterns != "any" and len(network.packets) > 1
    return network.gaps[-1] < min_silence or couples_packets


def _horizon_delays_samples(spec: Spec) -> bool:
    """Return whether the horizon's H∞ filter would buffer samples until a later sensor's arrive."""
    largest_delays = {sensor.delays[-1] for sensor in spec.sensors if sensor.max_silence}
    return len(largest_delays) > 1 and not CRITERIA[spec.design.criterion].minimises_std
