"""The options for reading a log and its reference, which `run` and `fit` share.

Each is declared once, as a field of `LogOptions`. The command-line flags, the options file, and
the signatures and docstrings of `netlmi.replay` and `netlmi.fit_spec` are derived from the fields.
"""

# ruff: noqa: RUF009 - `_declare_option` returns a dataclass field

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import datetime
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from zoneinfo import ZoneInfo

from numpy.typing import ArrayLike

from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.logs.time.units import PERIODS, UNIT_BY_SPELLING, UNIT_SECONDS

if TYPE_CHECKING:
    from pandas import DataFrame

type FilePath = str | PathLike[str]
type LogSource = FilePath | DataFrame
type NameValuePairs = Mapping[str, object] | Sequence[str] | str  # each string is NAME=VALUE

SERIAL_FORMAT = "serial"  # the `time_format` of spreadsheet serial day numbers
DECIMAL_MARKS = {"point": ".", "comma": ","}

_UNITS = (PERIODS, *UNIT_SECONDS)


class OptionDeclaration(NamedTuple):
    """The documentation and command-line syntax of one option."""

    name: str
    default: object  # False for a flag without a value, and () for a repeatable option
    annotation: object
    metavar: str
    description: str
    value_type: type


def _declare_option(
    metavar: str, description: str, value_type: type = str, default: object = None
) -> Any:
    metadata = {"metavar": metavar, "description": description, "value_type": value_type}
    return field(default=default, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """The sources of a log, and the options for reading them."""

    logs: LogSource | Sequence[LogSource]
    options: FilePath | None = _declare_option(
        "FILE",
        "A text file of these options, written as on the command line. An option that is passed "
        "directly overrides the file's.",
        Path,
    )
    column: NameValuePairs = _declare_option(
        "NAME=COLUMN",
        "The column of a sensor, a known input, a scheduling variable, or one of arrival, stamp, "
        "time, date, sensor, value, noise_rms and variance. COLUMN may be FILE:COLUMN or "
        "TOPIC:FIELD.",
        default=(),
    )
    where: NameValuePairs = _declare_option(
        "COLUMN=VALUE", "Keep only the rows or messages with this value.", default=()
    )
    scale: NameValuePairs = _declare_option(
        "NAME=FACTOR",
        "Multiply a sensor, a known input, a scheduling variable, a reference output or a column "
        "by FACTOR, as in speed=1/3.6 or heading=pi/180.",
        default=(),
    )
    ignore: Sequence[str] | str = _declare_option(
        "NAME", "Skip the rows of this sensor or signal.", default=()
    )
    geodetic: Sequence[str] | str = _declare_option(
        "LAT,LON[,ALT]",
        "Convert these WGS 84 columns, in degrees, to the columns east, north and up, in metres.",
        default=(),
    )
    origin: str | ArrayLike | None = _declare_option(
        "LAT,LON[,ALT]", "The origin of east, north and up. By default, the log's first fix."
    )
    msg: FilePath | Sequence[FilePath] = _declare_option(
        "PATH",
        "A .msg file, or a directory of them, for a type that a ROS 2 bag does not define.",
        Path,
        default=(),
    )
    titles: Sequence[str] | str | None = _declare_option(
        "A,B,C", "The column names of a text file whose header is missing or too short."
    )
    time_format: str | None = _declare_option(
        "FORMAT", "The strptime format of the times, or `serial` for spreadsheet day numbers."
    )
    time_wrap: int | None = _declare_option(
        "BITS", "Unwrap times from a counter of this many bits.", int
    )
    timezone: str | None = _declare_option(
        "NAME", "The IANA timezone of dates without a UTC offset, such as Europe/Berlin."
    )
    unit: str | None = _declare_option(
        "|".join(_UNITS), "The time unit. By default, the unit that the log states, or periods."
    )
    seconds: bool = _declare_option("", "The times are in seconds.", bool, default=False)
    period: float | None = _declare_option(
        "SECONDS", "The period, if the spec has none. The default unit becomes seconds.", float
    )
    start: str | float | datetime | None = _declare_option(
        "TIME", "The log time at which the estimator starts."
    )
    from_: str | float | None = _declare_option(
        "TIME", "Begin this long after the log's first arrival, as in 30s or 50%."
    )
    to: str | float | None = _declare_option("TIME", "End this long after the log's first arrival.")
    initial: str | ArrayLike | None = _declare_option(
        "V1,V2...|first",
        "The initial state estimate; biases may be omitted. `first` selects the minimum-norm "
        "state that fits each sensor's first sample. By default, the spec's initial_mean. A fit "
        "writes this value to the spec.",
    )
    truth: LogSource | None = _declare_option(
        "FILE", "A reference log, with a time column and the true values of outputs.", Path
    )
    truth_column: NameValuePairs = _declare_option(
        "NAME=COLUMN", "The reference's column for `time` or an output.", default=()
    )
    skip: str | float | None = _declare_option(
        "TIME",
        "Exclude an initial interval of this length from the statistics, as in 5s, 1min or "
        "30periods. A number without a unit is in the log's unit.",
    )
    sort: bool = _declare_option("", "Sort the rows by arrival first.", bool, default=False)
    max_jump: int = _declare_option(
        "PERIODS", "The maximum gap between two rows.", int, default=100_000
    )
    decimal: str | None = _declare_option(
        "|".join(DECIMAL_MARKS), "The decimal mark of a text file."
    )
    encoding: str | None = _declare_option(
        "NAME", "The encoding of a text file, if it is not detected, such as cp1251."
    )

    def __post_init__(self) -> None:
        bits = self.time_wrap
        checks = [
            ("unit", self.unit is None or self.time_unit in _UNITS, f"one of {', '.join(_UNITS)}"),
            ("decimal", self.decimal in (None, *DECIMAL_MARKS), "point or comma"),
            ("period", self.period is None or 1e-12 <= self.period < 1e300, "a positive number"),
            ("max_jump", isinstance(self.max_jump, Integral) and self.max_jump > 0, "at least 1"),
            ("time_wrap", bits is None or bits in range(8, 53), "a number of bits from 8 to 52"),
            (
                "time_format",
                self.time_format in (None, SERIAL_FORMAT) or "%" in str(self.time_format),
                f"strptime's codes, such as '%d/%m/%Y %H:%M:%S', or {SERIAL_FORMAT}",
            ),
            ("timezone", _is_timezone(self.timezone), "an IANA name, such as Europe/Berlin or UTC"),
        ]
        for name, is_valid, expected in checks:
            if not is_valid:
                value = getattr(self, name)
                raise InputError(f"{format_option(name)} must be {expected}, not {value!r}.")
        if self.seconds and self.time_unit != "s":
            raise InputError(
                f"{format_option('seconds', True)} contradicts {format_option('unit', self.unit)}. "
                "Drop one."
            )
        if self.truth_column and self.truth is None:
            raise InputError(f"{format_option('truth_column')} needs {format_option('truth')}.")
        sources = list_sources(self.logs)
        if not sources:
            raise InputError("no log is given.")
        identities = {s.resolve() if isinstance(s, Path) else id(s) for s in sources}
        if len(identities) < len(sources):
            raise InputError("the same log is given twice.")

    @property
    def files(self) -> list[Path]:
        """All input files, which no output may overwrite."""
        files: list[Path] = []
        for sources in (self.options, self.logs, self.truth, self.msg):
            for source in list_sources(sources):
                if isinstance(source, Path):
                    files += source.iterdir() if source.is_dir() else [source]
        return files

    @property
    def start_text(self) -> str | None:
        """The option `start` as a string."""
        return None if self.start is None else str(self.start)

    @property
    def time_unit(self) -> str | None:
        """The unit that `unit` or `seconds` gives, in its standard spelling."""
        if self.unit is None:
            return "s" if self.seconds else None
        return UNIT_BY_SPELLING.get(self.unit, self.unit)


OPTION_DECLARATIONS = [
    OptionDeclaration(option.name, option.default, option.type, **option.metadata)
    for option in fields(LogOptions)
    if option.metadata
]


def list_sources(sources: LogSource | Sequence[LogSource] | None) -> list[Any]:
    """Return `sources` as a list, in which every path is a `Path`."""
    if sources is None:
        return []
    items = sources if isinstance(sources, list | tuple) else [sources]
    return [Path(item) if isinstance(item, str | PathLike) else item for item in items]


def list_entries(value: Any) -> list[Any]:
    """Return the repeatable option `value` as a list. Dict items become NAME=VALUE strings."""
    if isinstance(value, Mapping):
        return [
            f"{name}={item}"
            for name, items in value.items()
            for item in (items if isinstance(items, list | tuple | set) else [items])
        ]
    return [value] if isinstance(value, str | PathLike) else list(value)


def document_log_options[Function: Callable[..., Any]](function: Function) -> Function:
    """Replace `**log_options` by the individual options in `function`'s signature and docstring."""
    signature = inspect.signature(function)
    parameters = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
    entries = ""
    for option in OPTION_DECLARATIONS:
        parameters.append(
            inspect.Parameter(
                option.name,
                inspect.Parameter.KEYWORD_ONLY,
                default=option.default,
                annotation=option.annotation,
            )
        )
        type_description = f"``{option.metavar}``" if option.metavar else "bool"
        if option.default == ():
            type_description += (
                ", a list of them, or a dict" if "=" in type_description else ", or a list of them"
            )
        description = textwrap.indent(textwrap.fill(option.description, 92), "    ")
        entries += f"{option.name} : {type_description}, optional\n{description}\n"
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    docstring = inspect.cleandoc(function.__doc__ or "")
    function.__doc__ = re.sub(r"^\*\*log_options.*\n(?: .*\n)*", entries, docstring, flags=re.M)
    return function


def _is_timezone(name: str | None) -> bool:
    try:
        return name is None or bool(ZoneInfo(name))
    except KeyError, ValueError, OSError, TypeError:
        return False
