"""The estimator of a bank, one period at a time."""

import copy
import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from netlmi.bank.data import Bank
from netlmi.core.arrays import Floats
from netlmi.core.option_names import format_option
from netlmi.errors import InputError, TrafficWarning, UncertifiedError
from netlmi.runtime import arguments
from netlmi.runtime.conditioning import SignalConditioner
from netlmi.runtime.estimators.kalman import KalmanEstimator
from netlmi.runtime.faults import (
    ENVELOPE,
    STARTING,
    Fault,
    FaultKey,
    list_faults,
)
from netlmi.runtime.forecast import Forecast, predict_outputs, predict_std
from netlmi.runtime.setup import RuntimeSetup, Start
from netlmi.runtime.signals.counters import COUNTERS
from netlmi.runtime.signals.inputs import InputHistory
from netlmi.runtime.signals.samples import Innovation, Packet, parse_packets

_MAX_INHERITED_VARIANCE = 1e30


class Predictor:
    """A state estimator that runs a gain bank, one period at a time.

    It runs the model in every period, and corrects it by the samples that arrive::

        ẑ ← A ẑ + Bu u,        ẑ ← ẑ + L · innovations,        ŷ = Cy ẑ

    It starts at t = 0, as if it had just been updated. Watch `healthy`: it is true while the
    traffic and the sensors keep to the spec, and no error that the runtime can infer is
    significant beside the bank's bound.

    Parameters
    ----------
    bank : Bank
        The gain bank. `Predictor.load` reads one from a file.
    initial : array_like, optional
        The initial estimate of `bank.model.states`. By default it is the spec's `initial_mean`, or
        zero.
    strict : bool, optional
        If true, a step that ends uncertified is carried out, and then raises `UncertifiedError`.
    online : bool, optional
        If true, the Kalman filter computes the gains, in place of the stored ones. A horizon bank
        for `variance` always runs that filter.
    gate : float, optional
        Reject a packet with an innovation above this many standard deviations.
    initial_covariance : array_like, optional
        For the Kalman filter: the covariance of the initial error, as a matrix, its diagonal, or
        one variance for all states.
    initial_error : array_like, optional
        The size of the initial error: one number, or one for each state. A bias has at least its
        own RMS. It turns on `error_bound`. By default it is the spec's `plant.initial_error`.
    initial_inputs : array_like, optional
        The known inputs before t = 0: one set that was held, or a row for each period, oldest
        first. By default they are taken to lie between zero and the first `u`.
    jit : bool, optional
        If true, numba compiles the Kalman filter and the error bound. It needs the extra `jit`.

    Examples
    --------
    >>> from netlmi.runtime import Predictor
    >>> predictor = Predictor.load("gainbanks/example1.h5", initial_error=1.0)
    >>> for t in range(1, 101):
    ...     packets = [("y", 0.0, 2), ("u", 0.0, 2)] if t % 5 == 0 else []
    ...     y = predictor.step(packets)
    >>> predictor.healthy, predictor.error_bound.shape
    (True, (1,))
    >>> for t in range(50):  # the network is down
    ...     y = predictor.step()
    >>> predictor.faults
    [Fault(kind='traffic', sensor=None)]
    """

    def __init__(
        self,
        bank: Bank,
        initial: ArrayLike | None = None,
        strict: bool = False,
        *,
        online: bool = False,
        gate: float | None = None,
        initial_covariance: ArrayLike | None = None,
        initial_error: ArrayLike | None = None,
        initial_inputs: ArrayLike | None = None,
        jit: bool = False,
    ) -> None:
        if not isinstance(bank, Bank):
            raise InputError(f"Predictor needs a Bank, not {bank!r}. Predictor.load reads a file.")
        if strict and online and bank.variance is None:
            raise InputError(
                "strict would always raise: online, only a variance bank is certified."
            )
        self._setup = setup = self._create_setup(bank, online, jit)
        if initial_covariance is not None and not setup.is_kalman:
            raise InputError("initial_covariance is for online=True: stored gains do not use it.")
        model, frame = bank.model, setup.magnitude_model.frame
        self._variables = bank.scheduling.names if bank.scheduling else ()
        self._strict = strict
        self._online = online
        self._gate_width = arguments.parse_gate_width(gate)
        self._initial_state = arguments.parse_initial_state(
            model, frame.initial if initial is None else initial
        )
        self._initial_covariance = self._initial_error = self._initial_inputs = None
        if initial_covariance is not None:
            self._initial_covariance = arguments.parse_initial_covariance(model, initial_covariance)
        if initial_error is None:
            initial_error = setup.default_initial_error
        if initial_error is not None:
            self._initial_error = arguments.parse_initial_error(model, initial_error)
        if initial_inputs is not None:
            self._initial_inputs = arguments.parse_initial_inputs(model, initial_inputs)
        self._sensor_indices = {name: index for index, name in enumerate(model.sensors)}
        self._has_inputs = bool(model.inputs)
        self._has_output_terms = bool(frame.output_offset.any() or frame.output_feedthrough.any())
        self.reset()

    def _create_setup(self, bank: Bank, online: bool, jit: bool) -> RuntimeSetup:
        return RuntimeSetup(bank, online=online, jit=jit)

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        initial: ArrayLike | None = None,
        strict: bool = False,
        **options: Any,
    ) -> Self:
        """Create the predictor of the bank in a file, whose layout and checksum are checked.

        Parameters
        ----------
        path : str or path
            A bank that `netlmi design` wrote.
        initial, strict, **options
            As for `Predictor`.

        Returns
        -------
        Predictor
            At t = 0.
        """
        return cls(Bank.load(path), initial, strict, **options)

    def __copy__(self) -> Self:
        """Return an independent predictor at the same point of its run. The bank is shared."""
        return copy.deepcopy(self, {id(self.bank): self.bank})

    def reset(
        self, initial: ArrayLike | None = None, *, initial_error: ArrayLike | None = None
    ) -> None:
        """Go back to t = 0: the counters, the faults and `certified` start again.

        Parameters
        ----------
        initial : array_like, optional
            The new initial estimate. The history of the known inputs is retained, and the gate
            rejects no sensor until one of its samples has fitted. By default the run starts again
            as constructed.
        initial_error : array_like, optional
            The size of its error; by default the constructor's. If `initial` is the present
            `state`, the present error is carried over instead, where it is larger.
        """
        model = self.bank.model
        sizes = self._initial_error
        if initial_error is not None:
            sizes = arguments.parse_initial_error(model, initial_error)
        if initial is None:
            inputs = self._setup.create_input_history(self._initial_inputs)
            state = self._extend_state(self._initial_state, inputs, inputs.is_past_known)
            self._start(Start(state=state, inputs=inputs, error_sizes=sizes))
            return
        state = arguments.parse_initial_state(model, initial)
        variances = None
        if initial_error is None and np.array_equal(state[: len(model.states)], self.state):
            sizes, variances = self._carry_over_error()
        inputs = self._estimator.inputs
        inputs.rewind()
        self._start(
            Start(
                state=self._extend_state(state, inputs, runs_backwards=True),
                inputs=inputs,
                error_sizes=sizes,
                inherited_variances=variances,
                trusts_estimate=False,
            )
        )

    def _extend_state(self, state: Floats, inputs: InputHistory, runs_backwards: bool) -> Floats:
        """Append the delay line to the named states, unless it was given."""
        past = self._setup.past
        if len(state) > len(self.bank.model.states):
            return state
        return past.run_backwards(state, inputs) if runs_backwards else past.stationary @ state

    def _carry_over_error(self) -> tuple[Floats | None, Floats]:
        """End the run, and return the bound on each state's error and its tracked variance."""
        model, monitor = self._setup.model, self._monitor
        n = model.state_count
        rows = np.eye(n, len(model.A)) if model.to_user is None else model.to_user
        sizes = monitor.evaluate_bound(rows * model.is_tracked)
        if sizes is not None:
            if not np.isfinite(sizes).all():
                raise InputError("the present error has no bound, so reset needs an initial_error.")
            minimum = (
                self.bank.model.bias_rms if self._initial_error is None else self._initial_error
            )
            sizes = np.maximum(sizes * self._get_envelope_factor(), minimum)
        covariance = self._estimator.compute_covariance() if sizes is None else None
        variances = np.zeros(n) if covariance is None else covariance.diagonal().copy()
        self._estimator.flush()
        for error in (monitor.known, monitor.inferred):
            if error.T is not None:
                variances += np.abs(error.T.diagonal()[:n])
        return sizes, np.fmin(variances, _MAX_INHERITED_VARIANCE)

    def _start(self, start: Start) -> None:
        run = self._setup.start_run(
            replace(start, covariance=self._initial_covariance), self._gate_width
        )
        self._validator = run.validator
        self._estimator = run.estimator
        self._dynamics = run.estimator.dynamics
        self._monitor = run.monitor
        self._envelope = run.envelope
        self._conditioner = SignalConditioner(self._setup, run)
        self._repeater = self._conditioner.repeater
        self._new_warnings = run.validator.counters.new_warnings
        self._divergence_warnings: list[str] = []
        if start.inputs.last_uncertain_period >= -self._setup.history_periods:
            run.monitor.report_uncertain_inputs((STARTING, None))
            run.monitor.end_period()

    def step(
        self,
        packets: Iterable[Packet] | None = None,
        u: ArrayLike | None = None,
        *,
        u_now: ArrayLike | None = None,
        scheduling: ArrayLike | None = None,
    ) -> Floats:
        """Advance from t − 1 to t. Call it once in every period.

        Parameters
        ----------
        packets : iterable of tuple, optional
            What has arrived since the previous step, as (sensor, value, delay in periods).
            The delay may have a fraction. A fourth entry is that sample's noise RMS.
        u : array_like, optional
            The known inputs applied from t − 1 to t, in the order of `bank.model.inputs`. By
            default they are zero.
        u_now : array_like, optional
            The known inputs applied from t on. They matter only to a `D` for a known input, and to
            a sample from after t. By default they are taken to be `u`.
        scheduling : array_like, optional
            The scheduling variables from t − 1 to t, in the spec's order. They also determine the
            readings and the outputs at t. A bank that has them requires them in every step.

        Returns
        -------
        ndarray, shape (outputs,)
            The estimate ŷ[t] of the outputs, as a new array.

        Raises
        ------
        InputError
            If an argument is malformed. Nothing has then changed, not even the time.
        UncertifiedError
            If the predictor is `strict`, and the step ended uncertified.
        """
        estimator = self._estimator
        samples = [] if packets is None else parse_packets(packets, self._sensor_indices)
        values = None
        if self._variables or scheduling is not None:
            values = arguments.parse_scheduling(scheduling, self._variables)
        if self._has_inputs or u is not None or u_now is not None:
            self._append_inputs(u, u_now)
        if values is not None:
            self._conditioner.append_scheduling(values)
        if self._repeater is not None:
            self._conditioner.append_repeats(self._repeater, samples)
        if samples:
            samples = self._validator.validate(samples, estimator.time + 1)
            if self._has_inputs:
                self._conditioner.apply_inputs(samples)
        estimator.step(samples)
        if self._monitor.is_active:
            self._monitor.end_period()
            if self._monitor.is_diverging and not self._divergence_warnings:
                self._warn_about_divergence()
        if self._envelope is not None:
            time = estimator.inputs.time
            self._envelope.update(self.state, estimator.inputs.get_range(time - 1, time)[0])
        while self._new_warnings:  # the step is complete, in case a warning is raised as an error
            warnings.warn(self._new_warnings.pop(0), TrafficWarning, stacklevel=2)
        if self._strict and (reason := self._explain_uncertified()):
            raise UncertifiedError(reason)
        y = self._dynamics.model.Cy.dot(estimator.state)
        if self._has_output_terms:
            return self._add_output_terms(y, estimator.inputs.get_acting(estimator.inputs.time))
        return y

    def _append_inputs(self, u: ArrayLike | None, u_now: ArrayLike | None) -> None:
        names = self.bank.model.inputs
        values = np.zeros(len(names)) if u is None else arguments.parse_vector("u", u, names)
        present = values if u_now is None else arguments.parse_vector("u_now", u_now, names)
        if names:
            self._conditioner.append_inputs(values, present)

    def _add_output_terms(self, y: Floats, acting_inputs: Floats) -> Floats:
        frame = self._dynamics.model.frame
        return y + frame.output_feedthrough.dot(acting_inputs) + frame.output_offset

    def _warn_about_divergence(self) -> None:
        schedule = self.bank.schedule
        limits = ", and its max_silence" if schedule.max_silence.any() else ""
        message = (
            f"the borrowed gains diverge: updates came up to {self._estimator.max_borrowed_gap:,} "
            "periods apart, and the bank was designed for gaps of at most "
            f"{schedule.usable_gaps[-1]:,}{limits}. Pass {format_option('online', True)}, or "
            "design for the traffic that occurs (network.gaps; netlmi fit finds it in a log)."
        )
        self._divergence_warnings.append(message)
        self._new_warnings.append(message)

    def forecast(self, periods: int, u: ArrayLike | None = None) -> Forecast:
        """Predict the outputs some periods ahead, if no sample comes. It changes nothing.

        Any scheduling variables keep their last values.

        Parameters
        ----------
        periods : int
            How far ahead. 0 gives the present estimate.
        u : array_like, optional
            The known inputs until then: one set that is held, or a row for each period. By default
            they are zero.

        Returns
        -------
        Forecast
            The pair (y, std). `std` is None if the predictor's own is.

        Examples
        --------
        >>> from netlmi.runtime import Predictor
        >>> predictor = Predictor.load("gainbanks/example1.h5", online=True)
        >>> soon, later = predictor.forecast(1), predictor.forecast(20)
        >>> bool(soon.std[0] < later.std[0])
        True
        """
        model, estimator = self._dynamics.model, self._estimator
        inputs = arguments.parse_future_inputs(periods, u, self.bank.model.inputs)
        acting = np.zeros(0)
        if self._has_inputs:
            inputs, acting = estimator.inputs.extrapolate(inputs)
        y = self._add_output_terms(predict_outputs(model, estimator.state, inputs), acting)
        covariance = self._compute_error_covariance()
        return Forecast(
            y, None if covariance is None else predict_std(model, covariance, len(inputs))
        )

    def _compute_error_covariance(self) -> Floats | None:
        """Return the covariance of the named states of e, which has no unobservable mode."""
        estimator, monitor = self._estimator, self._monitor
        if estimator.weighs_samples:
            return estimator.compute_covariance()
        if monitor.bound is not None:
            return monitor.bound.compute_covariance(estimator.time)
        covariance = estimator.compute_covariance()
        if covariance is None or monitor.known.T is None:
            return covariance
        return covariance + monitor.known.T[: len(covariance), : len(covariance)]

    @property
    def bank(self) -> Bank:
        """The bank that is running."""
        return self._setup.bank

    @property
    def state(self) -> Floats:
        """A copy of the estimate of `bank.model.states`, in the spec's units."""
        model = self._setup.model
        state = self._estimator.state[: model.state_count]
        return state.copy() if model.to_user is None else model.to_user.dot(state)

    @property
    def healthy(self) -> bool:
        """Whether `faults` is empty. It recovers by itself, except from the fault `wrap`."""
        return not self._list_fault_keys()

    @property
    def faults(self) -> list[Fault]:
        """Why the predictor is not healthy, as (kind, sensor or None). It is empty while it is."""
        model = self.bank.model
        return list_faults(self._list_fault_keys(), model.sensors, model.inputs, self._variables)

    def _list_fault_keys(self) -> list[FaultKey]:
        keys = self._monitor.list_faults()
        if self._envelope is not None and self._envelope.is_breached:
            keys.append((ENVELOPE, None))
        return keys

    def _get_envelope_factor(self) -> float:
        return 1.0 if self._envelope is None else 1 + self._envelope.excess

    @property
    def certified(self) -> bool:
        """Whether all the traffic since the last reset has kept to the design.

        With `online` it says whether the error bars are within a variance bank's bounds now. It
        says nothing of the sensors or of the start-up; `healthy` does.
        """
        return not self._explain_uncertified()

    def _explain_uncertified(self) -> str:
        """Return why the predictor is not certified, or an empty string."""
        estimator, proof = self._estimator, self.bank.variance
        if not self._online:
            return estimator.uncertified_reason
        if proof is None:
            return "only a bank with the criterion variance has a bound online."
        if estimator.overflow_count:
            return "the estimate overflowed. The bound does not hold until reset()."
        if self._monitor.has_unknown_error:
            return "an error of unknown size has occurred. The bound does not hold until reset()."
        stds = np.sqrt(np.asarray(estimator.compute_output_variances())).tolist()
        names = [*self.bank.model.outputs, "all outputs"]
        limits = [*proof.output_std.tolist(), proof.std]
        for name, std, limit in zip(names, [*stds, math.hypot(*stds)], limits, strict=True):
            if not std <= limit:
                return (
                    f"in period {estimator.time} the error bar of {name} is {std:.4g}, "
                    f"above its bound {limit:.4g}."
                )
        return ""

    @property
    def error_bound(self) -> Floats | None:
        """A bound on each output's error in this period, in its unit; None without `initial_error`.

        It holds on any traffic. For signals of any colour that keep to their RMS, the RMS of the
        error is within it. If no signal exceeds k times its stated size, the error itself is
        within k times the bound.
        """
        bound = self._monitor.evaluate_bound(self._dynamics.model.Cy)
        if bound is None:
            return None
        model, inputs = self._dynamics.model, self._estimator.inputs
        if self._has_output_terms and inputs.time <= inputs.last_uncertain_period + 1:
            uncertainty = inputs.get_acting(inputs.time, uncertainty=True)
            bound += np.abs(model.frame.output_feedthrough).dot(uncertainty)
        if self._envelope is not None:
            return (bound + model.tolerance_output) * self._get_envelope_factor()
        return bound

    @property
    def std(self) -> Floats | None:
        """The standard deviation of each output's error for white signals, in the output's unit.

        For the Kalman filter it is its own. With `initial_error` it is the true one for the
        gains that were used, or above it after fractional delays. Otherwise it is a variance bank's
        bound, or None for any other bank.
        """
        estimator, monitor = self._estimator, self._monitor
        if estimator.weighs_samples or (monitor.bound is None and monitor.known.T is None):
            variances = estimator.compute_output_variances()
            return None if variances is None else np.sqrt(variances)
        if monitor.bound is not None:
            return np.sqrt(monitor.bound.compute_variances(self._dynamics.model.Cy, estimator.time))
        covariance = self._compute_error_covariance()
        return None if covariance is None else predict_std(self._dynamics.model, covariance, 0)

    @property
    def covariance(self) -> Floats | None:
        """The covariance of the error of `state`, as a square matrix, in the sense of `std`."""
        if isinstance(self._estimator, KalmanEstimator):
            root, to_user = self._estimator.compute_root(), self._setup.model.to_user
            root = root if to_user is None else to_user @ root
            return root @ root.T
        covariance = self._compute_error_covariance()
        if covariance is not None and self.bank.quotient is not None:
            is_unbounded = self.bank.quotient.modes.any(axis=1)
            covariance[is_unbounded] = covariance[:, is_unbounded] = 0
            covariance[is_unbounded, is_unbounded] = np.inf
        return covariance

    @property
    def innovations(self) -> list[Innovation]:
        """The innovations of the samples that the last step applied, or that its gate refused."""
        innovations = []
        for sample in self._estimator.tested_samples:
            variance = sample.variance
            if not self._estimator.weighs_samples:
                variance = self._monitor.compute_nominal_variance(sample) + sample.excess_variance
            innovations.append(
                Innovation(
                    sensor=self.bank.model.sensors[sample.sensor],
                    value=sample.innovation,
                    std=math.sqrt(variance) if variance < math.inf else None,
                    rejected=sample.is_rejected,
                    delay=sample.delay,
                    reading=sample.reading,
                )
            )
        return innovations

    @property
    def counters(self) -> dict[str, int]:
        """The counts of periods, of updates and of each fate of a sample, since the last reset."""
        estimator = self._estimator
        counts = self._validator.counters.sum_counts() | {
            "periods": estimator.time,
            "updates": estimator.update_count,
            "missed_deadlines": estimator.missed_deadline_count,
            "overflows": estimator.overflow_count,
        }
        return {name: counts[name] for name in COUNTERS}

    @property
    def sensor_counters(self) -> dict[str, dict[str, int]]:
        """The counters of each sensor's samples, by its name."""
        counters = self._validator.counters
        return {
            name: counters.sum_counts(slice(index, index + 1))
            for name, index in self._sensor_indices.items()
        }

    @property
    def warnings(self) -> list[str]:
        """What is wrong with the traffic since the last reset, each with its cause and a hint."""
        validator = self._validator
        return [
            *validator.counters.list_warnings(),
            *validator.delay_warnings.values(),
            *self._divergence_warnings,
        ]
