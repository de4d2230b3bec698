"""Random features, traffic and resets, in Python and C, against a directly simulated plant.

No disturbance or noise exceeds its RMS, so `error_bound` must hold in every period.
"""

import math
from collections import Counter
from random import Random

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from netlmi.runtime import Predictor
from netlmi.simulation.stress import generate_packets
from tests.runtime.plants import design_from_text

pytestmark = pytest.mark.filterwarnings(
    "ignore::netlmi.errors.TrafficWarning",
    "ignore:It looks like `register_random`",  # a false positive after gc.freeze() in conftest.py
)

SPEC = """
plant:
  continuous: true
  period: 0.1
  A: [[0, 1], [0, 0]]
  B: [[0, 0], [1, 1]]
  Bw: [[0], [1]]
  disturbance_rms: 1
inputs:
  brake: {known: true}
  motor: {known: true, delay: 0.25s}
outputs: {C: [1, 0]}
sensors:
  camera: {C: [1, 0], noise_rms: 0.05, delays: 1..2, max_silence: 3}
  wheel: {C: [0, 1], noise_rms: 0.2, delays: 0..1, max_silence: 3}
network: {gaps: 1..2}
"""
PERIOD = 0.1
DEAD_TIME_TICKS = 5  # the motor's dead time; a tick is half a period
SENSORS = {"camera": (0, 0.05), "wheel": (1, 0.2)}  # the index of the state, and the noise RMS
PAST_TICKS = 12
# The outlier in units of the noise RMS. An outlier within six times `initial_error` is
# undetectable.
OUTLIER_FACTOR = 1e6

# Maps a name to (criterion, structure, online).
ESTIMATOR_OPTIONS = {
    "stored-h-infinity": ("guaranteed", "backcast", False),
    "stored-variance": ("variance", "delay-line", False),
    "online-kalman": ("variance", "delay-line", True),
    "horizon-h-infinity": ("guaranteed", "horizon", False),
    "horizon-variance": ("variance", "horizon", False),
}
# The largest error of a healthy period. `rms` bounds the RMS and not the peak, and each of the two
# tracked errors may add a fifth to it, or a tenth to the variance.
MAX_ERROR_OVER_RMS = 1.4
MAX_ERROR_OVER_STD = 4.0
MAX_VARIANCE_RATIO = 1.2
MAX_RECOVERY_PERIODS = 1000

OFFSET_STRATEGY = st.sampled_from([(0.0, 0.0), (0.1, -0.1), (-3.0, 1.0), (200.0, 0.0), (0.0, 30.0)])
INPUT_STRATEGY = st.sampled_from([(0.0, 0.0), (2.0, 0.0), (0.0, -5.0), (-9.0, 12.0)])


class Cart:
    """The plant of SPEC, integrated exactly. It shares no code with the runtime."""

    def __init__(self, state, past_inputs):
        self._motor_commands = [past_inputs[1]] * DEAD_TIME_TICKS
        self._accelerations = [sum(past_inputs)] * PAST_TICKS
        self._states = [
            self._integrate(state, sum(past_inputs), tick) for tick in range(-PAST_TICKS, 1)
        ]

    @staticmethod
    def _integrate(state, acceleration, ticks):
        seconds = ticks * PERIOD / 2
        position, speed = state
        mean_speed = speed + acceleration * seconds / 2
        return position + mean_speed * seconds, speed + acceleration * seconds

    def step(self, u, disturbance):
        for _ in range(2):
            self._motor_commands.append(u[1])
            self._accelerations.append(u[0] + self._motor_commands.pop(0) + disturbance)
            self._states.append(self._integrate(self._states[-1], self._accelerations[-1], 1))

    def compute_state(self, delay=0):
        """Return the state `delay` periods ago."""
        if delay <= 0:
            return self._states[-1]
        index, remainder = divmod(len(self._accelerations) - 2 * delay, 1)
        return self._integrate(self._states[int(index)], self._accelerations[int(index)], remainder)


