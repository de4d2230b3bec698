"""The Python runtime's results on random traffic, for the C self-test to compare with."""

import math
import warnings
from dataclasses import dataclass
from itertools import islice
from random import Random

import numpy as np

from netlmi.bank.data import Bank
from netlmi.core.arrays import Floats
from netlmi.errors import TrafficWarning
from netlmi.export.c.monitor_tables import compute_precision_weights
from netlmi.export.c.tables import create_setup
from netlmi.export.mode import Mode, has_error_bars
from netlmi.export.selftest.reference import ReferencePredictor
from netlmi.export.selftest.samples import Sampler, draw_vector
from netlmi.export.selftest.tolerance import Tolerance
from netlmi.runtime.faults import INPUT, KINDS, PRECISION, SCHEDULING
from netlmi.runtime.setup import RuntimeSetup
from netlmi.runtime.signals.counters import LOSSES
from netlmi.runtime.signals.samples import Packet
from netlmi.simulation.stress import generate_packets

FORECAST_PERIODS = 3
_FAULT_RATES = (0.0, 0.1, 0.3, 0.5)
_RUN_LENGTHS = (100, 1500)  # the minimum and the maximum, in periods
_MAX_NUMBERS = 200_000  # of a run's covariances, so that the test stays quick to compile
_MAX_RESULTS = 300  # of a run whose periods do not start from Python's state
_INITIAL_SIZE = 10  # of the initial state, times the nominal error
_MAX_INNOVATION_ERROR = 0.1  # of its standard deviation, beyond which rounding decides the faults
_FAULT_BITS = {kind: 1 << index for index, kind in enumerate(KINDS)}


@dataclass(frozen=True, eq=False)
class Results:
    """The state with its delay line, y, the forecast, and any error bars and error bound."""

    expected: Floats
    tolerance: Floats  # negative where the result must be infinite


@dataclass(frozen=True, eq=False)
class Period:
    """One step, and its results."""

    packets: list[Packet]
    u: Floats
    u_now: Floats
    scheduling: Floats | None
    results: Results | None  # a long run has them only in some periods
    certified: bool
    has_faults: bool  # whether the faults are compared
    faults: list[int]  # all bits, and then those of each sensor

    @property
    def states_noise(self) -> bool:
        """Whether the samples state their noise."""
        return any(len(packet) == 4 for packet in self.packets)

    @property
    def samples(self) -> list[tuple[str, float, bool, int, float, float]]:
        """The packets with whole delays and fractions. A value that is not finite is its sign."""
        samples = []
        for name, value, delay, *noise in self.packets:
            is_over_zero = not math.isfinite(value)
            if is_over_zero:
                value = 0 if math.isnan(value) else math.copysign(1, value)
            whole = math.floor(delay + 0.5)
            noise_rms = (noise[0] or 0) if noise else 0
            samples.append((name, value, is_over_zero, whole, float(delay - whole), noise_rms))
        return samples


@dataclass(eq=False)
class Run:
    """The periods from one reset to the next, and the counters at their end."""

    initial: Floats | None  # None for the spec's own
    initial_error: Floats
    periods: list[Period]
    is_synchronized: bool  # whether each period starts from Python's state

    def record_counters(self, predictor: ReferencePredictor) -> None:
        """Record the end of the run so far."""
        causes = map(predictor.find_main_loss, range(len(predictor.bank.model.sensors)))
        self.counters = predictor.counters
        self.sensor_counters = predictor.sensor_counters
        self.losses = [0 if cause is None else 1 + LOSSES.index(cause) for cause in causes]


def record_runs(bank: Bank, mode: Mode) -> list[Run]:
    """Record a run through the designed scenarios, and one for each fault rate. They never vary."""
    random = Random(0)
    setup = create_setup(bank, mode.online, mode.epsilon)
    with (
        warnings.catch_warnings(action="ignore", category=TrafficWarning),
        np.errstate(all="ignore"),  # a run ends where its numbers do not fit
    ):
        return [_record_run(setup, mode, random, fault_rate) for fault_rate in _FAULT_RATES]


