"""The supported log formats. To add one, define a `LogFormat` in a new module and list it here."""

from netlmi.errors import InputError
from netlmi.logs.formats.dataframe import DATAFRAME
from netlmi.logs.formats.excel import EXCEL
from netlmi.logs.formats.interface import LogFormat
from netlmi.logs.formats.mdf import MDF
from netlmi.logs.formats.parquet import PARQUET
from netlmi.logs.formats.ros.bag import ROS_BAG
from netlmi.logs.formats.text import TEXT
from netlmi.logs.formats.ulog import ULOG
from netlmi.logs.formats.unsupported import UNSUPPORTED

# TEXT must be last, because it accepts any path.
FORMATS = (DATAFRAME, ROS_BAG, ULOG, MDF, PARQUET, EXCEL, UNSUPPORTED, TEXT)


def detect_format(source: object) -> LogFormat:
    """Return the first of `FORMATS` that recognises `source`."""
    for log_format in FORMATS:
        if log_format.can_read(source):
            return log_format
    raise InputError(f"A log is a path or a pandas DataFrame, not a {type(source).__name__}.")
