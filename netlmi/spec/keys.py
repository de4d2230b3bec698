"""The definition of every spec key, from which the validator and the JSON Schema are derived."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import Any, get_args, get_type_hints

from netlmi.core.text import normalise_number_text
from netlmi.spec import limits
from netlmi.spec.data import DesignOptions, SensorSets
from netlmi.spec.errors import TRANSFER_FUNCTION_HINT, ValidationError, format_value
from netlmi.spec.formula.scope import Scope
from netlmi.spec.nodes import (
    Fields,
    Key,
    NamedSections,
    PerAxis,
    Schema,
    Section,
    Value,
    unwrap_node,
)
from netlmi.spec.sections.correlation import parse_correlation
from netlmi.spec.sections.tolerances import parse_envelope
from netlmi.spec.values import scalars, times

GROUPS = ("gap", "pattern", "delays")
ANGLES = ("radians", "degrees")
PATTERN_RULES = ("any", "all", "detectable")
_MAX_CLOCK_DRIFT = 0.01  # seconds per second
_MIN_OUTAGE_PROBABILITY = 1e-30

type NumberParser = Callable[[Any, Scope], float]

# To an editor's YAML parser, a formula is text, and the names 1 and NO are a number and a boolean.
_NUMBER_OR_FORMULA: Schema = {"type": ["number", "string"]}
_PROBABILITY: Schema = _NUMBER_OR_FORMULA | {"minimum": 0, "exclusiveMaximum": 1}
_NAME: Schema = {"type": ["string", "number", "boolean"]}
_NAMES: Schema = {"type": [*_NAME["type"], "array"], "items": _NAME}
_SETS: Schema = {"type": "array", "items": _NAMES}
_NUMBERS_BY_NAME: Schema = {"type": "object", "additionalProperties": _NUMBER_OR_FORMULA}
_ENVELOPE: Schema = _NUMBERS_BY_NAME | {
    "additionalProperties": _NUMBER_OR_FORMULA | {"exclusiveMinimum": 0}
}
_VECTOR: Schema = {"type": ["number", "string", "array"], "items": {"type": ["number", "string"]}}


def _parse_names(value: Any) -> tuple[str, ...]:
    items = scalars.convert_to_list(value)
    names = tuple(map(scalars.parse_name, [value] if items is None else items))
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValidationError(f"the name {repeated[0]!r} is listed twice.")
    return names


def _parse_sensor_sets(value: Any) -> SensorSets:
    items = scalars.convert_to_list(value)
    if items is None:
        raise ValidationError(
            f"expected lists of sensors such as [[a, b], [c]], but found {format_value(value)}."
        )
    if len(items) > 1 and all(scalars.convert_to_list(item) is None for item in items):
        first, second, *_ = map(scalars.parse_name, items)
        raise ValidationError(
            f"a flat list is ambiguous. Write [[{first}, {second}]] for sensors that arrive "
            f"together, or [[{first}], [{second}]] for sensors that arrive separately."
        )
    sets = tuple(map(_parse_names, items))
    if not all(sets):
        raise ValidationError("one list is empty. A period with no arrival is part of a gap.")
    return sets


def _parse_patterns(value: Any) -> str | SensorSets:
    return (
        scalars.parse_choice(value, PATTERN_RULES)
        if isinstance(value, str)
        else _parse_sensor_sets(value)
    )


def _parse_groups(value: Any) -> tuple[str, ...]:
    tokens = (
        value.replace(",", " ").split()
        if isinstance(value, str)
        else scalars.convert_to_list(value)
    )
    selected = {
        scalars.parse_choice(token, GROUPS) for token in ([value] if tokens is None else tokens)
    }
    return tuple(group for group in GROUPS if group in selected)


def _parse_max_silence(value: Any, scope: Scope) -> int:
    return int(
        scalars.require_in_range(times.parse_integer_periods(value, scope), 1, limits.MAX_SILENCE)
    )


def _parse_max_lost(value: Any, scope: Scope) -> int:
    count = scalars.require_in_range(scalars.parse_number(value, scope), 0, limits.MAX_SILENCE)
    if count != int(count):
        raise ValidationError(f"must be a whole number of samples, but is {count:g}.")
    return int(count)


def _parse_clock_drift(value: Any, scope: Scope) -> float:
    drift = scalars.parse_number(value, scope)
    if abs(drift) > _MAX_CLOCK_DRIFT:
        raise ValidationError(
            f"must lie within ±{_MAX_CLOCK_DRIFT}, but is {drift:g}. It is in seconds for each "
            "second, so 75 ppm is 7.5e-5."
        )
    return drift


def _parse_time_constants(value: Any, scope: Scope) -> list[float]:
    return [
        scalars.require_in_range(periods, 1e-3, 1e9)
        for periods in times.parse_period_list(value, scope)
    ]


def _parse_fraction(value: Any, scope: Scope) -> float:
    """Parse a number, or a percentage such as 20%."""
    text = normalise_number_text(value).strip() if isinstance(value, str) else ""
    if not text.endswith(("%", "％")):
        return scalars.parse_number(value, scope)
    return float(Decimal(repr(scalars.parse_number(text[:-1].strip(), scope))).scaleb(-2))


def _parse_probability(value: Any, scope: Scope) -> float:
    probability = _parse_fraction(value, scope)
    if not 0 <= probability < 1:
        raise ValidationError(
            f"must be at least 0 and below 1, but is {probability:g}. A percentage needs its "
            "sign, as in 20%."
        )
    return probability + 0.0  # no negative zero


def _parse_outage_probability(value: Any, scope: Scope) -> float:
    return scalars.require_in_range(_parse_probability(value, scope), _MIN_OUTAGE_PROBABILITY, 1)


def _parse_max_rms(value: Any, scope: Scope) -> Fields:
    """Parse an absolute cap or a percentage into the two fields of `DesignOptions`."""
    text = normalise_number_text(value).strip() if isinstance(value, str) else ""
    if not text.endswith(("%", "％")):
        return {
            "max_rms": scalars.require_positive(scalars.parse_number(value, scope)),
            "max_rms_ratio": None,
        }
    percentage = scalars.parse_number(text[:-1].strip(), scope)
    if percentage < 100:
        raise ValidationError(
            f"a percentage is relative to the lowest possible rms, so it must be at least 100%, "
            f"but is {percentage:.15g}%. To allow 20% more than the lowest rms, write 120%."
        )
    # The decimal shift is exact, so the ratio survives a round trip through `dump_spec`.
    return {"max_rms": None, "max_rms_ratio": float(Decimal(repr(percentage)).scaleb(-2))}


def update_design_options(options: DesignOptions, fields: Fields) -> DesignOptions:
    """Return a copy of `options` with the parsed `fields` of a design section applied."""
    return replace(options, **(fields | fields.get("max_rms", {})))


def _define_bounded_number(
    low: float, high: float = math.inf, parse: NumberParser = scalars.parse_number
) -> Value:
    schema = _NUMBER_OR_FORMULA | {"minimum": low} | ({"maximum": high} if high < math.inf else {})
    return Value(
        lambda value, scope: scalars.require_in_range(parse(value, scope), low, high), schema, True
    )


def _define_bounded_time(low: float, high: float) -> Value:
    return _define_bounded_number(
        low, high, partial(times.parse_bounded_periods, low=low, high=high)
    )


def _define_positive_number(parse: NumberParser) -> Value:
    schema = _NUMBER_OR_FORMULA | {"exclusiveMinimum": 0}
    return Value(lambda value, scope: scalars.require_positive(parse(value, scope)), schema, True)


def _define_period_set(noun: str, low: int, high: int) -> Value:
    item_schema: Schema = {"type": ["integer", "string"], "minimum": low, "maximum": high}
    schema = item_schema | {
        "type": [*item_schema["type"], "array"],
        "items": item_schema,
        "minItems": 1,
    }
    return Value(partial(times.parse_period_set, noun=noun, low=low, high=high), schema, True)


def _define_design_choice(key: str, description: str) -> Key:
    choices = get_args(get_type_hints(DesignOptions)[key])
    schema = {"enum": list(choices), "default": getattr(DesignOptions, key)}
    return Key(Value(partial(scalars.parse_choice, choices=choices), schema), description)


# Matrices pass through unchanged here. They are parsed when their required shapes are known.
MATRIX = Value(lambda value, _: value, _VECTOR | {"items": _VECTOR}, True)
NONNEGATIVE_MATRIX = Value(MATRIX.convert, MATRIX.schema | {"minimum": 0}, True)
# These also accept none, for an axis without a value or for an unbounded end of a range.
_OPTIONAL_NUMBER: Schema = {"type": ["number", "string", "null"]}
_OPTIONAL_LIST: Schema = {"type": [*_OPTIONAL_NUMBER["type"], "array"], "items": _OPTIONAL_NUMBER}
OPTIONAL_NUMBERS = Value(MATRIX.convert, _VECTOR | {"items": _OPTIONAL_NUMBER, "minimum": 0}, True)
RANGES = Value(MATRIX.convert, {"type": ["string", "array"], "items": _OPTIONAL_LIST}, True)
NAME = Value(scalars.parse_name, _NAME)
NAMES = Value(_parse_names, _NAMES)
BOOLEAN = Value(scalars.parse_boolean, {"enum": [True, False, *scalars.BOOLEAN_WORDS]})
# Parameters pass through unchanged here. `populate_scope` parses them before any other key.
PARAMETERS = Value(
    lambda value, _: value,
    {"type": ["object", "null"], "additionalProperties": MATRIX.schema},
    True,
)

PLANT = Section(
    {
        "A": Key(MATRIX, "The state matrix of x⁺ = A x + B u + Bw w.", required=True),
        "B": Key(MATRIX, "A column for each input. Without inputs, they are known."),
        "Bw": Key(MATRIX, "The disturbance matrix. The identity by default."),
        "disturbance_rms": Key(
            NONNEGATIVE_MATRIX,
            "The RMS of w: one number, or one for each column of Bw.",
            required=True,
            alternatives=("Q", "Qc"),
        ),
        "Q": Key(
            NONNEGATIVE_MATRIX, "Instead of disturbance_rms: the covariance of w in one period."
        ),
        "Qc": Key(NONNEGATIVE_MATRIX, "Or, for a continuous plant: the spectral density of w."),
        "continuous": Key(BOOLEAN, "Whether the matrices give dx/dt and must be discretised."),
        "period": Key(
            _define_positive_number(times.parse_period), "The sampling period: 0.01, 10ms or 100Hz."
        ),
        "states": Key(NAMES, "The states' names. x1, x2, ... by default."),
        "initial_error": Key(
            NONNEGATIVE_MATRIX,
            "A bound on the initial estimate's error: one number, or one for each state. It "
            "enables the runtime's error_bound.",
        ),
    },
    dict.fromkeys(
        ("num", "den", "numerator", "denominator", "tf", "transfer_function", "zeros", "poles"),
        ("A", TRANSFER_FUNCTION_HINT),
    ),
)
INPUT = Section(
    {
        "known": Key(BOOLEAN, "Whether the estimator receives this input in every period."),
        "rate_rms": Key(
            _define_bounded_number(0, parse=scalars.parse_upper_bound),
            "For an input that is estimated: the RMS of its change per period.",
        ),
        "delay": Key(
            _define_bounded_time(0, limits.MAX_HORIZON),
            "The dead time of a known input: periods, or a time such as 0.3s.",
        ),
        "valid": Key(
            RANGES, "[low, high]: a known input at or beyond a limit raises the fault input."
        ),
    }
)
OUTPUTS = Section(
    {
        "C": Key(MATRIX, "The estimated signals, y = C x + D u. All the states by default."),
        "D": Key(MATRIX, "A column for each input. Zero by default."),
        "names": Key(NAMES, "The outputs' names. y1, y2, ... by default."),
        "offset": Key(MATRIX, "A constant in the outputs: one number, or one for each."),
    }
)
BIAS = Section(
    {
        "rms": Key(NONNEGATIVE_MATRIX, "The RMS of the bias.", required=True),
        "time_constant": Key(
            Value(_parse_time_constants, _VECTOR | {"minimum": 1e-3, "maximum": 1e9}, True),
            "The correlation time of the bias: periods, or a time such as 60s.",
            required=True,
        ),
    }
)
SENSOR = Section(
    {
        "C": Key(
            MATRIX, "The sensor reads C x + D u. One row for each axis.", alternatives=("state",)
        ),
        "state": Key(
            PerAxis(NAME), "Instead of C: the state that the sensor reads. A list gives axes."
        ),
        "axes": Key(NAMES, "Names for the rows of C: the sensors NAME_AXIS, in one packet."),
        "D": Key(MATRIX, "A column for each input. Zero by default."),
        "input": Key(PerAxis(NAME), "Instead of C: the estimated input that the sensor reads."),
        "noise_rms": Key(
            NONNEGATIVE_MATRIX,
            "The RMS of the sensor's error; 0 if it has none.",
            required=True,
            alternatives=("R",),
        ),
        "R": Key(
            NONNEGATIVE_MATRIX, "Instead of noise_rms: the variance, or the axes' covariance."
        ),
        "correlation": Key(
            Value(parse_correlation, _NUMBERS_BY_NAME, True),
            "Other sensors of its packet, each with the noises' correlation: {x: 0.9}.",
        ),
        "delays": Key(
            _define_period_set("delay", 0, limits.MAX_HORIZON),
            "A sample's age on arrival: periods such as 0..3, or times such as 10ms..30ms.",
            required=True,
        ),
        "max_silence": Key(
            Value(_parse_max_silence, _define_bounded_number(1, limits.MAX_SILENCE).schema, True),
            "The maximum time between two uses of this sensor: 20 periods, or 2s.",
            alternatives=("rate",),
        ),
        "rate": Key(
            _define_positive_number(times.parse_rate),
            "Instead of max_silence: the sampling rate, such as 10Hz.",
        ),
        "max_lost": Key(
            Value(_parse_max_lost, _define_bounded_number(0, limits.MAX_SILENCE).schema, True),
            "With a rate: the maximum number of consecutive lost samples. 0 by default.",
            alternatives=("loss_probability",),
        ),
        "loss_probability": Key(
            Value(_parse_probability, _PROBABILITY, True),
            "Instead of max_lost, which it determines: the fraction of lost packets, such as 5%.",
        ),
        "mean_burst_length": Key(
            _define_bounded_number(1, limits.MAX_SILENCE),
            "The mean number of consecutive losses. Without it, losses are independent.",
        ),
        "deadband": Key(
            NONNEGATIVE_MATRIX, "With a rate: the sensor sends only a change larger than this."
        ),
        "heartbeat": Key(
            _define_bounded_time(1, limits.MAX_HEARTBEAT),
            "With a deadband: the maximum time between two messages, such as 10min.",
        ),
        "cost": Key(_define_bounded_number(0), "For budget: the cost of one sample. 1 by default."),
        "max_rate": Key(
            _define_positive_number(times.parse_rate),
            "For budget: the highest rate. That of the loop by default.",
        ),
        "bias": Key(PerAxis(BIAS), "A slowly drifting error, which is estimated as a state."),
        "offset": Key(MATRIX, "A constant in the reading, such as an operating point."),
        "angle": Key(
            PerAxis(Value(partial(scalars.parse_choice, choices=ANGLES), {"enum": list(ANGLES)})),
            "radians or degrees, if the reading wraps around.",
        ),
        "wrap": Key(
            OPTIONAL_NUMBERS, "Instead of angle: the wrap period, such as 65536 for 16 bits."
        ),
        "valid": Key(RANGES, "[low, high]: a reading outside is dropped, and counts as lost."),
        "max_repeats": Key(
            OPTIONAL_NUMBERS, "The maximum number of consecutive repeats. Further ones are dropped."
        ),
        "clock_offset": Key(
            Value(times.parse_seconds, _NUMBER_OR_FORMULA, True),
            "Seconds to add to the sensor's timestamps in a log.",
        ),
        "clock_drift": Key(
            Value(
                _parse_clock_drift,
                _define_bounded_number(-_MAX_CLOCK_DRIFT, _MAX_CLOCK_DRIFT).schema,
                True,
            ),
            "Seconds to add to its timestamps for each second since the log's first row.",
        ),
    },
    {"latency": ("delays", "write a latency as delays: 20ms, or as delays: 10ms..30ms.")},
)
NETWORK = Section(
    {
        "gaps": Key(
            _define_period_set("gap", 1, limits.MAX_GAP),
            "The time between updates: periods such as 1..5, or times such as 10ms..50ms.",
        ),
        "packets": Key(Value(_parse_sensor_sets, _SETS), "Lists of sensors that share a packet."),
        "patterns": Key(
            Value(
                _parse_patterns, {"anyOf": [{"enum": list(PATTERN_RULES)}, _SETS], "default": "any"}
            ),
            "Which sensors an update may contain: any, all, detectable, or lists of sensors.",
        ),
    }
)
DESIGN = Section(
    {
        "gains": _define_design_choice("gains", "A gain for each scenario, or a polynomial."),
        "group_by": Key(
            Value(_parse_groups, {"type": ["string", "array"], "items": {"enum": list(GROUPS)}}),
            "Any of gap, pattern and delays. Each group has its own coefficients.",
        ),
        "lyapunov": _define_design_choice(
            "lyapunov", "Polyquadratic is tighter; common is quicker."
        ),
        "criterion": _define_design_choice(
            "criterion",
            "guaranteed bounds the long-run RMS for any signals, and variance the standard "
            "deviation in every period for white ones. published is the paper's tuning index.",
        ),
        "structure": _define_design_choice("structure", "How the estimator uses a late sample."),
        "tolerance": Key(
            _define_bounded_number(1e-5, 1),
            "The allowed relative gap between bound and lower_bound.",
        ),
        "solver": Key(
            Value(lambda value: scalars.parse_name(value).lower(), {"type": "string"}),
            "auto, structured, clarabel, scs, or another installed cvxpy solver for SDPs.",
        ),
        "time_limit": Key(
            _define_positive_number(times.parse_seconds),
            "Seconds after which the best verified design is kept.",
        ),
        "max_rms": Key(
            Value(_parse_max_rms, _define_positive_number(scalars.parse_number).schema, True),
            "With the criterion variance: a cap on rms, absolute or relative to the lowest: 120%.",
        ),
        "settling_time": Key(
            _define_bounded_time(1, 1e9),
            "The time for an initial error to decay to 1%: 300 periods, or 3s.",
        ),
        "outage_probability": Key(
            Value(
                _parse_outage_probability, _PROBABILITY | {"minimum": _MIN_OUTAGE_PROBABILITY}, True
            ),
            "The allowed probability that a lossy link is beyond its max_lost. 1e-4 by default.",
        ),
    }
)
STOCHASTIC = Section(
    {
        "initial_mean": Key(MATRIX, "The initial mean of the states, then the estimated inputs."),
        "initial_covariance": Key(
            MATRIX, "The initial covariance of the states, then the estimated inputs."
        ),
        "delay_probabilities": Key(
            MATRIX, "The probabilities of the delays 0, 1, 2, ... Their sum is 1."
        ),
        "loss_probability": Key(
            _define_bounded_number(0, 1, _parse_fraction),
            "The probability that a packet never arrives.",
        ),
    }
)
SCHEDULING = NamedSections(
    Section(
        {
            "range": Key(
                RANGES, "low..high: the values for which the model is tabulated.", required=True
            ),
            "design_range": Key(
                RANGES, "low..high: the values for which the bound is proved. All by default."
            ),
        },
        shorthand="range",
    ),
    "scheduling variable",
    0,
    limits.MAX_SCHEDULING_VARIABLES,
)
SPEC = Section(
    {
        "plant": Key(PLANT, "The model: at least A and disturbance_rms.", required=True),
        "sensors": Key(
            NamedSections(SENSOR, "sensor", 1, limits.MAX_SENSORS),
            "The sensors by name, each with C, noise_rms and delays.",
            required=True,
        ),
        "network": Key(
            NETWORK, "The update timing. Optional if a sensor has a rate or a max_silence."
        ),
        "inputs": Key(
            NamedSections(INPUT, "input", 0, limits.MAX_INPUTS),
            "The inputs by name, in the order of the columns of B.",
        ),
        "parameters": Key(
            PARAMETERS, "Named values for formulas. They may have tolerances, as in 2 +- 10%."
        ),
        "scheduling": Key(
            SCHEDULING, "Measured variables that A, B, Bw, C and D may use, as in speed: 10..40."
        ),
        "envelope": Key(
            Value(parse_envelope, _ENVELOPE, True),
            "The largest magnitude of each state and input that a tolerance multiplies.",
        ),
        "outputs": Key(OUTPUTS, "The signals whose error is bounded."),
        "design": Key(DESIGN, "The estimator type and the solver settings."),
        "stochastic": Key(STOCHASTIC, "For the stochastic filters. The design ignores it."),
        "name": Key(NAME, "The bank's name. The file's stem by default."),
        "$schema": Key(
            Value(str, {"type": "string"}), "The location of the JSON Schema, for editors."
        ),
    }
)
# The keys with text values, in which brackets do not start a formula.
TEXT_KEYS = {
    name
    for section in (SPEC, PLANT, INPUT, OUTPUTS, SENSOR, NETWORK, DESIGN)
    for name, key in section.keys.items()
    if isinstance(node := unwrap_node(key.node), Value) and not node.accepts_formulas
}
