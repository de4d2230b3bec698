"""The variables of an FMU. The model description and the C are both written from this list."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from netlmi.export.request import Request
from netlmi.export.stamped.render import get_initial_estimate
from netlmi.export.templating import escape_unprintable
from netlmi.runtime.faults import KINDS
from netlmi.runtime.signals.counters import COUNTERS

# The start value of a scheduling variable, which a step rejects. FMI requires one, and an importer
# may write it back, so a flag cannot detect an unconnected input. Modelica has no literal for NaN.
UNSET_SCHEDULING = 1e30

_NO_INITIAL_ERROR = -1.0


@dataclass(frozen=True, kw_only=True)
class Variable:
    """One scalar variable. Its value reference is its index in `list_variables`."""

    group: str  # the C addresses a variable by its offset from the first of its group
    name: str
    description: str
    causality: Literal["independent", "parameter", "input", "output", "local"]
    variability: Literal["constant", "fixed", "discrete", "continuous"] = "discrete"
    type: Literal["Real", "Integer", "Boolean"] = "Real"
    start: float | None = None
    unit: str | None = None


def list_variables(request: Request) -> list[Variable]:
    """Return the FMU's variables for `request`. A duplicate name gets a `_` suffix."""
    used_names: set[str] = set()
    variables = []
    for variable in (
        *_generate_status_variables(request),
        *_generate_output_variables(request),
        *_generate_input_variables(request),
        *_generate_state_variables(request),
        *_generate_initial_input_variables(request),
    ):
        name = escape_unprintable(variable.name)
        while name in used_names:
            name += "_"
        used_names.add(name)
        variables.append(replace(variable, name=name))
    return variables


def _expand_pattern(names: Sequence[str], pattern: Variable) -> Iterator[Variable]:
    """Return a copy of `pattern` for each of `names`, which replaces {} in the pattern's name."""
    return (replace(pattern, name=pattern.name.format(name)) for name in names)


def _generate_status_variables(request: Request) -> Iterator[Variable]:
    period = request.bank.model.period
    fault_legend = "; ".join(f"{1 << k} {kind}" for k, kind in enumerate(KINDS))
    yield Variable(
        group="TIME",
        name="time",
        description="The simulation's time",
        causality="independent",
        variability="continuous",
        unit="s",
    )
    yield Variable(
        group="PERIOD",
        name="period",
        description="The time between two steps of the estimator",
        causality="local" if period else "parameter",
        variability="constant" if period else "fixed",
        start=period or 1.0,
        unit="s",
    )
    yield Variable(
        group="ESTIMATE_TIME",
        name="estimate_time",
        description="The time of the estimator's last step, to which the outputs refer",
        causality="output",
        unit="s",
    )
    yield Variable(
        group="HEALTHY",
        name="healthy",
        description="True if the estimator has no fault. Use the outputs only while it is true",
        causality="output",
        type="Boolean",
    )
    yield Variable(
        group="FAULTS",
        name="faults",
        description=f"The active faults, as a bit mask: {fault_legend}",
        causality="output",
        type="Integer",
    )
    yield Variable(
        group="CERTIFIED",
        name="certified",
        description=(
            "Whether the error bars are within a variance bank's bounds"
            if request.mode.online
            else "Whether all traffic so far was within the design"
        ),
        causality="output",
        type="Boolean",
    )
    counter = Variable(
        group="COUNTER", name="count_{}", description="A counter of the runtime", causality="local"
    )
    yield from _expand_pattern(COUNTERS, counter)


def _generate_output_variables(request: Request) -> Iterator[Variable]:
    model = request.bank.model
    for group, name, description in [
        ("ESTIMATE", "{}", "The estimate"),
        ("STD", "{}_std", "The error's standard deviation for white signals; infinite if unknown"),
        ("BOUND", "{}_bound", "The error bound; infinite without an initial error"),
    ]:
        output = Variable(group=group, name=name, description=description, causality="output")
        yield from _expand_pattern(model.outputs, output)
    faults = Variable(
        group="SIGNAL_FAULTS",
        name="{}_faults",
        description="The fault bits of this sensor, known input or scheduling variable",
        causality="output",
        type="Integer",
    )
    yield from _expand_pattern(request.signal_names, faults)


def _generate_input_variables(request: Request) -> Iterator[Variable]:
    model = request.bank.model
    value = Variable(
        group="VALUE", name="{}_value", description="The reading", causality="input", start=0.0
    )
    stamp = replace(
        value, group="STAMP", name="{}_stamp", description="The sample's timestamp", unit="s"
    )
    flag = replace(
        value, group="NEW", name="{}_new", description="True when a sample arrives", type="Boolean"
    )
    known_input = replace(
        value, group="HELD", name="{}", description="A known input", variability="continuous"
    )
    scheduling_variable = replace(
        known_input,
        description="A scheduling variable. It must be set: a step fails on the start value",
        start=UNSET_SCHEDULING,
    )
    for pattern in (value, stamp, flag):
        yield from _expand_pattern(model.sensors, pattern)
    yield from _expand_pattern(model.inputs, known_input)
    yield from _expand_pattern(request.scheduling_names, scheduling_variable)


def _generate_state_variables(request: Request) -> Iterator[Variable]:
    states = request.bank.model.states
    state = Variable(
        group="STATE", name="state_{}", description="The estimate of a state", causality="output"
    )
    initial = Variable(
        group="INITIAL",
        name="initial_{}",
        description="The initial estimate",
        causality="parameter",
        variability="fixed",
    )
    initial_error = replace(
        initial,
        group="INITIAL_ERROR",
        name="initial_error_{}",
        description="The magnitude of the initial estimate's error; negative if unknown",
    )
    error_magnitudes = request.initial_error
    if error_magnitudes is None:
        error_magnitudes = np.full(len(states), _NO_INITIAL_ERROR)
    yield from _expand_pattern(states, state)
    for pattern, start_values in [
        (initial, get_initial_estimate(request.bank)),
        (initial_error, error_magnitudes),
    ]:
        for variable, start in zip(
            _expand_pattern(states, pattern), start_values.tolist(), strict=True
        ):
            yield replace(variable, start=start)


def _generate_initial_input_variables(request: Request) -> Iterator[Variable]:
    if not request.bank.model.inputs:
        return
    value = Variable(
        group="INITIAL_INPUT",
        name="initial_input_{}",
        description="The known input's value before the start, if has_initial_inputs is true",
        causality="parameter",
        variability="fixed",
        start=0.0,
    )
    yield from _expand_pattern(request.bank.model.inputs, value)
    yield replace(
        value,
        group="HAS_INITIAL_INPUTS",
        name="has_initial_inputs",
        description="True if the initial_input parameters are set",
        type="Boolean",
    )
