"""The result of a fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, override

from netlmi.core.summary import Block, Fields, SummaryMixin
from netlmi.diagnostics.consistency import BIASED, NOT_WHITE, SensorConsistency
from netlmi.fit import summary
from netlmi.fit.clocks import ClockOffset
from netlmi.fit.dead_time import DeadTime
from netlmi.fit.estimates import NoiseEstimate
from netlmi.fit.halves import CrossValidation
from netlmi.fit.rewrite import Change
from netlmi.fit.tail import TailCost
from netlmi.fit.traffic.links import LinkStatistics
from netlmi.logs.sources import SignalSource
from netlmi.replay.consistency import iter_consistency_blocks
from netlmi.replay.output.summary import list_source_rows
from netlmi.spec import Spec

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class FitResult(SummaryMixin):
    """The spec that `netlmi.fit_spec` made, and how its values were found.

    From `cover` on, the attributes are the keys of `netlmi fit --json`.

    Attributes
    ----------
    spec : Spec
        The fitted spec, which `netlmi.design` takes.
    text : str
        The user's own text with the new values in it.
    output : Path or None
        The file to which `text` was written, if any.
    cover : float
        The requested fraction of the traffic.
    margin : float
        The fraction by which the fitted values were widened.
    covered : dict of str to float
        The fractions of the "samples" and of the "gaps" that the spec allows.
    invalid : dict of str to int
        For each sensor that had any, the samples that its `valid` and `max_repeats` dropped.
    links : dict of str to LinkStatistics
        The measured losses of each sensor that has a rate and no deadband.
    changes : list of Change
        The keys that changed.
    clocks : list of ClockOffset
        The clock offsets, if they were fitted.
    dead_times : list of DeadTime
        The known inputs that seem to act at another time than the spec said.
    noise : list of NoiseEstimate
        The RMS values, if they were fitted.
    tail : list of TailCost
        The bound for each coverage level. The list is empty if the traffic has no long tail.
    innovations : dict of str to SensorConsistency
        The consistency test of each sensor, with the fitted values and no margin.
    advice : dict of str to str
        A hint for each finding of that test, or for a "wrong unit".
    halves : CrossValidation or None
        The cross-validation on the two halves of the log; None if the log is too short.
    sources : dict of str to SignalSource
        The columns that gave each sensor's and known input's values and stamps.
    origin : (float, float, float) or None
        The latitude, longitude and altitude from which east, north and up count, if any do.
    """

    spec: Spec
    text: str
    output: Path | None
    cover: float
    margin: float
    covered: dict[str, float]
    invalid: dict[str, int]
    links: dict[str, LinkStatistics]
    changes: list[Change]
    clocks: list[ClockOffset]
    dead_times: list[DeadTime]
    noise: list[NoiseEstimate]
    tail: list[TailCost]
    innovations: dict[str, SensorConsistency]
    advice: dict[str, str]
    halves: CrossValidation | None
    sources: dict[str, SignalSource]
    origin: tuple[float, float, float] | None

    @property
    def far_from_white(self) -> list[str]:
        """The sensors with biased or coloured errors, which require the criterion guaranteed."""
        return list_coloured_sensors(self.innovations, self.noise)

    def to_frame(self) -> pd.DataFrame:
        """Return the changes to the spec as a table.

        Returns
        -------
        pandas.DataFrame
            The columns `old` and `new`, as text, indexed by the spec's `key`.
        """
        import pandas as pd

        rows = [(change.key, change.old, change.new) for change in self.changes]
        return pd.DataFrame(rows, columns=["key", "old", "new"]).set_index("key")

    @override
    def _iter_summary_blocks(self) -> Iterator[Block]:
        yield summary.describe_changes(self.changes, self.output)
        yield summary.describe_coverage(self.covered, self.invalid)
        yield Fields(list_source_rows(self.sources, self.origin))
        if any(link.loss_probability for link in self.links.values()):
            yield summary.describe_links(self.links)
        if self.clocks:
            yield summary.describe_clocks(self.clocks, self.dead_times)
        if self.noise:
            yield from summary.iter_noise_blocks(self.noise, self.spec, self.margin)
        caveats = dict.fromkeys(self.far_from_white, "a slow error, which the reference shows")
        yield from iter_consistency_blocks(self.innovations, self.advice, caveats)
        if self.noise:
            yield summary.recommend_criterion(self.innovations, self.far_from_white)
        if self.halves:
            yield from summary.iter_cross_validation_blocks(self.halves, self.margin)
        if self.tail:
            yield from summary.iter_tail_blocks(self.tail, self.spec)


def list_coloured_sensors(
    innovations: dict[str, SensorConsistency], noise: list[NoiseEstimate]
) -> list[str]:
    """List the sensors whose `innovations` or reference residuals are biased or coloured."""
    coloured_residuals = {estimate.name for estimate in noise if estimate.coloured}
    return [
        sensor
        for sensor, consistency in innovations.items()
        if f"sensors.{sensor}.noise_rms" in coloured_residuals
        or NOT_WHITE in consistency.findings
        or BIASED in consistency.findings
    ]
