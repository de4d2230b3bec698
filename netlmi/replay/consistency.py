"""The consistency test during a replay, and its section of a summary."""

from collections.abc import Iterator

from netlmi.core.summary import Block, Paragraph
from netlmi.diagnostics.consistency import SensorConsistency, check_consistency, diagnose_unit
from netlmi.diagnostics.innovations import build_filter_problem
from netlmi.logs.inputs import compute_initial_inputs
from netlmi.logs.log import Log
from netlmi.logs.rows import LOOKAHEAD_ROWS
from netlmi.logs.time.clock import Clock
from netlmi.replay.estimator import EstimatorSetup
from netlmi.replay.frozen import format_frozen_reading
from netlmi.replay.hints import HintContext, build_finding_hints
from netlmi.replay.loop import BatchEstimates
from netlmi.replay.output.summary import Section
from netlmi.replay.segments import CONSISTENCY_BUDGET, SegmentCollector, compute_max_sample_spacing

__all__ = ["ConsistencyTest", "SensorConsistency", "iter_consistency_blocks"]


class ConsistencyTest:
    """Collects segments during a replay, and tests them at its end if the estimator uses stamps."""

    def __init__(self, setup: EstimatorSetup, log: Log, clock: Clock, skip: int) -> None:
        self._setup = setup
        self._clock = clock
        self._collector = None
        if setup.max_delays is not None:
            spacing = compute_max_sample_spacing(
                log.peek_rows(LOOKAHEAD_ROWS), clock, len(setup.plant.sensors)
            )
            self._collector = SegmentCollector(
                setup.plant,
                setup.frame,
                setup.table,
                CONSISTENCY_BUDGET,
                max_delays=setup.max_delays,
                sample_spacing=spacing,
                skip=skip,
                earlier_inputs=compute_initial_inputs(log, clock, setup.frame),
            )

    def add(self, estimates: BatchEstimates) -> None:
        """Collect the samples of the batch in `estimates`."""
        if self._collector is not None:
            self._collector.add(estimates.batch, estimates.refused)

    def build_result(
        self, context: HintContext
    ) -> tuple[dict[str, SensorConsistency], dict[str, str]]:
        """Return each sensor's result, and the hint for each finding in `context`."""
        if self._collector is None:
            return {}, {}
        setup = self._setup
        problem = build_filter_problem(
            setup.spec, setup.plant, setup.frame, setup.table, self._collector.build_segments()
        )
        results = check_consistency(problem, setup.frame.offset, self._clock.to_period_number(0))
        wrong_unit = diagnose_unit(problem, setup.frame.offset, results)
        return results, build_finding_hints(results, wrong_unit, context)


def iter_consistency_blocks(
    results: dict[str, SensorConsistency], hints: dict[str, str], caveats: dict[str, str]
) -> Iterator[Block]:
    """Yield a row for each sensor in `results`, the frozen readings, and the `hints`.

    A sensor without findings is described by its entry in `caveats`, if it has one.
    """
    if any(result.ratio is not None for result in results.values()):
        yield Section(
            [
                (name, _describe_result(result, caveats.get(name)))
                for name, result in results.items()
            ],
            "Innovations, in standard deviations of a Kalman filter with the spec's RMS values:",
        )
    for name, result in results.items():
        if result.frozen:
            yield Paragraph(format_frozen_reading(name, result.frozen))
    for finding, hint in hints.items():
        yield Paragraph(f"{finding.capitalize()}: {hint}")


def _describe_result(result: SensorConsistency, caveat: str | None) -> str:
    if result.ratio is None:
        return "too few samples"
    findings = ", ".join(result.findings) or caveat or "consistent"
    return (
        f"{findings} (RMS {result.ratio:.3g}, mean {result.mean:+.2f}, "
        f"autocorrelation {result.correlation:+.2f}, {result.samples:,} samples)"
    )
