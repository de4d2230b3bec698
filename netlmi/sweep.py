"""The function `netlmi.sweep` and its result types."""

from netlmi.studies.sweep import sweep
from netlmi.studies.sweep_result import Point, SweepResult

__all__ = ["Point", "SweepResult", "sweep"]
