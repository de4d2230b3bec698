"""The estimator at run time. Importing it loads only numpy and h5py.

`Predictor.step` runs this pipeline::

    parse packets -> known inputs -> validate samples -> gate -> estimator -> monitor
"""

from netlmi.errors import TrafficWarning, UncertifiedError
from netlmi.runtime.faults import Fault
from netlmi.runtime.forecast import Forecast
from netlmi.runtime.predictor import Predictor
from netlmi.runtime.signals.samples import delay_from_seconds

__all__ = [
    "Fault",
    "Forecast",
    "Predictor",
    "TrafficWarning",
    "UncertifiedError",
    "delay_from_seconds",
]
