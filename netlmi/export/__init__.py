"""Export of a bank's estimator as C99, FMUs, a MATLAB class or a ROS 2 package."""

from netlmi.export.api import export_bank, export_c
from netlmi.export.result import Export

__all__ = ["Export", "export_bank", "export_c"]
