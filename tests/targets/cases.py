"""The test banks of the targets, their traffic, and the Python runtime's expected results."""

import math
import tempfile
import warnings
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from netlmi.bank.parts.frame import Frame
from netlmi.export import export_c
from netlmi.replay.estimator import load_source_spec
from netlmi.runtime import Fault, Predictor, delay_from_seconds
from netlmi.runtime.faults import KINDS

# Each name would end a string or a comment, or run a command, in a target's language.
INJECTION_NAMES = {
    "name": 'x"\'\'\'"""); */ --> ]]> %} {{ 7*7 }} <b>&amp; θ \\',
    "position": "healthy",
    "speed": "v'); error('ran'); ('",
    "force": 'f" */ ??/ %s%n \\',
    "camera": '<cam a="1">&lt; θ=é 😀',
    "beacon": "b: [1, {x}] # $(id) \uffff",
}


@dataclass(frozen=True)
class Case:
    source: str  # the path of a bank or a spec, or the name of a spec
    design: dict = field(default_factory=dict)  # keywords of `netlmi.design`
    options: dict = field(default_factory=dict)  # keywords of `export_bank`


CASES = {
    "published, no period": Case("gainbanks/example1.h5"),
    "format 1, delay line": Case(
        "tests/bank/format1/tracker-line.h5", options={"initial_error": 2.0, "gate": 5}
    ),
    "format 2, angles, online": Case(
        "tests/bank/format2/turntable-variance.h5",
        options={"online": True, "gate": 4, "initial_error": 1.0},
    ),
    "format 2, hidden modes": Case("tests/bank/format2/platoon-variance.h5"),
    "graph, float32": Case(
        "vehicle-odometry", {"criterion": "variance"}, {"float32": True, "initial_error": 1.0}
    ),
    "horizon, guaranteed": Case("drone", options={"initial_error": 1.0}),
    "horizon, variance": Case("drone", {"criterion": "variance"}, {"gate": 5, "float32": True}),
    "tolerances": Case("tests/cases/spring.yaml", options={"initial_error": 0.1}),
    "dead time, D, correlated noises": Case(
        "tests/cases/every-feature.yaml", options={"initial_error": 1.0, "gate": 5}
    ),
    "known inputs": Case("cart", {"criterion": "variance"}, {"initial_error": [1.0, 0.5]}),
    "counter, saturated input": Case(
        "tests/targets/specs/counter.yaml", options={"initial_error": 1.0}
    ),
    "beyond the limits of float32": Case(
        "tests/targets/specs/tank.yaml", options={"float32": True}
    ),
    "scheduled": Case(
        "tests/targets/specs/scheduled.yaml", {"criterion": "variance"}, {"initial_error": 1.0}
    ),
    "scheduled, guaranteed, float32": Case(
        "tests/targets/specs/scheduled.yaml",
        {"criterion": "guaranteed"},
        {"initial_error": 1.0, "float32": True},
    ),
    "deadband": Case("tests/targets/specs/deadband.yaml", options={"initial_error": 1.0}),
    "injection names": Case(
        "cart with injection names", {"criterion": "guaranteed"}, {"initial_error": 1.0, "gate": 5}
    ),
}


def build_cart_spec(has_injection_names=False):
    """Return a spec with a known input, a bias, offsets, limits and a clock offset."""
    name = (lambda key: INJECTION_NAMES[key]) if has_injection_names else (lambda key: key)
    return {
        "name": INJECTION_NAMES["name"] if has_injection_names else "cart",
        "plant": {
            "continuous": True,
            "period": 0.1,
            "states": [name("position"), name("speed")],
            "A": [[0, 1], [0, -0.5]],
            "B": [[0], [1]],
            "Bw": [[0], [1]],
            "disturbance_rms": 0.2,
        },
        "inputs": {name("force"): {"known": True}},
        "outputs": {"C": [[1, 0]], "names": [name("position")], "offset": 10},
        "sensors": {
            name("camera"): {
                "C": [1, 0],
                "noise_rms": 0.02,
                "delays": "1..2",
                "offset": 3,
                "valid": [-50, 50],
                "max_repeats": 3,
                "clock_offset": 0.07,
            },
            name("beacon"): {
                "C": [1, 0],
                "noise_rms": 0.1,
                "delays": 0,
                "bias": {"rms": 0.05, "time_constant": 1},
            },
        },
        "network": {"gaps": "1..2", "patterns": "any"},
        "stochastic": {"initial_mean": [0.5, 0]},
        "design": {"lyapunov": "common"},
    }


