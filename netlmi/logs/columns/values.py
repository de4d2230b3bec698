"""Row filtering, and the parsing, scaling and validation of a batch's values."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from netlmi.core.arrays import Floats, Ints
from netlmi.errors import InputError
from netlmi.logs import geometry
from netlmi.logs.columns.numbers import NumberParser, to_strings
from netlmi.logs.columns.roles import format_names
from netlmi.logs.columns.transforms import ComputedColumn
from netlmi.logs.formats.interface import STATUSES, VALID, LogTable, get_status_label
from netlmi.logs.geometry import EULER_ANGLES, LOCAL_AXES, LocalFrame
from netlmi.logs.messages.fields import matches_filter
from netlmi.logs.messages.rules import NO_FIX, NOT_FINITE, explain_mixed_frames

_MAX_LISTED_VALUES = 20  # distinct values of a filter column that are listed if no row matches


def factorize_column(column: pd.Series) -> tuple[Ints, list[str]]:
    """Return each row's index into the distinct values of `column`, and those values as text."""
    indices, values = pd.factorize(column, use_na_sentinel=False)
    return indices, to_strings(pd.Series(values, dtype=column.dtype))


def filter_batches(table: LogTable) -> Iterator[pd.DataFrame]:
    """Yield the rows of `table` that meet its conditions. Raise if they mix child frames."""
    transforms = table.layout.transforms
    seen_values: dict[int, dict[str, None]] = {k: {} for k in transforms.conditions}
    first_frames: dict[int, str] = {}
    has_rows = False
    for batch in table.batches:
        is_selected = np.ones(len(batch), dtype=bool)
        for k, accepted in transforms.conditions.items():
            indices, values = factorize_column(batch[k])
            is_accepted = [
                any(matches_filter(value, other) for other in accepted) for value in values
            ]
            is_selected &= np.array(is_accepted, dtype=bool)[indices]
            if len(seen_values[k]) < _MAX_LISTED_VALUES:
                seen_values[k] |= dict.fromkeys(values)
        batch = batch if is_selected.all() else batch[is_selected]
        for k in transforms.child_frame_columns:
            indices, frames = factorize_column(batch[k])
            for index, frame in enumerate(frames):
                if frame and frame != first_frames.setdefault(k, frame):
                    cause = explain_mixed_frames(table.column_names[k], first_frames[k], frame)
                    raise table.build_error(batch.index[indices == index][0], cause)
        if len(batch):
            has_rows = True
            yield batch
    if not has_rows and any(seen_values.values()):
        names = table.column_names
        conditions = [f"{names[k]}={' or '.join(v)}" for k, v in transforms.conditions.items()]
        contents = [f"{names[k]} is: {format_names(list(v))}." for k, v in seen_values.items()]
        raise InputError(
            f"{table.name} has no row with {' and '.join(conditions)}. {' '.join(contents)}"
        )


class ValueReader:
    """Reads the values of one table."""

    def __init__(self, table: LogTable, parser: NumberParser, frame: LocalFrame) -> None:
        self._table = table
        self._transforms = table.layout.transforms
        self._parser = parser
        self._frame = frame

    def read_values(self, batch: pd.DataFrame, column: int) -> tuple[Floats, Ints]:
        """Return the values of `column` in `batch`, with NaN if missing, and their status codes."""
        computed = self._transforms.computed.get(column)
        if computed is None:
            return self.read_scaled(batch, column), self._read_statuses(batch, column)
        sources = np.array([self.read_scaled(batch, k) for k in computed.sources])
        statuses = np.array([self._read_statuses(batch, k) for k in computed.sources])
        if computed.name in EULER_ANGLES:
            values, status = _compute_angle(computed.name, sources, statuses.max(axis=0))
        else:
            values, status = self._compute_coordinate(batch, computed, sources, statuses)
        return values * self._transforms.scales.get(column, 1.0), status

    def read_scaled(self, batch: pd.DataFrame, column: int) -> Floats:
        """Return the stored `column` of `batch`, multiplied by its scale factor."""
        return self._parse_column(batch, column) * self._transforms.scales.get(column, 1.0)

    def _parse_column(self, batch: pd.DataFrame, column: int) -> Floats:
        return self._parser.parse(batch[column], self._table.build_error)

    def _read_statuses(self, batch: pd.DataFrame, column: int) -> Ints:
        statuses = np.zeros(len(batch), dtype=np.int64)
        if (label := get_status_label(column)) in batch:
            statuses[:] = batch[label]
        for rule, columns in self._transforms.validity_checks.get(column, ()):
            statuses[rule.is_violated(*(self._parse_column(batch, k) for k in columns))] = (
                STATUSES.index(rule.reason)
            )
        return statuses

    def _compute_coordinate(
        self, batch: pd.DataFrame, computed: ComputedColumn, fix: Floats, source_statuses: Ints
    ) -> tuple[Floats, Ints]:
        """Return the local coordinate `computed` of each `fix`, and its status code.

        An invalid altitude, as in a 2D fix, invalidates `up` but not `east` and `north`.
        """
        latitude, longitude = fix[:2]
        statuses = source_statuses[:2].max(axis=0)
        statuses[geometry.is_zero_position(latitude, longitude)] = STATUSES.index(NO_FIX)
        statuses[np.isinf(latitude) | np.isinf(longitude)] = STATUSES.index(NOT_FINITE)
        is_invalid_position = geometry.is_out_of_range(latitude, longitude) & (statuses == VALID)
        if is_invalid_position.any():
            k = is_invalid_position.argmax()
            names = [self._transforms.names[source] for source in computed.sources]
            cause = geometry.explain_out_of_range(names, fix[:, k].tolist())
            raise self._table.build_error(batch.index[k], cause)
        fix[(source_statuses != VALID) | (statuses != VALID)] = np.nan
        if computed.name == "up":
            statuses = np.maximum(statuses, source_statuses[2])
        return self._frame.to_local(*fix)[LOCAL_AXES.index(computed.name)], statuses


def _compute_angle(name: str, quaternion: Floats, statuses: Ints) -> tuple[Floats, Ints]:
    with np.errstate(invalid="ignore", over="ignore"):
        angles = geometry.compute_euler_angle(name, *quaternion)
    statuses[np.isnan(angles) & ~np.isnan(quaternion).all(axis=0)] = STATUSES.index(NOT_FINITE)
    return angles, statuses
