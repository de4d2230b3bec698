"""The error message for an infeasible design: the conflicting scenarios, and hints."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from netlmi.bank.criteria import GUARANTEED
from netlmi.bank.structures import DELAY_LINE
from netlmi.core.option_names import format_option, is_command_line
from netlmi.errors import SolverError
from netlmi.model.schedule import describe_edge
from netlmi.synthesis.lmi.problem import Problem
from netlmi.synthesis.plan import Plan
from netlmi.synthesis.search.descent import SearchState
from netlmi.synthesis.search.existence import InfeasibleError, find_stabilising_gains
from netlmi.synthesis.search.optimise import split_by_group
from netlmi.synthesis.search.working_set import make_working_set
from netlmi.synthesis.settings import Settings, ignore_message

_MORE_FLEXIBLE_GAINS = {
    "constant": ("linear", "scheduled"),
    "linear": ("quadratic", "scheduled"),
    "quadratic": ("scheduled",),
}
_MAX_LISTED_SCENARIOS = 12  # so that the message fits on a screen
_TRIAL_BUDGET = 1000  # trials · (largest matrix variable's dim)²; takes one or two seconds


def explain_conflict(
    problem: Problem, plan: Plan, start: SearchState, settings: Settings, conflict: InfeasibleError
) -> str:
    """Return the message for `conflict`: a small set of infeasible scenarios, and hints."""
    edges = conflict.edges
    if settings.is_thorough and not conflict.is_due_to_rounding:
        edges = _reduce_conflict(problem, plan, start, settings, conflict)
    lines = [
        describe_edge(plan.schedule, plan.model.sensors, e)
        for e in sorted(edges)[:_MAX_LISTED_SCENARIOS]
    ]
    if len(edges) > _MAX_LISTED_SCENARIOS:
        lines.append(f"and {len(edges) - _MAX_LISTED_SCENARIOS} more")
    if conflict.polyquadratic:
        kind = "polyquadratic"
    elif plan.schedule.max_silence.any():
        kind = "per-node"
    else:
        kind = "common"
    caveat = " within double precision" if conflict.is_due_to_rounding else ""
    goal = "settles in time" if problem.supply.decay < 1 else "decays"
    return "\n".join(
        [
            f"no design exists{caveat} with {plan.options.gains} gains: no {kind} Lyapunov "
            f"function shows that the error {goal} on every sequence of these scenarios:",
            *(f"  {line}" for line in lines),
            f"Try: {'; '.join(_generate_hints(problem, plan, conflict))}.",
        ]
    )


def _generate_hints(problem: Problem, plan: Plan, conflict: InfeasibleError) -> Iterator[str]:
    """Yield changes that may resolve `conflict`, starting with the smallest."""
    options = plan.options
    has_max_silence = plan.schedule.max_silence.any()
    if problem.supply.decay < 1:
        yield "a longer settling_time, since a design exists without one"
    if options.gains in _MORE_FLEXIBLE_GAINS:
        choices = (format_option("gains", gains) for gains in _MORE_FLEXIBLE_GAINS[options.gains])
        yield f"more flexible gains ({', '.join(choices)})"
    if options.lyapunov == "common" and options.gains == "scheduled" and not has_max_silence:
        yield format_option("lyapunov", "polyquadratic")
    elif plan.max_classes and not conflict.polyquadratic:
        yield (
            "fewer states, since a polyquadratic function would need more than the "
            f"{plan.max_classes} classes that {problem.n} states allow"
        )
    has_delays = plan.model.rows.shape[1] > 1
    if plan.model.traits.runs_backwards and has_delays:
        structure = format_option("structure", DELAY_LINE.name)
        if DELAY_LINE in plan.criterion.structures:
            yield structure
        else:
            yield f"{structure} with {format_option('criterion', GUARANTEED.name)}"
    if has_max_silence:
        yield "a lower max_silence"
    elif len(plan.schedule.patterns) > 1:
        yield "max_silence on a sensor that is always needed"
    yield f"shorter gaps ({_format_max_dropout()} finds the longest)"


def _format_max_dropout() -> str:
    """Return the name of the command, or of the function for a Python caller."""
    return "netlmi max-dropout" if is_command_line.get() else "netlmi.max_dropout"


def _reduce_conflict(
    problem: Problem, plan: Plan, start: SearchState, settings: Settings, conflict: InfeasibleError
) -> list[int]:
    """Shrink `conflict` by a deletion filter: drop each edge if the rest stay infeasible.

    Edges are tried in order of increasing dual sensitivity.
    """
    edges = conflict.edges
    silent_settings = replace(settings, progress=ignore_message)
    max_classes = 0
    if conflict.polyquadratic:
        start = split_by_group(start, plan)
        max_classes = plan.max_free_classes
    trial_count = _TRIAL_BUDGET // plan.size.variable_dim**2
    for edge in edges[::-1][:trial_count]:
        remaining_edges = [other for other in edges if other != edge]
        if not remaining_edges or settings.is_past_deadline:
            continue
        settings.progress(f"no design exists; narrowing down {len(edges)} scenarios")
        try:
            find_stabilising_gains(
                replace(problem, edges=np.sort(remaining_edges)),
                replace(start, working_set=make_working_set(remaining_edges)),
                silent_settings,
                max_classes=max_classes,
            )
        except InfeasibleError:
            edges = remaining_edges
        except SolverError, np.linalg.LinAlgError:
            continue  # undecided, so the edge stays
    return edges
