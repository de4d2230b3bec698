"""The result of an export, and its summary."""

import math
import shlex
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, override

from netlmi.core.formatting import format_upper_bound
from netlmi.core.option_names import format_option
from netlmi.core.summary import Block, Fields, Paragraph, SummaryMixin
from netlmi.export.files import CONFLICT_SUFFIX
from netlmi.export.precision import describe_limits
from netlmi.export.request import Request
from netlmi.export.targets import Target
from netlmi.runtime.signals.gate import describe_gate_assumption

_MAX_LISTED_FILES = 4


@dataclass(frozen=True, repr=False)
class Export(SummaryMixin):
    """The files that `export_c` or `export_bank` wrote, and the bounds that hold for them.

    Attributes
    ----------
    files : tuple of Path
        The written files. For C: the header, the source, the self-test and the Makefile.
    prefix : str
        The prefix of the file names and of every symbol.
    rms : float
        The bank's `rms`, as proved for the gains in the C. It is infinite if the bank has none.
    table_bytes : int
        The size of all constant tables in the C.
    gain_bytes : int
        The part of `table_bytes` that holds the gains.
    std : float or None
        A variance bank's `std`, as proved for the gains in the C.
    limits : dict or None
        In single precision: the maximum magnitude of each state and known input, by name.
    """

    files: tuple[Path, ...]
    prefix: str
    rms: float
    table_bytes: int
    gain_bytes: int
    std: float | None = None
    limits: dict[str, float] | None = None
    _: KW_ONLY
    _request: Request = field(compare=False)
    _target: Target = field(compare=False)
    _directory: Path = field(compare=False)

    def to_dict(self) -> dict[str, Any]:
        """Convert the result to JSON-compatible values.

        Returns
        -------
        dict
            The object that `netlmi export --json` prints.
        """
        bank, mode = self._request.bank, self._request.mode
        return {
            "files": [str(path) for path in self.files],
            "target": self._target.name,
            "prefix": self.prefix,
            "precision": self._precision,
            "rms": self.rms if bank.has_rms else None,
            "guaranteed": bank.guaranteed and not mode.online,
            "online": mode.online,
            "gate": mode.gate,
            "error_bound": mode.error_bound,
            "limits": self.limits
            and {name: limit for name, limit in self.limits.items() if limit < math.inf},
            "std": self.std,
            "table_bytes": self.table_bytes,
            "gain_bytes": self.gain_bytes,
        }

    @property
    def _precision(self) -> str:
        return self._request.mode.real.__name__

    @override
    def _iter_summary_blocks(self) -> Iterator[Block]:
        yield Fields(list(self._iter_fields()))
        if gate := self._request.mode.gate:
            yield Paragraph(describe_gate_assumption(gate))
        if self.limits:
            yield Paragraph(describe_limits(self.limits))

    def _iter_fields(self) -> Iterator[tuple[str, str]]:
        if len(self.files) <= _MAX_LISTED_FILES:
            yield "wrote", f"{', '.join(path.name for path in self.files)} in {self._directory}"
        else:
            yield "wrote", f"{len(self.files)} files in {self._directory}"
        for path in self.files:
            if path.suffix == CONFLICT_SUFFIX:
                yield "kept", f"{path.with_suffix('')}, as you edited it; see {path.name}"
        yield "precision", self._precision
        yield from self._list_bounds()
        if self._target.starts_estimator and self._request.initial_error is None:
            yield "error bound", f"off without an initial error ({format_option('initial_error')})"
        yield "tables", f"{self.table_bytes:,} bytes, {self.gain_bytes:,} of them for gains"
        label, command = self._target.next_command
        yield label, command.format(directory=shlex.quote(str(self._directory)), prefix=self.prefix)

    def _list_bounds(self) -> list[tuple[str, str]]:
        bank, mode = self._request.bank, self._request.mode
        has_rounded_gains = (
            mode.is_single_precision and not mode.online and bank.design.stores_gains
        )
        note = ", rechecked on the rounded gains" if has_rounded_gains else ""
        rows = []
        if self.std is not None:
            meaning = "in every period, for white signals"
            rows.append(("std", f"{format_upper_bound(self.std)} ({meaning}{note})"))
        if math.isfinite(self.rms) and not mode.online:  # the online filter keeps only `std`
            meaning = "guaranteed" if bank.guaranteed else "published index, not a bound"
            rows.append(("rms", f"{format_upper_bound(self.rms)} ({meaning}{note})"))
        hint = format_option("criterion", "variance")
        return rows or [("bound", f"none for the online filter; design with {hint} for one")]
