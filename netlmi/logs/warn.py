"""Warnings about a log, attributed to the calling code outside netlmi."""

import os
import warnings
from pathlib import Path

from netlmi.errors import LogWarning

_PACKAGE_PREFIX = f"{Path(__file__).parent.parent}{os.sep}"


def warn(message: str, category: type[Warning] = LogWarning) -> None:
    """Issue `message` as a `category` warning from the nearest stack frame outside netlmi."""
    warnings.warn(message, category, skip_file_prefixes=(_PACKAGE_PREFIX,))
