"""What an estimator reports: each prediction and correction that it has applied."""

from typing import NamedTuple

from netlmi.core.arrays import Floats
from netlmi.runtime.signals.samples import Sample


class Prediction(NamedTuple):
    """One period, in which the error becomes A e + B w, and Bu times the error of the inputs."""

    A: Floats
    B: Floats
    Bu: Floats


class Correction(NamedTuple):
    """One update, in which the error becomes e − L (H e + the samples' noises)."""

    H: Floats
    L: Floats
    samples: list[Sample]  # one for each row of H, with its innovation and its noise
    # If the gain is not a designed one and the estimator has a proved covariance: that covariance
    # before the update, and the one that the estimator continues from.
    covariances: tuple[Floats, Floats] | None = None
    is_borrowed: bool = False


class Listener:
    """Receives an estimator's records in the order of their timestamps. This one ignores them."""

    is_tracking = False  # whether `predict` and `correct` must be called

    def predict(self, prediction: Prediction, period: int) -> None:
        """Receive the transition from the time `period` to the next."""

    def check_samples(self, samples: list[Sample]) -> None:
        """Receive the innovations of a correction, before the correction itself."""

    def correct(self, correction: Correction) -> None:
        """Receive a correction that no late sample can change any more."""

    def check_provisional(self, samples: list[Sample]) -> None:
        """Receive samples that are applied now, but whose correction is not final yet."""

    def report_overdue(self, sensors: set[int | None]) -> None:
        """Receive, in each period of an outage, the silent sensors. None is the whole network."""

    def report_overflow(self) -> None:
        """Receive notice that the estimate overflowed, and was replaced by zero."""
