"""The optimal Kalman filter for time-stamped packets that come late, out of order or never.

It is the runtime's `KalmanEstimator` behind its `SampleValidator`, with no bank and no monitor.
The state is followed by each sensor's previous reading, c_i x[t−1], so that a sample between two
periods is interpolated between two estimated readings.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from netlmi.bank.parts.frame import Frame
from netlmi.core.arrays import Floats
from netlmi.errors import InputError
from netlmi.filters.arguments import validate_integer, validate_matrix, validate_vector
from netlmi.filters.estimate import UNMEASURED_MODE_REASON
from netlmi.filters.system import (
    build_system_from_arrays,
    build_system_from_spec,
    get_max_delays,
    resolve_extended_plant,
)
from netlmi.kalman import factor_covariance
from netlmi.model.frame import build_frame
from netlmi.model.plant import ExtendedPlant
from netlmi.runtime.estimators.buffered import count_history_periods
from netlmi.runtime.estimators.kalman import KalmanEstimator
from netlmi.runtime.estimators.timers import Timers
from netlmi.runtime.jit import load_kernels
from netlmi.runtime.plant.dynamics import Dynamics
from netlmi.runtime.plant.model import EstimatorModel
from netlmi.runtime.signals.inputs import InputHistory
from netlmi.runtime.signals.samples import parse_packets
from netlmi.runtime.signals.validator import SampleValidator
from netlmi.spec.data import Spec

# The noise RMS of a noise-free sensor, as a fraction of its reading's initial standard deviation.
# It exceeds the rounding error that an update leaves in the covariance's root.
_MIN_RELATIVE_NOISE = 1e-12
_OVERFLOW_MESSAGE = (
    f"The Kalman filter overflowed: {UNMEASURED_MODE_REASON}, or a value is far too large."
)


class TimestampedKalmanFilter:
    """The conditional mean of the state, given every time-stamped sample that has arrived.

    It starts at t = 0, and has the `step` of `netlmi.runtime.Predictor`. It needs no design, and
    has no bound.

    Parameters
    ----------
    A : array_like, shape (n, n)
        The plant is ``x[t+1] = A x[t] + Bu u[t] + w[t]``.
    C : array_like, shape (sensors, n)
        The samples are ``m[t] = C x[t] + v[t]``.
    Q : array_like, shape (n, n)
        The covariance of the white process noise w.
    R : array_like, shape (sensors, sensors)
        The covariance of the white sensor noise v. It must be diagonal, and may hold zeros.
    m0, P0 : array_like
        The mean and the covariance of x[0].
    max_delay : int or sequence of int
        The age of the oldest sample that is used, in periods: one for all, or one for each sensor.
    sensors : sequence of str, optional
        The sensors' names; y1, y2, … by default.
    Bu : array_like, shape (n, inputs), optional
        The known inputs' matrix. By default there are none.
    Cy : array_like, shape (outputs, n), optional
        The outputs that `step` returns are ``Cy x``. By default they are the whole state.

    Examples
    --------
    >>> import netlmi
    >>> from netlmi.filters import TimestampedKalmanFilter
    >>> kalman = TimestampedKalmanFilter.from_spec(netlmi.load_spec("configs/tracker.yaml"))
    >>> kalman.step([])
    array([0.])
    >>> kalman.step([("position", 4.2, 1)]).round(2)  # (sensor, value, delay in periods)
    array([6.3])
    >>> kalman.counters["applied"]
    1
    """

    def __init__(
        self,
        A: ArrayLike,
        C: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        m0: ArrayLike,
        P0: ArrayLike,
        *,
        max_delay: int | Sequence[int],
        sensors: Sequence[str] | None = None,
        Bu: ArrayLike | None = None,
        Cy: ArrayLike | None = None,
    ) -> None:
        self.system = system = build_system_from_arrays(
            A, C, Q, R, m0, P0, Bu, allow_noise_free=True
        )
        m, n = system.C.shape
        if (np.diag(np.diag(system.R)) != system.R).any():
            raise InputError("R must be diagonal: each sensor's samples arrive on their own.")
        names = [f"y{i + 1}" for i in range(m)] if sensors is None else list(sensors)
        max_delays = list(max_delay) if isinstance(max_delay, Iterable) else [max_delay] * m
        if not len(names) == len(set(names)) == len(max_delays) == m:
            raise InputError(f"C has {m} rows, and each needs its own name and one max_delay.")
        self._sensor_indices = {name: i for i, name in enumerate(names)}
        Cy = np.eye(n) if Cy is None else validate_matrix("Cy", Cy, columns=n)
        input_count = system.Bu.shape[1]
        noise_rms = np.sqrt(np.diag(system.R))
        initial_std = np.sqrt(system.C**2 @ np.abs(np.diag(system.P0)))
        to_extended = np.eye(n + m, n)
        model = EstimatorModel.from_matrices(
            A=np.vstack([system.A, system.C]) @ to_extended.T,
            Bu=to_extended @ system.Bu,
            Bw=to_extended @ factor_covariance(system.Q),
            C=system.C @ to_extended.T,
            Cy=Cy @ to_extended.T,
            noise_rms=np.where(noise_rms > 0, noise_rms, _MIN_RELATIVE_NOISE * initial_std),
            max_delays=tuple(
                validate_integer("max_delay", delay, minimum=0) for delay in max_delays
            ),
            state_scales=np.zeros(n),
            frame=Frame(
                offset=np.zeros(m),
                output_offset=np.zeros(len(Cy)),
                turn=np.zeros(m),
                initial=system.m0,
                input_delay=np.zeros(input_count),
                feedthrough=np.zeros((m, input_count)),
            ),
        )
        rows = np.hstack([model.rows, np.eye(m, n + m, n)[:, None]])
        self._model = replace(model, rows=rows, state_count=n)
        self.reset()

    @classmethod
    def from_spec(
        cls,
        spec: Spec,
        *,
        max_delay: int | Sequence[int] | None = None,
        _plant: ExtendedPlant | None = None,
    ) -> Self:
        """Build the filter for a spec's plant, sensors and outputs.

        Parameters
        ----------
        spec : Spec
            Each RMS value is read as the standard deviation of a white noise.
        max_delay : int or sequence of int, optional
            As for the constructor. By default it is each sensor's largest delay in the spec.

        Returns
        -------
        TimestampedKalmanFilter
            It applies each sensor's `offset`, `angle`, `wrap`, `valid` and `max_repeats`, as the
            predictor does. Samples whose noises are correlated must come in one step.

        Raises
        ------
        InputError
            If a known input has a dead time or a `D`.
        """
        plant = resolve_extended_plant(spec, _plant)
        system = build_system_from_spec(spec, plant, allow_noise_free=True)
        decorrelated = replace(system, C=plant.C, R=np.diag(plant.noise_rms**2))
        kalman = cls(
            **vars(decorrelated),
            max_delay=get_max_delays(spec) if max_delay is None else max_delay,
            sensors=plant.sensors,
            Cy=plant.Cy,
        )
        kalman._model = replace(
            kalman._model,
            frame=(build_frame(spec) or kalman._model.frame).completed(plant),
            is_continuous=spec.plant.continuous,
            is_diffusion=spec.plant.Qc is not None,
        )
        kalman.reset()
        return kalman

    @property
    def state(self) -> Floats:
        """A copy of the estimate of the present state: shape (n,)."""
        return self._estimator.state[: self._model.state_count].copy()

    @property
    def covariance(self) -> Floats:
        """The covariance of the error of `state`: shape (n, n)."""
        root = self._estimator.compute_root()[: self._model.state_count]
        return root @ root.T

    @property
    def counters(self) -> dict[str, int]:
        """How many samples were applied since the last reset, and dropped for each reason."""
        totals = self._validator.counters.sum_counts()
        counters = {
            "applied": totals["applied"],
            "duplicate": totals["duplicates"],
            "too_old": totals["too_old"],
            "future": totals["future"],
            "not_finite": totals["not_finite"],
        }
        if self._model.frame.drops_readings:
            counters["invalid"] = totals["invalid"]
        return counters

    def reset(self, state: ArrayLike | None = None) -> None:
        """Go back to t = 0, and clear the counters.

        Parameters
        ----------
        state : array_like, shape (n,), optional
            The first estimate; m0 by default. Its covariance is P0 either way.
        """
        model, system = self._model, self.system
        start = system.m0 if state is None else validate_vector("state", state, model.state_count)
        self._validator = SampleValidator(
            model.frame,
            sensors=list(self._sensor_indices),
            noise_rms=model.noise_rms,
            max_delays=model.max_delays,
            max_readings=math.inf,
        )
        history_periods = count_history_periods(model)
        to_extended = np.eye(len(model.A), model.state_count)
        root = to_extended @ factor_covariance(system.P0)
        self._estimator = KalmanEstimator(
            Dynamics(model, history_periods, has_covariance=True),
            InputHistory(model.frame, history_periods, np.zeros((1, model.Bu.shape[1]))),
            self._validator.counters,
            to_extended @ start,
            root=root,
            restart_root=root,
            timers=Timers(),
            kernels=load_kernels(jit=False),
        )

    def step(
        self, packets: Iterable[tuple[str, float, float]] | None = None, u: ArrayLike | None = None
    ) -> Floats:
        """Advance one period, and apply what arrived. A call that raises changes nothing.

        Parameters
        ----------
        packets : iterable of (str, float, float), optional
            Each sample's sensor, value, and delay in periods. With a fraction of a period, the
            sample is compared with the reading interpolated for its own instant.
        u : array_like, optional
            The known inputs, applied from t−1 to t. None is zero.

        Returns
        -------
        ndarray, shape (outputs,)
            The estimate of the present outputs.
        """
        model, estimator = self._model, self._estimator
        samples = [] if packets is None else parse_packets(packets, self._sensor_indices)
        if any(sample.stated_noise_rms is not None for sample in samples):
            raise InputError("This filter takes no noise_rms with a sample. A bank does.")
        self._check_prediction(self.system.compute_forcing(u))
        if model.Bu.size:
            inputs = np.zeros(model.Bu.shape[1]) if u is None else np.ravel(u)
            estimator.inputs.append(inputs, inputs)
        time = estimator.time + 1
        for sample in samples:
            if sample.delay + sample.fraction > time:  # from before t = 0: count it as too_old
                sample.delay = model.max_delays[sample.sensor] + 1
        samples = self._validator.validate(samples, time)
        for sample in samples:
            if sample.fraction < 0 < sample.delay:
                # Apply it at the end of its period, where it also measures that period's noise.
                sample.timestamp += 1
                sample.delay -= 1
                sample.fraction += 1
        estimator.step(samples)
        if estimator.overflow_count:
            raise InputError(_OVERFLOW_MESSAGE)
        return model.Cy.dot(estimator.state) + model.frame.output_offset

    def _check_prediction(self, forcing: Floats) -> None:
        """Raise InputError if the next period's estimate or covariance would overflow."""
        state = self.system.A.dot(self.state) + forcing
        root = self._model.A.dot(self._estimator.compute_root())
        if not math.isfinite(float(np.vdot(state, state)) + float(np.vdot(root, root))):
            raise InputError(_OVERFLOW_MESSAGE)
