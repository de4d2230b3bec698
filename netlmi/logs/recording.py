"""Opening of a log and its reference for a plant, with validation of the options against them."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial
from itertools import chain, combinations
from pathlib import Path

import numpy as np

from netlmi.core.option_names import format_option
from netlmi.core.text import normalise_name
from netlmi.errors import InputError, LogWarning
from netlmi.logs.columns.roles import ColumnRequest, format_names, parse_choices
from netlmi.logs.columns.transforms import parse_conditions, parse_fixes, parse_scales
from netlmi.logs.formats import detect_format
from netlmi.logs.formats.interface import LogTable, ReadContext
from netlmi.logs.geometry import LocalFrame, parse_origin
from netlmi.logs.log import Log
from netlmi.logs.options import LogOptions, list_entries, list_sources
from netlmi.logs.rows import LOOKAHEAD_ROWS
from netlmi.logs.time.counters import find_packed_format
from netlmi.logs.time.units import PERIODS, UNIT_NAMES, parse_periods, suggest_unit
from netlmi.logs.warn import warn
from netlmi.logs.window import parse_window
from netlmi.model.plant import ExtendedPlant

_PACKED_SEARCH_ROWS = 20_000  # rows searched for the minute rollover of packed times
_MAX_SKIPPED_STEPS = 2**60  # fits in an int64


@contextmanager
def open_log(
    options: LogOptions,
    plant: ExtendedPlant,
    period: float | None,
    *,
    variables: Sequence[str] = (),
    reads_stamps: bool = True,
    reads_noise: bool = False,
    checks_clocks: bool = False,
) -> Iterator[Log]:
    """Open the log that `options` describes, for `plant` and its scheduling `variables`.

    `period` is in seconds.
    """
    if options.period and period and not math.isclose(options.period, period):
        raise InputError(
            f"{format_option('period')} is {options.period:g} s, but plant.period is {period:g} s."
        )
    period = float(period or options.period or 0) or None
    signals = (*plant.sensors, *plant.inputs, *variables)
    request = ColumnRequest(
        signals=signals,
        choices=parse_choices(options.column, signals),
        input_count=len(plant.inputs),
        variable_count=len(variables),
        ignored=tuple(map(normalise_name, list_entries(options.ignore))),
        reads_stamps=reads_stamps,
        reads_noise=reads_noise,
        checks_clocks=checks_clocks,
        conditions=parse_conditions(options.where),
        scales=parse_scales(options.scale, signals),
        fixes=parse_fixes(options.geodetic),
        frame=LocalFrame(None if options.origin is None else parse_origin(options.origin)),
    )
    with ExitStack() as stack:
        log = _read_sources(options.logs, ReadContext(request, options, period, stack))
        if period is None and log.unit != PERIODS:
            raise InputError(
                f"The log is in {UNIT_NAMES[log.unit]}, but the plant has no period. "
                f"Pass {format_option('period')}."
            )
        if options.truth is None:
            _check_options_used(log)
        if options.from_ is not None or options.to is not None:
            measure_duration = cache(partial(_measure_duration, log.context))
            log.restrict_to_window(
                parse_window(options.from_, options.to, log.unit, period, measure_duration)
            )
        if variables and options.start is None:
            log.skip_to_first_scheduling()
        yield log
        if options.origin is not None and not request.frame.is_used:
            warn(f"{format_option('origin')} has no effect: nothing is read as east, north or up.")


@contextmanager
def open_reference(log: Log, plant: ExtendedPlant) -> Iterator[Log | None]:
    """Open the reference for the outputs of `plant`, or yield None if `log` has no `truth`."""
    options = log.context.options
    if options.truth is None:
        yield None
        return
    # A scale that names a signal of the log does not apply to an output with the same name.
    scales = parse_scales(options.scale, (*plant.outputs, *log.request.signals))
    request = replace(
        log.request,
        signals=plant.outputs,
        choices=parse_choices(options.truth_column, plant.outputs, is_reference=True),
        input_count=0,
        variable_count=0,
        reads_stamps=True,
        reads_noise=False,
        checks_clocks=False,
        is_reference=True,
        scales=tuple(scale for scale in scales if scale.name not in log.request.signals),
    )
    log.peek_rows(
        LOOKAHEAD_ROWS
    )  # sets the frame's origin from the log before the reference is read
    with ExitStack() as stack:
        context = replace(log.context, request=request, stack=stack, contents=[])
        reference = _read_sources(options.truth, context, aligned_with=log)
        _check_options_used(log, reference)
        yield reference


def count_skipped_steps(log: Log) -> int:
    """Return the number of initial steps that the option `skip` excludes from the statistics."""
    try:
        periods = parse_periods(str(log.context.options.skip or 0), log.unit, log.period)
    except InputError as error:
        raise InputError(f"{format_option('skip')}: {error}") from None
    return math.floor(min(periods + 1e-9, _MAX_SKIPPED_STEPS))


def warn_about_implausible_unit(log: Log, max_gap: int) -> None:
    """Warn if the times of `log` suggest another unit, given gaps of up to `max_gap` periods."""
    is_explicit_unit = log.unit in ("min", "h", "d") or log.context.options.time_unit == PERIODS
    if log.has_fixed_unit or is_explicit_unit:
        return
    arrivals = log.peek_rows(LOOKAHEAD_ROWS)["arrival"]
    origin = float(log.times.origin)
    searched_arrivals = (
        log.peek_rows(_PACKED_SEARCH_ROWS)["arrival"] if 1e4 < origin < 24e7 else arrivals
    )
    if time_format := find_packed_format(origin + searched_arrivals):
        warn(
            "The times jump from second 59 to the next hundred, as packed HHMMSS times do. "
            f"Is {format_option('time_format', time_format)} missing?"
        )
        return
    first_time = log.times.to_absolute(arrivals[0])
    unit = suggest_unit(log.unit, float(first_time), arrivals, period=log.period, max_gap=max_gap)
    if unit is not None:
        warn(
            f"The times, from {log.times.format_time(first_time)} on, are read as "
            f"{UNIT_NAMES[log.unit]}, but look like {UNIT_NAMES[unit]}. "
            f"Is {format_option('unit', unit)} missing?"
        )


def _read_sources(sources: object, context: ReadContext, aligned_with: Log | None = None) -> Log:
    request = context.request
    source_list = list_sources(sources)
    tables_by_source = [detect_format(source).read(source, context) for source in source_list]
    tables = list(chain(*tables_by_source))
    _check_choices_used(tables, context)
    if not tables:
        raise InputError(
            f"Add {request.format_choice('NAME', 'TOPIC:FIELD')} for each of "
            f"{format_names(request.signals)}. " + "\n".join(context.contents)
        )
    _check_shared_columns(tables, request)
    for source, source_tables in zip(source_list, tables_by_source, strict=True):
        if not source_tables:
            warn(f"{source} holds nothing that {format_option(request.option_name)} asks for.")
    return Log(tables, context, aligned_with)


def _measure_duration(context: ReadContext) -> float:
    """Return the time from the first arrival to the last, by an extra pass over the log."""
    options = replace(context.options, sort=False)
    paths = [source for source in list_sources(options.logs) if isinstance(source, Path)]
    if not all(path.is_file() or path.is_dir() for path in paths):
        raise InputError("a percentage needs the log's length, unknown for a pipe. Give a time.")
    with warnings.catch_warnings(action="ignore", category=LogWarning), ExitStack() as stack:
        log = _read_sources(options.logs, replace(context, options=options, stack=stack))
        spans = [(rows["arrival"].min(), rows["arrival"].max()) for rows in log.iterate_all_rows()]
    return float(np.ptp([*spans, (log.first_arrival,) * 2]))


def _check_options_used(*logs: Log) -> None:
    """Raise `InputError` unless each filter, scale and geodetic option applies to one of `logs`."""
    request = logs[0].request
    tables = [table for log in logs for table in log.tables]
    signals = {normalise_name(signal) for log in logs for signal in log.request.signals}
    scales = [scale for scale in request.scales if normalise_name(scale.name) not in signals]
    used_options = {option for table in tables for option in table.layout.transforms.used_options}
    for group in (request.conditions, scales, request.fixes):
        for option in (item.option for item in group if item.option not in used_options):
            contents = dict.fromkeys(table.describe_contents() for table in tables)
            raise InputError(f"{option}: there is no such column. {' '.join(contents)}")


def _check_choices_used(tables: Sequence[LogTable], context: ReadContext) -> None:
    request = context.request
    used_choices = {choice for table in tables for choice in table.layout.used_choices}
    accepts_aliases = any(table.accepts_aliases and not table.layout.is_wide for table in tables)
    for choice in request.choices:
        is_role = request.is_role(choice.name)
        if not tables and is_role and choice.name != "value":
            continue  # report the missing signal instead, which is the root cause
        if choice not in used_choices and (is_role or not accepts_aliases):
            contents = [table.describe_contents() for table in tables if not table.group]
            listing = "\n".join(dict.fromkeys([*contents, *context.contents]))
            raise InputError(f"{request.explain_missing_column(*choice)} {listing}")


def _check_shared_columns(tables: Sequence[LogTable], request: ColumnRequest) -> None:
    """Raise `InputError` if the same two signals share a column in more than one of `tables`."""
    sharing_pairs: set[tuple[str, str]] = set()
    for table in tables:
        columns = table.layout.values
        for first, second in combinations(sorted(columns), 2):
            if columns[first] != columns[second]:
                continue
            if (first, second) in sharing_pairs:
                option = request.format_choice(first, f"{Path(table.name).name}:COLUMN")
                raise InputError(
                    f"{first} and {second} would both be read from several files. Name each one's "
                    f"file, as in {option}."
                )
            sharing_pairs.add((first, second))