class Sample(NamedTuple):
    sensor: int
    value: float
    stamp: float  # in seconds, on the sensor's clock


@dataclass(frozen=True)
class Traffic:
    start: float
    period: float
    samples: list  # the arrivals at each step from 0, at most one for each sensor
    u: np.ndarray  # (steps, inputs): applied from each step to the next
    scheduling: np.ndarray | None = None  # (steps, variables): likewise

    def to_time(self, step):
        return self.start + step * self.period

    def get_scheduling(self, step):
        """Return the scheduling variables from `step` to the next, as a list that may be empty."""
        return [] if self.scheduling is None else self.scheduling[step].tolist()


def get_scheduling_names(bank):
    return bank.scheduling.names if bank.scheduling else ()


def list_signals(bank):
    return [*bank.model.sensors, *bank.model.inputs, *get_scheduling_names(bank)]


def generate_scheduling(table, steps):
    """Return variables that sweep the design range. Near the end, the first leaves its range."""
    low, high = table.design_range.T
    phases = np.outer(np.arange(steps), 0.3 / np.arange(1, len(low) + 1))
    values = low + (high - low) * (0.5 + 0.49 * np.sin(phases))
    values[-20:-16, 0] = (high[0] + table.range[0, 1]) / 2
    values[-4, 0] = table.range[0, 1] + 1
    return values


def apply_deadbands(deadbands, samples, nominal_steps):
    """Remove the samples that a deadband sensor would not send in the first `nominal_steps`."""
    for i in np.flatnonzero(deadbands.interval):
        sent_value, sent_step = math.inf, 0
        for step, arrivals in enumerate(samples[:nominal_steps]):
            (sample,) = (sample for sample in arrivals if sample.sensor == i)
            has_changed = abs(sample.value - sent_value) > deadbands.width[i]
            is_due = has_changed or step - sent_step >= deadbands.heartbeat[i]
            if is_due and step and step % deadbands.interval[i] == 0:
                sent_value, sent_step = sample.value, step
            else:
                arrivals.remove(sample)


def get_clock_offsets(bank):
    return [sensor.clock_offset or 0.0 for sensor in load_source_spec(bank).sensors]


def generate_traffic(bank, steps=260, start=0.0, period=None):
    """Return nominal traffic, followed by losses, wrong stamps, bad readings and an outage."""
    rng = np.random.default_rng(7)
    model = bank.model
    frame = bank.frame or Frame.neutral(model)
    period = period or model.period or 1.0
    max_delays = bank.schedule.longest
    gap = int(bank.schedule.gaps[0])
    offsets = get_clock_offsets(bank)
    u = 0.1 * rng.standard_normal((steps, len(model.inputs)))
    u[-8:-5] = 15  # beyond any envelope
    z = np.zeros(len(model.A))
    z[: len(model.states)] = frame.initial
    readings = []
    samples = []
    table = bank.scheduling
    scheduling = table and generate_scheduling(table, steps)
    A, Bu, C, D = model.A, model.Bu, model.rows[:, 0], 0 * frame.feedthrough
    for step in range(steps):
        readings.append(C @ z + D @ u[step] + frame.offset)
        if table:
            indices, weights = table.compute_weights(scheduling[step])
            A, Bu, C, D = (
                np.tensordot(weights, matrices[indices], 1)
                for matrices in (table.A, table.Bu, table.C, table.feedthrough)
            )
        z = A @ z + Bu @ u[step]
        is_nominal = step < 0.6 * steps
        is_silent = step % gap if is_nominal else 0.85 * steps < step < 0.95 * steps
        samples.append([])
        for i in range(0 if is_silent else len(model.sensors)):
            delay = int(max_delays[i]) if is_nominal else int(rng.integers(-1, max_delays[i] + 2))
            value = readings[np.clip(step - delay, 0, step)][i]
            value += 0.5 * model.noise_rms[i] * rng.standard_normal()
            stamp = start + (step - delay) * period - offsets[i]
            if not is_nominal:
                stamp += period * rng.uniform(-0.45, 0.45)
                value = rng.choice(
                    [value, value + 40 * model.noise_rms[i], math.nan], p=[0.9, 0.06, 0.04]
                )
                if i == 0 and 0.7 * steps < step < 0.76 * steps:
                    value = frame.offset[0]
            if is_nominal or rng.random() < 0.8:
                samples[-1].append(Sample(i, float(value), stamp))
    if bank.deadbands:
        apply_deadbands(bank.deadbands, samples, int(0.6 * steps))
    return Traffic(start, period, samples, u, scheduling)


