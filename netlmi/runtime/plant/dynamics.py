"""The matrices of each period, and their products over several periods.

The period `period` leads from that time to the next. A span leads from `start` to `end`.
"""

from collections import deque
from collections.abc import Callable
from functools import cached_property
from typing import override

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.kalman import ImpulseResponses, Span, SpanCache
from netlmi.runtime.plant.measurement import MeasurementModel
from netlmi.runtime.plant.model import EstimatorModel
from netlmi.runtime.records import Prediction
from netlmi.runtime.signals.samples import Sample


class Dynamics:
    """A time-invariant plant. Its products depend only on a span's length, so they are cached."""

    is_varying = False

    def __init__(self, model: EstimatorModel, max_periods: int, has_covariance: bool) -> None:
        """`max_periods` is the longest span. Its noise is needed only if `has_covariance`."""
        self.model = model  # of the latest period
        self.measurements = MeasurementModel(model)  # likewise
        self._max_periods = max_periods
        self._has_covariance = has_covariance
        self._spans = SpanCache(model.A, model.Bw if has_covariance else model.Bw[:, :0])
        self._prediction = Prediction(model.error_A, model.error_B, model.projection @ model.Bu)

    def get_measurements(self, time: int) -> MeasurementModel:
        """Return the measurement model of the period that ends at `time`."""
        return self.measurements

    def get_sample_measurements(self, sample: Sample) -> MeasurementModel:
        """Return the measurement model of the period that contains the sample's instant."""
        return self.measurements

    def get_prediction(self, period: int) -> Prediction:
        """Return the transition of the error in `period`."""
        return self._prediction

    def get_span(self, start: int, end: int) -> Span:
        """Return the transition of the estimate, and the noise that it adds."""
        return self._spans[end - start]

    def get_error_span(self, start: int, end: int) -> Span:
        """Return the transition of the error, and the noise of the white disturbances."""
        return self.model.error_spans[end - start]

    def get_input_responses(self, start: int, end: int) -> Floats:
        """Return the effect of each period's known inputs on the estimate, oldest first."""
        return self._responses[0].get_matrix(end - start)

    def get_input_error_responses(self, start: int, end: int) -> Floats:
        """Return the effect of each period's input errors on the error at `end`."""
        return self._responses[1].get_matrix(end - start)

    def get_disturbance_responses(self, start: int, end: int) -> Floats:
        """Return the effect of each period's disturbances on the error at `end`."""
        return self._responses[2].get_matrix(end - start)

    @cached_property
    def _responses(self) -> list[ImpulseResponses]:
        A, B, Bu = self._prediction
        pairs = [(self.model.A, self.model.Bu), (A, Bu), (A, B)]
        return [ImpulseResponses(*pair, self._max_periods) for pair in pairs]


class VaryingDynamics(Dynamics):
    """The recent models of a plant with scheduling variables, in one run.

    Such a model has no projection and no tolerances, so the error has the estimate's matrices. A
    time outside the run has the model of the nearest period.
    """

    is_varying = True

    def __init__(self, model: EstimatorModel, max_periods: int, has_covariance: bool) -> None:
        """`model` applies until the first period."""
        super().__init__(model, max_periods, has_covariance)
        self._history: deque[MeasurementModel] = deque(maxlen=max_periods + 1)
        self._time = 0

    def append(self, model: EstimatorModel) -> None:
        """Advance by one period, which has this model."""
        self.model = model
        self.measurements = MeasurementModel(model)
        self._history.append(self.measurements)
        self._time += 1

    @override
    def get_measurements(self, time: int) -> MeasurementModel:
        if time >= self._time or not self._time:
            return self.measurements
        return self._history[max(time, 1) - self._time - 1]

    @override
    def get_sample_measurements(self, sample: Sample) -> MeasurementModel:
        return self.get_measurements(sample.timestamp + (sample.fraction < 0))

    @override
    def get_prediction(self, period: int) -> Prediction:
        model = self.get_measurements(period + 1).model
        return Prediction(model.A, model.Bw, model.Bu)

    @override
    def get_span(self, start: int, end: int) -> Span:
        if self._has_covariance:
            return self.get_error_span(start, end)
        return self._multiply(start, end, lambda model: model.Bw[:, :0])

    @override
    def get_error_span(self, start: int, end: int) -> Span:
        return self._multiply(start, end, lambda model: model.Bw)

    @override
    def get_input_responses(self, start: int, end: int) -> Floats:
        return self._multiply(start, end, lambda model: model.Bu).noise_root

    @override
    def get_input_error_responses(self, start: int, end: int) -> Floats:
        return self.get_input_responses(start, end)

    @override
    def get_disturbance_responses(self, start: int, end: int) -> Floats:
        return self.get_error_span(start, end).noise_root

    def _multiply(self, start: int, end: int, get_B: Callable[[EstimatorModel], Floats]) -> Span:
        """Return the transition matrix, and the responses to each period's B, oldest first."""
        model = self.get_measurements(end).model
        if start == end:
            return Span(np.eye(len(model.A)), np.zeros((len(model.A), 0)))
        A, responses = model.A, [get_B(model)]
        for time in range(end - 1, start, -1):
            model = self.get_measurements(time).model
            responses.append(A.dot(get_B(model)))
            A = A.dot(model.A)
        return Span(A, np.concatenate(responses[::-1], axis=1))
