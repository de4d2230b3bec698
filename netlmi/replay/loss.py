"""The cause of a lost certificate, and the spec values that would have prevented the loss."""

import math
from dataclasses import dataclass

import numpy as np

from netlmi.core.arrays import Ints
from netlmi.core.option_names import format_command
from netlmi.logs.time.axis import TimeAxis
from netlmi.logs.time.clock import Clock
from netlmi.replay.estimator import EstimatorSetup
from netlmi.replay.loop import BatchEstimates
from netlmi.replay.repeats import LostMessage
from netlmi.replay.scheduling import NO_COVERING_RANGE, SchedulingExtremes
from netlmi.replay.silences import (
    IntervalStatistics,
    SpecChanges,
    TrafficLimits,
    build_spec_changes,
    get_limit_key,
)
from netlmi.spec.errors import format_count
from netlmi.spec.limits import MAX_HORIZON

_LATE, _FUTURE, _NOT_FINITE, _INVALID, _REFUSED = range(5)
_DROP_DESCRIPTIONS = {
    _FUTURE: "had a stamp in the future",
    _NOT_FINITE: "had no value",
    _INVALID: "had an invalid value",
    _REFUSED: "did not pass the gate",
}
_MAX_RECORDED_DROPS = 2000  # samples before the loss, and as many after it


@dataclass(frozen=True)
class CertificateLoss:
    """The first period of a run that was not certified, and its cause.

    Attributes
    ----------
    period : int
        That period, as in the column `period`.
    time : str or None
        Its time on the log's clock; None for a log in periods.
    sensors : tuple of str
        The sensors whose samples were missing.
    key : str or None
        The limit of the spec that the traffic exceeded, such as "sensors.gps.max_silence".
    cause : str
        A description of the cause.
    breaches : int
        The number of gaps or silences in the whole run that exceeded their limit.
    covered_by : list of dict
        Alternatives. Each maps keys of the spec to values that would have covered the whole run.
    """

    period: int
    time: str | None
    sensors: tuple[str, ...]
    key: str | None
    cause: str
    breaches: int
    covered_by: list[SpecChanges]