def get_runtime_options(options):
    return {key: value for key, value in options.items() if key != "float32"}


def build_packets(bank, traffic, step, offsets):
    """Return the packets for `Predictor.step` at `step`. Step 1 includes those of step 0."""
    arrivals = traffic.samples[step] + (traffic.samples[0] if step == 1 else [])
    now = traffic.to_time(step)
    compute_delay = partial(delay_from_seconds, now=now, period=traffic.period, exact=True)
    return [
        (bank.model.sensors[i], value, compute_delay(stamp + offsets[i]))
        for i, value, stamp in sorted(arrivals, key=lambda sample: -sample.stamp)
    ]


def encode_faults(faults):
    return sum({1 << list(KINDS).index(kind) for kind, _ in faults})


@cache
def compute_float32_limits(bank, online):
    """Return `Export.limits` for each state and then each known input."""
    with tempfile.TemporaryDirectory() as directory:
        limits = export_c(bank, directory, float32=True, online=online).limits or {}
    return np.array([limits.get(name, np.inf) for name in bank.model.states + bank.model.inputs])


def compute_expected_results(bank, traffic, options, initial=None):
    """Return the Python runtime's results for `traffic` from step 1, as arrays by name."""
    predictor = Predictor(bank, **get_runtime_options(options))
    if initial is not None:
        predictor.reset(initial, initial_error=options.get("initial_error"))
    offsets = get_clock_offsets(bank)
    unknown = np.full(len(bank.model.outputs), np.inf)
    rows = []
    for step in range(1, len(traffic.samples)):
        with warnings.catch_warnings(action="ignore"):
            packets = build_packets(bank, traffic, step, offsets)
            y = predictor.step(
                packets,
                traffic.u[step - 1],
                u_now=traffic.u[step],
                scheduling=traffic.get_scheduling(step - 1) or None,
            )
        faults = predictor.faults
        if options.get("float32"):  # the one fault that only the C has
            limits = compute_float32_limits(bank, options.get("online", False))
            if (np.abs([*predictor.state, *traffic.u[step - 1]]) > limits).any():
                faults.append(Fault("precision", None))
        rows.append(
            {
                "y": y,
                "state": predictor.state,
                "std": unknown if predictor.std is None else predictor.std,
                "bound": unknown if predictor.error_bound is None else predictor.error_bound,
                "healthy": not faults,
                "certified": predictor.certified,
                "faults": encode_faults(faults),
                "signal_faults": [
                    encode_faults(fault for fault in faults if fault.sensor == name)
                    for name in list_signals(bank)
                ],
                "applied": predictor.counters["applied"],
                "too_old": predictor.counters["too_old"],
            }
        )
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def assert_results_match(actual, expected, options):
    """Assert that `actual` matches `expected`, which must include updates and faults."""
    assert {"y", "std", "bound", "healthy"} <= set(actual)
    assert expected["applied"][-1] > 20 and not expected["healthy"].all()
    tolerance = 1e-4 if options.get("float32") else 1e-8
    for key, values in actual.items():
        expected_values = expected[key]
        values = np.reshape(values, expected_values.shape)
        if key in ("y", "state"):
            scale = np.abs(expected_values).max()
            np.testing.assert_allclose(
                values, expected_values, rtol=0, atol=tolerance * scale, err_msg=key
            )
        elif key == "std":
            np.testing.assert_allclose(values, expected_values, rtol=10 * tolerance, err_msg=key)
        elif key == "bound":  # as in the C's self-test: rounding breaks ties between generators
            np.testing.assert_allclose(values, expected_values, rtol=0.1, err_msg=key)
        else:
            np.testing.assert_array_equal(values, expected_values, err_msg=key)