class EstimatorMachine(RuleBasedStateMachine):
    def __init__(self, bank, online, c_factory, coverage):
        super().__init__()
        self.bank = bank
        self.online = online
        self.c_factory = c_factory
        self.coverage = coverage

    @initialize(
        gate=st.sampled_from([None, 5]),
        seed=st.integers(0, 1000),
        first_input=INPUT_STRATEGY,
        past_fraction=st.sampled_from([None, 0.0, 0.6, 1.0]),
        offset=OFFSET_STRATEGY,
        has_bound=st.booleans(),
    )
    def create_predictors(self, gate, seed, first_input, past_fraction, offset, has_bound):
        """Create the Python and the C predictor.

        The inputs before t = 0 are `past_fraction` times `first_input`, and are unknown to the
        predictors. If `past_fraction` is None, they are passed as `initial_inputs`.
        """
        options = {"online": self.online, "gate": gate}
        if past_fraction is None:
            options["initial_inputs"] = first_input
        self.python_predictor = Predictor(self.bank, **options)
        self.c_predictor = self.c_factory(
            self.bank, error_bound=True, checks_addresses=True, **options
        )
        self.predictors = self.python_predictor, self.c_predictor
        self.random = Random(seed)
        self.first_input = first_input
        self.past_inputs = np.multiply(first_input, 1 if past_fraction is None else past_fraction)
        self.restart_plant(offset, has_bound)

    @rule(offset=OFFSET_STRATEGY, has_bound=st.booleans())
    def restart_plant(self, offset, has_bound):
        self.cart = Cart(offset, self.past_inputs.tolist())
        self.u = self.first_input
        self._reset_predictors(None, offset, has_bound)

    @rule(offset=OFFSET_STRATEGY, has_bound=st.booleans())
    def reset_to_other_state(self, offset, has_bound):
        # Add 1e-6, because a reset to the current estimate keeps the current error bound.
        offset = np.add(offset, 1e-6)
        self._reset_predictors(self.cart.compute_state() - offset, offset, has_bound)

    @rule()
    def reset_to_current_state(self):
        for predictor in self.predictors:
            predictor.reset(predictor.state)
        # Each runtime keeps its own bound, and their zonotope order reductions differ.
        if self.has_bound and not np.allclose(
            self.c_predictor.covariance, self.python_predictor.covariance, 1e-9, 0
        ):
            self.is_comparable = False
        self._restart_traffic()
        self.run_periods(3)

    def _reset_predictors(self, state, offset, has_bound):
        for predictor in self.predictors:
            predictor.reset(state, initial_error=np.abs(offset) if has_bound else None)
        self.has_bound = has_bound
        self.signal_factor = 1.0  # the largest signal divided by its RMS in the spec
        self.is_white = True
        self.has_used_fractions = False
        self.is_comparable = True
        self._restart_traffic()
        self.run_periods(3)

    def _restart_traffic(self):
        self.traffic = generate_packets(self.bank, self.random, 0)
        self.sent_packets = []

    @rule(
        period_count=st.integers(5, 40),
        bias=st.sampled_from([None, None, 1, -1]),
        u=st.none() | INPUT_STRATEGY,
        loss_rate=st.sampled_from([0, 0, 0.3]),
        has_fractions=st.booleans(),
        noise_factor=st.sampled_from([None, None, 0.5, 1.4, 30]),
        has_duplicates=st.booleans(),
    )
    def run_with_features(self, period_count, **features):
        self.run_periods(period_count, **features)

    @rule(
        period_count=st.integers(3, 60),
        silent_sensors=st.sampled_from([("camera",), ("wheel",), ("camera", "wheel")]),
        bias=st.sampled_from([None, 1]),
    )
    def run_outage(self, period_count, silent_sensors, bias):
        self.run_periods(period_count, silent_sensors=silent_sensors, bias=bias)
        self.run_periods(15, bias=bias)

    @rule(sensor=st.sampled_from(list(SENSORS)))
    def send_outlier(self, sensor):
        self.signal_factor = OUTLIER_FACTOR
        self.cart.step(self.u, 0)
        self._step([self._measure(sensor, 1, OUTLIER_FACTOR)], has_duplicates=False)
        self.run_periods(15)

    @rule()
    def run_until_healthy(self):
        """Check that every fault clears on designed traffic."""
        for _ in range(MAX_RECOVERY_PERIODS):
            if all(predictor.healthy for predictor in self.predictors):
                break
            self.run_periods(1)
        else:
            pytest.fail(
                f"faults persist: Python {self.python_predictor.faults}, "
                f"C {self.c_predictor.faults}"
            )
        self.run_periods(10)

    def run_periods(
        self,
        period_count,
        *,
        bias=None,
        u=None,
        loss_rate=0,
        silent_sensors=(),
        has_fractions=False,
        noise_factor=None,
        has_duplicates=False,
    ):
        """Run `period_count` periods, with white signals unless `bias` makes them constant."""
        random = self.random
        self.is_white &= bias is None
        self.has_used_fractions |= has_fractions
        for _ in range(period_count):
            if u is not None:
                self.u = [random.choice([value, -value]) for value in u]
            self.cart.step(self.u, bias or random.choice([-1, 1]))
            packets = []
            for sensor, _, delay in next(self.traffic):
                if sensor in silent_sensors or random.random() < loss_rate:
                    continue
                if has_fractions:
                    delay = abs(delay + random.randint(-7, 7) / 16)
                noise = (-bias if bias else random.choice([-1, 1])) * (noise_factor or 1)
                packet = self._measure(sensor, delay, noise)
                packets.append(
                    (*packet, abs(noise) * SENSORS[sensor][1]) if noise_factor else packet
                )
            self._step(packets, has_duplicates)

    def _measure(self, sensor, delay, noise):
        index, noise_rms = SENSORS[sensor]
        return sensor, self.cart.compute_state(delay)[index] + noise * noise_rms, delay

    def _step(self, packets, has_duplicates):
        duplicates = [
            (sensor, value, delay + 1, *noise)
            for sensor, value, delay, *noise in self.sent_packets
            if has_duplicates and all(len(packet) == 3 + len(noise) for packet in packets)
        ]
        self.sent_packets = packets
        outputs = [predictor.step(packets + duplicates, self.u)[0] for predictor in self.predictors]
        position = self.cart.compute_state()[0]
        for predictor, y in zip(self.predictors, outputs, strict=True):
            self._check_error(predictor, abs(y - position), rounding=1e-12 * abs(position))
        if self.is_comparable:
            self._compare_runtimes()

    def _check_error(self, predictor, error, rounding):
        bank = self.bank
        if self.has_bound:
            bound = predictor.error_bound[0]
            assert error <= self.signal_factor * bound + rounding < math.inf
            self.coverage["near_bound"] += self.signal_factor == 1 and error > bound / 2
        if not predictor.healthy:
            self.coverage.update(kind for kind, _ in predictor.faults)
        elif bank.variance is None:
            assert error <= MAX_ERROR_OVER_RMS * bank.rms
            self.coverage["healthy"] += 1
        else:
            # With a bound and fractional delays, `std` is conservative.
            if not (self.has_bound and self.has_used_fractions):
                assert predictor.std[0] ** 2 <= MAX_VARIANCE_RATIO * bank.std**2
            assert not self.is_white or error <= MAX_ERROR_OVER_STD * bank.std
            self.coverage["healthy"] += self.is_white

    def _compare_runtimes(self):
        python_predictor, c_predictor = self.predictors
        assert np.abs(c_predictor.state - python_predictor.state).max() <= 1e-8 * (
            1 + np.abs(python_predictor.state).max()
        )
        assert (c_predictor.faults, c_predictor.certified) == (
            python_predictor.faults,
            python_predictor.certified,
        )
        assert c_predictor.counters == python_predictor.counters
        if (std := python_predictor.std) is not None:
            assert math.isclose(c_predictor.std[0], std[0], rel_tol=1e-6)
        if self.has_bound:  # the tolerance of the C's self-test
            assert math.isclose(
                c_predictor.error_bound[0], python_predictor.error_bound[0], rel_tol=0.1
            )
        self.coverage["compared"] += 1


@pytest.mark.parametrize("estimator", ESTIMATOR_OPTIONS)
def test_error_respects_bound_and_health_and_c_matches_python(create_c_predictor, estimator):
    criterion, structure, online = ESTIMATOR_OPTIONS[estimator]
    bank, coverage = design_from_text(SPEC, criterion=criterion, structure=structure), Counter()
    run_state_machine_as_test(
        lambda: EstimatorMachine(bank, online, create_c_predictor, coverage),
        settings=settings(
            max_examples=12,
            stateful_step_count=12,
            derandomize=True,
            database=None,
            deadline=None,
            phases=[Phase.generate, Phase.shrink],
            suppress_health_check=list(HealthCheck),
        ),
    )
    assert all(
        coverage[key] for key in ("healthy", "near_bound", "compared", "starting", "traffic")
    )