class LossAnalysis:
    """Measures a run's traffic twice: with the designed delays, and with unlimited delays."""

    def __init__(
        self, setup: EstimatorSetup, clock: Clock, times: TimeAxis, extremes: SchedulingExtremes
    ) -> None:
        """`extremes` must receive each batch before `add` does."""
        self._setup = setup
        self._extremes = extremes
        self._excursion: tuple[str, str] | None = None  # the key and the cause, at the loss
        self._spec = setup.spec
        self._clock = clock
        self._times = times
        self._max_delays = np.array([sensor.delays[-1] for sensor in self._spec.sensors])
        self._max_observed_delays = self._max_delays.copy()
        self._designed_limits = TrafficLimits(self._spec, at_horizon=setup.at_horizon)
        # A horizon bank loses its certificate at the first violation, once the horizon reaches it.
        for intervals in self._designed_limits.limits:
            intervals.keeps_first_violation = setup.at_horizon and not setup.online
        self._extended_limits: TrafficLimits | None = None  # created at the first late sample
        self._dropped = np.zeros((4, 0), dtype=np.int64)  # reasons, sensors, arrivals and delays
        self._lost_at = math.inf
        self._last_step = 0

    def add(self, estimates: BatchEstimates) -> None:
        """Measure the batch in `estimates`."""
        batch = estimates.batch
        self._last_step = batch.periods[-1]
        if self._lost_at == math.inf and not estimates.certified.all():
            self._lost_at = batch.periods[int(estimates.certified.argmin())]
            values = batch.scheduling[estimates.certified.argmin()]
            self._excursion = self._extremes.explain_excursion(values)
        sensors = batch.samples["signal"]
        finite = np.isfinite(batch.samples["value"])
        late = finite & (batch.delay > self._max_delays[sensors])
        if late.any():
            if self._extended_limits is None:
                self._extended_limits = self._designed_limits.copy_with_max_delay(MAX_HORIZON)
            coverable = late & (batch.delay <= MAX_HORIZON)
            np.maximum.at(self._max_observed_delays, sensors[coverable], batch.delay[coverable])
        usable = batch.select(finite & ~estimates.refused)
        for limits in filter(None, (self._designed_limits, self._extended_limits)):
            limits.add(usable, self._lost_at)
        if usable is not batch or late.any() or batch.delay.min(initial=0) < 0 or estimates.invalid:
            self._record_dropped(estimates)

    def build_result(
        self, lost_messages: list[LostMessage], *, overflows: int
    ) -> CertificateLoss | None:
        """Return the loss, or None. `overflows` is the predictor's counter of that name."""
        if self._lost_at == math.inf:
            return None
        lost_at = int(self._lost_at)
        self._designed_limits.close(self._max_delays.tolist(), self._last_step, lost_at)
        if self._extended_limits:
            self._extended_limits.close(
                self._max_observed_delays.tolist(), self._last_step, lost_at
            )
        violated = self._find_violated_limit(lost_at)
        key = None
        sensors: tuple[int, ...] = ()
        covered_by = []
        if silent_sensors := self._find_silent_sensors(violated, lost_messages):
            sensors = silent_sensors
            key = f"sensors.{self._spec.sensors[sensors[0]].name}.heartbeat"
            cause = (
                f"A message of {self._format_names(sensors)} did not arrive within its heartbeat "
                "and its delays, so its silence does not show an unchanged reading."
            )
        elif violated is not None:
            key = self._get_spec_key(violated)
            dropped = self._select_dropped(violated)
            # A gap is attributed to all sensors, unless dropped samples would have ended it.
            missed = set(dropped[1].tolist()) if violated is self._designed_limits.gaps else set()
            sensors = tuple(sorted(missed)) or violated.sensors
            cause = " ".join([self._explain_breach(violated), *self._explain_dropped(dropped)])
            covered_by = self._list_spec_changes(dropped)
        elif self._excursion is not None:
            key, cause = self._excursion
            covered_by = self._list_spec_changes(self._dropped)
        else:
            cause = self._explain_without_breach(overflows)
        breaches = max(intervals.breaches for intervals in self._designed_limits.limits)
        new_ranges = self._extremes.build_spec_changes()
        if new_ranges is None:
            cause += f" {NO_COVERING_RANGE}"
        is_coverable = new_ranges is not None and not lost_messages
        return CertificateLoss(
            period=self._clock.to_period_number(lost_at),
            time=self._times.format_time(self._clock.to_log_time(lost_at))
            if self._clock.has_time_unit
            else None,
            sensors=tuple(self._spec.sensors[i].name for i in sensors),
            key=key,
            cause=cause,
            breaches=breaches if key else 0,
            covered_by=[(new_ranges or {}) | changes for changes in covered_by if is_coverable],
        )

    def _record_dropped(self, estimates: BatchEstimates) -> None:
        batch = estimates.batch
        sensors = batch.samples["signal"]
        reasons = np.select(
            [
                ~np.isfinite(batch.samples["value"]),
                batch.delay < 0,
                batch.delay > self._max_delays[sensors],
                estimates.refused,
            ],
            [_NOT_FINITE, _FUTURE, _LATE, _REFUSED],
            default=-1,
        )
        parts = [self._dropped, np.array([reasons, sensors, batch.t, batch.delay])[:, reasons >= 0]]
        if invalid := estimates.invalid:
            reasons = np.full(len(invalid.t), _INVALID)
            parts.append(np.array([reasons, invalid.samples["signal"], invalid.t, invalid.delay]))
        dropped = np.hstack(parts)
        before = dropped[2] <= self._lost_at
        self._dropped = np.hstack(
            [
                dropped[:, before][:, -_MAX_RECORDED_DROPS:],
                dropped[:, ~before][:, :_MAX_RECORDED_DROPS],
            ]
        )

    def _find_violated_limit(self, lost_at: int) -> IntervalStatistics | None:
        """Return the limit with the earliest deadline among those violated at step `lost_at`.

        With online gains the std decides, and it may exceed its bound after the violation ends.
        """
        violations = {
            intervals: intervals.violation
            for intervals in self._designed_limits.limits
            if intervals.violation
        }
        deadlines = {
            intervals: violation.start + intervals.limit + intervals.lag
            for intervals, violation in violations.items()
            if intervals.keeps_first_violation or violation.stop + intervals.lag >= lost_at
        }
        if deadlines:
            return min(deadlines, key=deadlines.__getitem__)
        if self._setup.online and violations:
            return max(violations, key=lambda intervals: violations[intervals].stop)
        return None

    def _find_silent_sensors(
        self, violated: IntervalStatistics | None, lost_messages: list[LostMessage]
    ) -> tuple[int, ...]:
        """Return the deadband sensors whose missing messages ended the certificate."""
        deadbands = self._setup.deadbands
        if deadbands is None:
            return ()
        sensors = {lost.sensor for lost in lost_messages if lost.step <= self._lost_at}
        if violated is not None and violated is not self._designed_limits.gaps:
            sensors.update(i for i in violated.sensors if deadbands.heartbeat[i])
        return tuple(sorted(sensors))

    def _select_dropped(self, violated: IntervalStatistics) -> Ints:
        """Return the dropped samples that were due while the limit `violated` was exceeded."""
        assert violated.violation is not None
        _, sensors, arrivals, delays = self._dropped
        due = arrivals - np.maximum(delays - self._max_delays[sensors], 0)
        if violated.stamp_lag is not None:
            due = np.where(delays < 0, arrivals, arrivals - delays)
        is_in_violation = (due > violated.violation.start) & (due < violated.violation.stop)
        return self._dropped[:, is_in_violation & np.isin(sensors, violated.sensors)]

    def _get_spec_key(self, violated: IntervalStatistics) -> str:
        is_gap = violated is self._designed_limits.gaps
        return "network.gaps" if is_gap else get_limit_key(self._spec, violated.sensors)

    def _explain_breach(self, violated: IntervalStatistics) -> str:
        assert violated.violation is not None
        subject = self._format_names(violated.sensors)
        if violated is self._designed_limits.gaps and len(self._designed_limits.packets) > 1:
            subject = "any sensor"
        begin = self._clock.to_period_number(violated.violation.start)
        if violated.violation.stop + violated.lag > self._last_step:
            length = f"from period {begin} to the end"
        else:
            length = f"for {format_count(len(violated.violation), 'period')} after period {begin}"
        description = f"Nothing of {subject} could be used"
        if violated.stamp_lag is not None:
            description = f"No usable sample of {subject} was taken"
        limit = format_count(violated.limit, "period")
        return f"{description} {length}, but {self._get_spec_key(violated)} allows {limit}."

    def _explain_dropped(self, dropped: Ints) -> list[str]:
        sentences = []
        for reason in np.unique(dropped[0]).tolist():
            _, sensors, arrivals, delays = dropped[:, dropped[0] == reason]
            count = len(np.unique(arrivals - delays))
            description = _DROP_DESCRIPTIONS.get(reason)
            if description is None:
                k = int((delays - self._max_delays[sensors]).argmax())
                description = (
                    f"came {'up to ' * (count > 1)}{format_count(int(delays[k]), 'period')} late, "
                    f"but its largest delay is {self._max_delays[sensors[k]]}"
                )
            names = self._format_names(tuple(np.unique(sensors).tolist()))
            sentences.append(f"{format_count(count, 'sample')} of {names} {description}.")
        return sentences

    def _explain_without_breach(self, overflows: int) -> str:
        if overflows:
            return "The estimate overflowed. Check the readings, and the plant's model."
        if self._setup.online:
            return (
                "The filter's standard deviations exceeded the bank's std, though no gap or "
                "silence was "
                "too long. Possible causes are a large initial error and a sample's own noise_rms."
            )
        network = self._spec.network
        causes = []
        if network.patterns != "any":
            causes.append("their sensors were in none of network.patterns, which `any` would allow")
        if network.gaps != tuple(range(1, network.gaps[-1] + 1)):
            all_gaps = f"1..{network.gaps[-1]}"
            causes.append(f"their gap was not in network.gaps, which {all_gaps} would allow")
        causes.append("an update then would have left a later max_silence impossible to keep")
        return (
            f"Samples arrived in time, but formed no designed update: {'; or '.join(causes)}. "
            f"{format_command('fit')} writes the traffic of this log."
        )

    def _list_spec_changes(self, dropped: Ints) -> list[SpecChanges]:
        """List longer silence limits, and also longer delays if `dropped` has late samples."""
        longer_limits = build_spec_changes(
            self._spec, self._designed_limits, self._max_delays.tolist()
        )
        if self._extended_limits is None or _LATE not in dropped[0]:
            return [longer_limits]
        longer_delays = build_spec_changes(
            self._spec, self._extended_limits, self._max_observed_delays.tolist()
        )
        if longer_limits.items() <= longer_delays.items():
            return [longer_limits]
        return sorted([longer_delays, longer_limits], key=len)

    def _format_names(self, sensors: tuple[int, ...]) -> str:
        return ", ".join(self._spec.sensors[i].name for i in sensors)
