"""All that is computed once for a bank, and the construction of a run from it."""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.design import HorizonDesign
from netlmi.core.arrays import Floats
from netlmi.kalman import factor_covariance
from netlmi.runtime.estimators.base import Estimator
from netlmi.runtime.estimators.buffered import count_history_periods
from netlmi.runtime.estimators.covariance_bound import CovarianceBound
from netlmi.runtime.estimators.gain_table import GainTable
from netlmi.runtime.estimators.initial_covariance import compute_default_root
from netlmi.runtime.estimators.kalman import KalmanEstimator
from netlmi.runtime.estimators.scheduled import ScheduledEstimator
from netlmi.runtime.estimators.timer import TimerEstimator, TimerGain
from netlmi.runtime.estimators.timers import PacketTimers, SilenceTimers
from netlmi.runtime.jit import load_kernels
from netlmi.runtime.monitor.envelope import NEGLIGIBLE_EXCESS, EnvelopeMonitor
from netlmi.runtime.monitor.error_bound import ErrorBound, choose_layout
from netlmi.runtime.monitor.monitor import Monitor
from netlmi.runtime.monitor.nominal import Calibration, NominalError, list_slowest_schedules
from netlmi.runtime.monitor.thresholds import HARD_LIMIT_WEIGHT, Thresholds
from netlmi.runtime.plant.delay_line import PastReadings
from netlmi.runtime.plant.dynamics import Dynamics, VaryingDynamics
from netlmi.runtime.plant.model import (
    EstimatorModel,
    build_fixed_gain_model,
    build_kalman_model,
    find_unused_sensors,
    get_observed_indices,
    parse_stored_spec,
    select_lyapunov_matrix,
)
from netlmi.runtime.plant.model_table import ModelTable
from netlmi.runtime.plant.redundancy import Redundancy
from netlmi.runtime.signals import gate, validator
from netlmi.runtime.signals.deadband import compute_gain_noise_rms
from netlmi.runtime.signals.inputs import InputHistory
from netlmi.runtime.signals.validator import SampleValidator

_calibrations: WeakKeyDictionary[Bank, dict[bool, NominalError]] = WeakKeyDictionary()


def uses_kalman_filter(bank: Bank, online: bool) -> bool:
    """Return whether the Kalman filter gives the gains, as it always does for some banks."""
    return online or bank.design.runs_kalman_filter


@dataclass(frozen=True, eq=False, kw_only=True)
class Start:
    """The initial conditions of a run, in the user's coordinates."""

    state: Floats  # with any delay line
    inputs: InputHistory
    error_sizes: Floats | None = None  # of each named state; they turn the error bound on
    covariance: Floats | None = None  # for the Kalman filter
    inherited_variances: Floats | None = None  # of the error that an earlier run was tracking
    trusts_estimate: bool = True  # whether the gate may reject samples by the initial estimate


@dataclass(frozen=True, eq=False)
class Run:
    """The stages of the pipeline, from one reset to the next."""

    validator: SampleValidator
    estimator: Estimator
    monitor: Monitor
    envelope: EnvelopeMonitor | None