def _choose_run_length(bank: Bank, mode: Mode, fault_rate: float) -> int:
    max_delay = int(bank.schedule.longest.max())
    if not bank.design.stores_gains:
        return int(np.clip(3 * bank.horizon_design.horizon.limit.max(), *_RUN_LENGTHS)) + max_delay
    schedule = bank.graph_design.schedule
    all_edges = schedule.gap_of(np.arange(len(schedule.source))).sum()
    length = int(np.clip(10 * schedule.gaps[-1] if fault_rate else all_edges, *_RUN_LENGTHS))
    if has_error_bars(bank, mode):
        return min(length + max_delay, _MAX_NUMBERS // len(bank.model.states) ** 2)
    return length + max_delay


def _record_run(setup: RuntimeSetup, mode: Mode, random: Random, fault_rate: float) -> Run:
    bank, states = setup.bank, setup.nominal.states
    sizes = np.exp2(np.ceil(np.log2(np.where(states > 0, states, 1.0))))
    values = setup.model.frame.initial + _INITIAL_SIZE * sizes * draw_vector(random, len(sizes))
    initial = values.astype(mode.real).astype(float) if fault_rate else None
    predictor = ReferencePredictor(setup, mode, initial, sizes)
    sampler = Sampler(setup, mode, predictor.z, random, fault_rate)
    tolerance = Tolerance(predictor, mode)
    run = Run(initial, sizes, [], tolerance.is_synchronized)
    length = _choose_run_length(bank, mode, fault_rate)
    stride = 1 if run.is_synchronized else 1 + length // _MAX_RESULTS
    precision_weights = compute_precision_weights(setup, mode)
    max_errors = _MAX_INNOVATION_ERROR * np.sqrt(setup.thresholds.innovation_variances)
    has_faults = True
    for traffic in islice(generate_packets(bank, random, fault_rate), length):
        u, u_now = (draw_vector(random, len(bank.model.inputs)) for _ in range(2))
        scheduling = sampler.draw_scheduling()
        packets = sampler.create_packets(traffic, u, u_now)
        previous_estimate = predictor.z.copy()
        y = predictor.step(packets, u, u_now=u_now, scheduling=scheduling)
        tolerance.record_step(previous_estimate)
        results = None
        if len(run.periods) % stride == 0:
            results = _collect_results(predictor, tolerance, y, u)
            if not _is_in_range(results, len(previous_estimate) + len(y), mode):
                break
        if predictor.is_near_threshold(tolerance.innovation_errors):
            break
        has_faults &= bool((tolerance.innovation_errors < max_errors).all())
        faults = _encode_faults(predictor)
        signals = np.concatenate([predictor.state, predictor.get_model_inputs()])
        if (np.abs(signals) * precision_weights > 1).any():
            faults[0] |= _FAULT_BITS[PRECISION]
        run.periods.append(
            Period(packets, u, u_now, scheduling, results, predictor.certified, has_faults, faults)
        )
        run.record_counters(predictor)
    return run


def _encode_faults(predictor: ReferencePredictor) -> list[int]:
    faults = predictor.faults
    by_sensor = [
        {kind for kind, sensor in faults if sensor == name and kind not in (INPUT, SCHEDULING)}
        for name in predictor.bank.model.sensors
    ]
    kind_sets = [{kind for kind, _ in faults}, *by_sensor]
    return [sum(_FAULT_BITS[kind] for kind in kinds) for kinds in kind_sets]


def _collect_results(
    predictor: ReferencePredictor, tolerance: Tolerance, y: Floats, u: Floats
) -> Results:
    forecast = predictor.forecast(FORECAST_PERIODS, u)
    state = predictor.state
    parts = [state, predictor.z[len(state) :], y, forecast.y, predictor.std, forecast.std]
    parts += [predictor.covariance, predictor.error_bound]
    expected = np.concatenate([part.ravel() for part in parts if part is not None])
    limits = np.exp2(np.ceil(np.log2(tolerance.compute_tolerances(FORECAST_PERIODS, forecast.std))))
    return Results(np.nan_to_num(expected, posinf=0), np.where(np.isinf(expected), -1, limits))


def _is_in_range(results: Results, estimate_count: int, mode: Mode) -> bool:
    """Return whether the results are so small that the squares of the estimates cannot overflow."""
    largest = float(np.finfo(mode.real).max) ** (1 / 3)
    numbers = np.abs([results.expected, results.tolerance])
    is_estimate = np.arange(numbers.shape[1]) < estimate_count
    limits = np.where(is_estimate, largest, largest**2)
    return bool((numbers < limits).all() and (results.tolerance[is_estimate] > 0).all())
