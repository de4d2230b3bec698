"""The Kalman filter's arithmetic, which needs only numpy."""

from netlmi.kalman.kernels import (
    NOISE_FLOOR,
    TINY,
    compress,
    factor_covariance,
    predict,
    project,
    regress,
    triangularize,
    update,
    wrap_innovation,
)
from netlmi.kalman.propagation import ImpulseResponses, Span, SpanCache

__all__ = [
    "NOISE_FLOOR",
    "TINY",
    "ImpulseResponses",
    "Span",
    "SpanCache",
    "compress",
    "factor_covariance",
    "predict",
    "project",
    "regress",
    "triangularize",
    "update",
    "wrap_innovation",
]