class RuntimeSetup:
    """The tables of one bank for one kind of gain. The exported C is generated from them."""

    def __init__(
        self, bank: Bank, *, online: bool = False, jit: bool = False, epsilon: float | None = None
    ) -> None:
        """`epsilon` is that of the arithmetic to reproduce, by default double precision."""
        self.bank = bank
        self.is_kalman = uses_kalman_filter(bank, online)
        self.kernels = load_kernels(jit)
        model = build_kalman_model(bank) if self.is_kalman else build_fixed_gain_model(bank)
        model = model if epsilon is None else replace(model, epsilon=epsilon)
        self.table = None
        self.magnitude_model = model  # whose entries bound those of every period
        if bank.scheduling is not None:
            self.table = ModelTable(bank.scheduling, bank.model.disturbance_rms, model)
            model = self.table.build_nominal_model()
            self.magnitude_model = self.table.build_magnitude_model()
        self.model = model
        self.gain_noise_rms = compute_gain_noise_rms(bank.deadbands, model.noise_rms)
        self.past = PastReadings(model)
        self.window = max(model.max_delays) if self.is_kalman else 0
        self.gains: GainTable | TimerGain | None = None
        self.covariance_bound = None
        if not self.is_kalman and isinstance(bank.design, HorizonDesign):
            self.gains = TimerGain(bank)
            self.window = bank.design.horizon.delay
        elif not self.is_kalman:
            self.gains = GainTable(bank.graph_design, model.rows)
            self.covariance_bound = CovarianceBound(bank, model) if bank.variance else None
        is_buffered = not isinstance(self.gains, GainTable)
        self.history_periods = count_history_periods(model, is_buffered)
        self.dynamics = self._create_dynamics(model)
        self.measurements = self.dynamics.measurements
        self.max_readings = (
            validator.MAX_READINGS_KALMAN if self.is_kalman else validator.MAX_READINGS_FIXED_GAIN
        )
        self.max_outliers = (
            gate.MAX_OUTLIERS_KALMAN if self.is_kalman else gate.MAX_OUTLIERS_FIXED_GAIN
        )
        schedule = bank.schedule
        silences = schedule.max_silence.clip(min=schedule.gaps[-1]) + schedule.longest
        self.min_timeouts: list[int] = (2 * silences).tolist()
        self.min_delays: list[int] = schedule.delays.argmax(axis=1).tolist()
        self._spec = parse_stored_spec(bank)

    @cached_property
    def default_initial_error(self) -> list[float] | None:
        """The spec's `plant.initial_error`."""
        return self._spec.get("plant", {}).get("initial_error")

    @cached_property
    def input_ranges(self) -> Floats:
        """The `valid` range of each known input, as (inputs, 2)."""
        ranges = np.tile([-np.inf, np.inf], (len(self.bank.model.inputs), 1))
        for row, name in zip(ranges, self.bank.model.inputs, strict=True):
            limits = self._spec.get("inputs", {}).get(name, {}).get("valid", (None, None))
            row[:] = [
                end if limit is None else limit for limit, end in zip(limits, row, strict=True)
            ]
        return ranges

    @cached_property
    def has_input_ranges(self) -> bool:
        """Whether any known input has a limit."""
        return bool(np.isfinite(self.input_ranges).any())

    @cached_property
    def saturation_errors(self) -> Floats:
        """How far each input is assumed to exceed its limit at most: the width of its range."""
        return np.abs(np.diff(np.where(np.isinf(self.input_ranges), 0.0, self.input_ranges)))[:, 0]

    @cached_property
    def default_root(self) -> Floats:
        """A root of the Kalman filter's default initial covariance."""
        return compute_default_root(self.bank, self.model)

    @cached_property
    def metric(self) -> Floats:
        """For fixed gains, the matrix U for which ‖U e‖ measures an error without units."""
        metric = np.zeros_like(self.model.A)
        observed = get_observed_indices(self.bank)
        metric[np.ix_(observed, observed)] = np.linalg.cholesky(select_lyapunov_matrix(self.bank)).T
        return metric

    @cached_property
    def nominal(self) -> NominalError:
        """The error on designed traffic. The criterion decides whether the signals are white."""
        bank, model, n = self.bank, self.model, self.model.state_count
        if bank.variance is not None and not model.has_tolerances:
            states = model.state_scales
            if self.is_kalman:  # it also estimates any mode that only an optional sensor observes
                defaults = np.linalg.norm(self.default_root, axis=1) * model.is_tracked
                states = np.where(states > 0, states, defaults)
            readings = np.linalg.norm(model.rows[:, 0, :n] * states, axis=1)
            return NominalError(True, states, readings, bank.variance.std, bank.variance.output_std)
        results = _calibrations.setdefault(bank, {})
        if self.is_kalman not in results:
            nominal = self._calibrate()
            if model.has_tolerances:
                nominal = replace(nominal, readings=self._calibrate(HARD_LIMIT_WEIGHT).readings)
            results[self.is_kalman] = nominal
        return results[self.is_kalman]

    @cached_property
    def thresholds(self) -> Thresholds:
        """The monitor's tables."""
        bank, stationary = self.bank, self.past.stationary
        sensors = self._spec.get("sensors", {})
        return Thresholds(
            self.model,
            self.nominal,
            redundancy=Redundancy(
                self.model, bank.schedule.packet, self.nominal.states, stationary
            ),
            stationary=stationary,
            window=self.window,
            max_sample_interval=int(bank.design.sample_limits.max()),
            is_unchecked=find_unused_sensors(bank) & (not self.is_kalman),
            is_angle=np.array(["angle" in sensors.get(name, ()) for name in bank.model.sensors]),
            bias_rms=bank.model.bias_rms,
        )

    @cached_property
    def guessed_columns(self) -> Floats:
        """Columns that span an initial error which is not stated."""
        sizes = self.thresholds.guessed_sizes + self.bank.model.bias_rms
        return self.model.projection @ (self.past.stationary * sizes)

    @cached_property
    def envelope(self) -> tuple[Floats, float] | None:
        """The limits of the states and the model's inputs, and the decay rate of an excess."""
        tolerances = self.bank.tolerances
        if tolerances is None:
            return None
        input_limits = np.resize(tolerances.input_limits, self.model.Bu.shape[1])
        proved = self.bank.settling_periods if isinstance(self.gains, GainTable) else None
        periods = (
            proved
            or (self._calibrate() if self.nominal.is_white else self.nominal).settling_periods
        )
        limits = np.concatenate([tolerances.state_limits, input_limits])
        return limits, NEGLIGIBLE_EXCESS ** (1 / periods)

    def create_input_history(self, initial_inputs: Floats | None = None) -> InputHistory:
        """Create the history at t = 0."""
        return InputHistory(self.model.frame, self.history_periods, initial_inputs)

    def start_run(self, start: Start, gate_width: float | None = None) -> Run:
        """Create and connect the stages of a run."""
        model = self.model
        state = model.convert_from_user(start.state[: len(model.A)])
        error_columns = None
        if start.error_sizes is not None:
            error_columns = self._build_error_columns(state, np.diag(start.error_sizes), start)
        root = None
        if start.covariance is not None:
            root = model.convert_from_user(factor_covariance(start.covariance))
        elif start.error_sizes is not None and self.is_kalman:
            root = model.convert_from_user(np.diag(start.error_sizes))
        sample_validator = self._create_validator()
        dynamics = self._create_dynamics(model, VaryingDynamics) if self.table else self.dynamics
        estimator = self._create_estimator(dynamics, sample_validator, start.inputs, state, root)
        bound = None if error_columns is None else self._create_bound(estimator, error_columns)

        is_guessed = error_columns is None and root is None
        is_in_covariance = self.is_kalman and self.nominal.is_white
        if is_guessed:
            sizes = self.thresholds.guessed_sizes + self.bank.model.bias_rms * (
                not is_in_covariance
            )
            error_columns = model.projection @ self.past.build_error_columns(
                state, np.diag(sizes), start.inputs
            )
        elif is_in_covariance and (error_columns is None or start.covariance is None):
            error_columns = np.zeros((len(state), 0))
        elif error_columns is None:
            error_columns = model.projection @ np.asarray(root)
        if start.inherited_variances is not None:
            inherited = self.past.stationary * np.sqrt(start.inherited_variances)
            error_columns = np.hstack([error_columns, model.projection @ inherited])
        estimator.listener = monitor = Monitor(
            estimator,
            sample_validator,
            self.thresholds,
            initial_error=error_columns @ error_columns.T,
            guess=self.guessed_columns @ self.guessed_columns.T,
            is_guessed=is_guessed,
            bound=bound,
        )
        if gate_width is not None:
            estimator.gate = gate.Gate(
                gate_width,
                validator=sample_validator,
                redundancy=self.thresholds.redundancy,
                compute_variance=monitor.compute_gate_variance,
                packets=self.bank.schedule.packet.tolist(),
                rounding=model.rounding,
                max_outliers=self.max_outliers,
            )
            if not start.trusts_estimate:
                estimator.gate.distrust_estimate()
        envelope = None if self.envelope is None else EnvelopeMonitor(*self.envelope)
        return Run(sample_validator, estimator, monitor, envelope)

    def _build_error_columns(self, state: Floats, state_root: Floats, start: Start) -> Floats:
        state_root = self.model.convert_from_user(state_root)
        return self.model.projection @ self.past.build_error_columns(
            state, state_root, start.inputs
        )

    def _create_validator(self) -> SampleValidator:
        return SampleValidator(
            self.model.frame,
            sensors=self.bank.model.sensors,
            noise_rms=self.model.noise_rms,
            max_delays=self.model.max_delays,
            max_readings=self.max_readings,
            min_delays=self.min_delays,
            min_timeouts=self.min_timeouts,
        )

    def _create_bound(self, estimator: Estimator, initial_columns: Floats) -> ErrorBound:
        return ErrorBound(
            estimator.dynamics,
            estimator.inputs,
            initial_columns,
            layout=choose_layout(self.measurements, self.is_kalman),
            metric=estimator.compute_metric
            if isinstance(estimator, KalmanEstimator)
            else self.metric,
            kernels=self.kernels,
        )

    def _create_estimator(
        self,
        dynamics: Dynamics,
        validator: SampleValidator,
        inputs: InputHistory,
        state: Floats,
        root: Floats | None,
    ) -> Estimator:
        bank = self.bank
        common = dynamics, inputs, validator.counters, state
        if isinstance(self.gains, GainTable):
            return ScheduledEstimator(*common, gains=self.gains, bound=self.covariance_bound)
        if isinstance(self.gains, TimerGain):
            return TimerEstimator(*common, gain=self.gains, kernels=self.kernels)
        return KalmanEstimator(
            *common,
            root=self.default_root if root is None else root,
            restart_root=self.default_root,
            gain_noise_rms=self.gain_noise_rms,
            timers=SilenceTimers(bank, validator.counters)
            if bank.design.stores_gains
            else PacketTimers(bank),
            kernels=self.kernels,
        )

    def _create_dynamics(self, model: EstimatorModel, kind: type[Dynamics] = Dynamics) -> Dynamics:
        return kind(model, self.history_periods, has_covariance=self.is_kalman)

    def _calibrate(self, tolerance_weight: float = 1.0) -> NominalError:
        """Run the slowest traffic, with any scheduling variables held at each corner in turn."""
        calibration = Calibration(self.model)
        for model in self.table.list_corner_models() if self.table else [self.model]:
            weighted_model = replace(
                model,
                tolerance_channels=tolerance_weight * model.tolerance_channels,
                tolerance_noise=tolerance_weight * model.tolerance_noise,
            )
            dynamics = self._create_dynamics(weighted_model)
            for arrivals, cycle in list_slowest_schedules(self.bank):
                state = self.past.stationary @ model.state_scales
                estimator = self._create_estimator(
                    dynamics, self._create_validator(), self.create_input_history(), state, None
                )
                bound = self._create_bound(estimator, np.zeros((len(state), 0)))
                with np.errstate(all="ignore"):
                    calibration.run(estimator, bound, arrivals, cycle)
        return calibration.get_result(self.bank)
