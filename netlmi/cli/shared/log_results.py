"""The help layout and the JSON output of `run` and `fit`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, is_dataclass
from typing import TYPE_CHECKING, Any, override

import click

if TYPE_CHECKING:
    from netlmi.fit.result import FitResult
    from netlmi.replay.result import ReplayResult

_LOG_SECTION = "Reading the log"
_RUN_KEYS = (
    *("estimator", "rows", "start", "periods", "healthy_periods", "healthy_at_end", "faults"),
    *("certified", "uncertified_from", "certificate_loss", "certified_periods", "counters"),
    *("sensor_counters", "bounds", "innovations", "advice", "sources", "origin"),
)
_OPTIONAL_RUN_KEYS = ("error_bound", "error")
_FIT_KEYS = (
    *("cover", "margin", "covered", "invalid", "changes", "clocks", "dead_times", "noise", "tail"),
    *("innovations", "far_from_white", "advice", "halves", "links", "sources", "origin"),
)


class SectionedCommand(click.Command):
    """A command whose help lists the options in titled sections, and ends with an example."""

    def __init__(
        self, *args: Any, sections: Mapping[str, Sequence[str]], example: str, **kwargs: Any
    ) -> None:
        """Take the parameter names of each title in `sections`. All others are log options."""
        super().__init__(*args, **kwargs)
        self._sections = sections
        self._example = example

    @override
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        titles = {name: title for title, names in self._sections.items() for name in names}
        records: dict[str, list[tuple[str, str]]] = {
            title: [] for title in (*self._sections, _LOG_SECTION, "Help")
        }
        for parameter in self.get_params(ctx):
            default_title = _LOG_SECTION if parameter in self.params else "Help"
            if record := parameter.get_help_record(ctx):
                records[titles.get(parameter.name or "", default_title)].append(record)
        for title, section_records in records.items():
            with formatter.section(title):
                formatter.write_dl(section_records)

    @override
    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Example"):
            formatter.write(f"  {self._example}\n")


def build_run_json(result: ReplayResult) -> dict[str, Any]:
    """Return the output of `run --json` for `result`."""
    keys = [*_RUN_KEYS, *(key for key in _OPTIONAL_RUN_KEYS if getattr(result, key))]
    return {key: _to_json(getattr(result, key)) for key in keys}


def build_fit_json(result: FitResult) -> dict[str, Any]:
    """Return the output of `fit --json` for `result`."""
    return {"spec": str(result.output)} | {key: _to_json(getattr(result, key)) for key in _FIT_KEYS}


def _to_json(value: Any) -> Any:
    """Convert dataclasses to dicts, and non-finite numbers, which JSON lacks, to None."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if isinstance(value, dict):
        return {key: _to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
