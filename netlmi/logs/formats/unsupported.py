"""Detection of file formats that must be converted before they can be read as logs."""

import re
from pathlib import Path

from netlmi.errors import InputError
from netlmi.logs.formats.interface import LogFormat, LogTable, ReadContext, read_signature

RAW_FRAMES_MESSAGE = (
    "holds raw CAN or LIN frames, and no signals. Decode them first with the bus's DBC file, for "
    "instance by asammdf's extract_bus_logging or by cantools, and pass the result."
)
_SAVE_AS_TABLE = "which is not read as a log. Save its table as CSV or Parquet"
_MESSAGE_BY_SIGNATURE = {
    # Vector's BLF and ASC, candump's log, and PEAK's TRC.
    rb"LOGG\x90\0\0\0|date .*\nbase (hex|dec) +timestamps|\(\d+\.\d+\) \S+ [0-9A-Fa-f]+#"
    rb"|;\$FILEVERSION=": RAW_FRAMES_MESSAGE,
    rb"MATLAB \d\.\d MAT-file": f"is a MATLAB file, {_SAVE_AS_TABLE}, with writetimetable.",
    rb"\x89HDF\r\n": f"is an HDF5 file, {_SAVE_AS_TABLE}.",
    rb"\x93NUMPY": f"is a NumPy file, {_SAVE_AS_TABLE}.",
    rb"ARROW1\0": f"is an Arrow or Feather file, {_SAVE_AS_TABLE}.",
    rb"SQLite format 3\0": f"is an SQLite database, {_SAVE_AS_TABLE}.",
    rb"TDSm.\0\0\0": f"is a TDMS file, {_SAVE_AS_TABLE}.",
    rb"PK\x03\x04": "is a zip archive. Extract the log, or name a workbook .xlsx.",
}


def _find_rejection_message(source: object) -> str | None:
    head = read_signature(source, 200)
    return next(
        (message for pattern, message in _MESSAGE_BY_SIGNATURE.items() if re.match(pattern, head)),
        None,
    )


def _reject_file(path: Path, context: ReadContext) -> list[LogTable]:
    raise InputError(f"{path} {_find_rejection_message(path)}")


UNSUPPORTED = LogFormat(
    "unsupported", lambda source: bool(_find_rejection_message(source)), _reject_file
)
