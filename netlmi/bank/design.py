"""The two kinds of design that a bank can hold: a graph of scenarios, or a fusion horizon."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from netlmi.bank.parts import BankPart
from netlmi.bank.parts.gains import Gains
from netlmi.bank.parts.horizon import GridProof, Horizon
from netlmi.bank.parts.proofs import (
    Certificate,
    GraphCertificate,
    GraphVariance,
    Settling,
    Trade,
    Variance,
)
from netlmi.bank.parts.schedule import PacketSchedule, Schedule
from netlmi.core.arrays import Ints

type Design = GraphDesign | HorizonDesign


@dataclass(frozen=True, eq=False, repr=False)
class GraphDesign(BankPart):
    """A stored gain for each scenario, as the structures "backcast" and "delay-line" have.

    Attributes
    ----------
    schedule : Schedule
        The designed traffic: the gaps, patterns and delays that the bound holds for.
    gains : Gains
        The gain for each scenario of that traffic.
    certificate : GraphCertificate
        The proof of `rms`.
    variance : GraphVariance or None
        The proof of `std`, if the criterion is "variance".
    settling : Settling or None
        The proof of `settling_periods`, if the design has one.
    trade : Trade or None
        The designs that were tried for `max_rms`.
    """

    schedule: Schedule
    gains: Gains
    certificate: GraphCertificate
    variance: GraphVariance | None = None
    settling: Settling | None = None
    trade: Trade | None = None

    stores_gains: ClassVar[bool] = True
    runs_kalman_filter: ClassVar[bool] = False

    @property
    def stored_gain_count(self) -> int:
        """The number of stored gain matrices."""
        return self.gains.stored

    @property
    def sample_limits(self) -> Ints:
        """For each sensor, the maximum periods between two arrivals; 0 if there is no limit."""
        return self.schedule.max_silence

    @property
    def lyapunov_size(self) -> int:
        """The number of rows of each Lyapunov matrix."""
        return int(self.certificate.P.shape[1])

    def select_states(self, states: Ints) -> GraphDesign:
        """Return the design whose gains have only the rows of `states`."""
        return replace(self, gains=replace(self.gains, values=self.gains.values[:, :, states]))

    def describe_gains(self) -> str:
        """Return the kind and the number of the gains, as text."""
        groups = f" by {', '.join(self.gains.group_by)}" if self.gains.group_by else ""
        return f"{self.gains.kind}{groups}, {self.gains.stored:,} stored"

    def describe_lyapunov(self) -> str:
        """Return the kind and the number of the Lyapunov matrices, as text."""
        if self.schedule.max_silence.any():
            return f"one matrix for each of {len(self.schedule.ages):,} nodes"
        if self.certificate.lyapunov == "polyquadratic":
            class_count = len(self.certificate.P)
            return f"polyquadratic, {class_count} {'classes' if class_count > 1 else 'class'}"
        return self.certificate.lyapunov

    def describe_traffic(self) -> str:
        """Return the traffic that the bounds hold for, as a noun phrase."""
        return "every sequence of the designed scenarios"

    def describe_noise_weight(self) -> str:
        """Return how `rms` weights a sensor's noise samples, as a clause."""
        by_gap = "its samples are weighted by the gap before their update"
        if self.certificate.noise_weight == "gap" or not self.schedule.max_silence.any():
            return by_gap
        if self.schedule.max_silence.all():
            return "each sample is weighted by the time since the previous sample"
        return (
            f"{by_gap} (or, for a sensor with a max_silence, by the time since its previous sample)"
        )

    def summarize(self, sensors: tuple[str, ...]) -> dict[str, Any]:
        """Return the design's keys of the commands' JSON output."""
        return {
            "scenarios": self.schedule.scenarios,
            "nodes": len(self.schedule.ages),
            "horizon": None,
            "gains": self.gains.kind,
            "group_by": list(self.gains.group_by),
            "stored_gains": self.gains.stored,
            "lyapunov": self.certificate.lyapunov,
        }


@dataclass(frozen=True, eq=False, repr=False)
class HorizonDesign(BankPart):
    """A timer for each packet, from which the runtime computes the gains: the structure "horizon".

    Attributes
    ----------
    schedule : PacketSchedule
        The packets, with their delays and silences.
    horizon : Horizon
        The timers and their Lyapunov matrices.
    certificate : Certificate
        `rms` and its multipliers. `rms` is infinite if the criterion is "variance".
    variance : Variance or None
        `std`, if the criterion is "variance".
    grid_proof : GridProof or None
        The rest of the proof, if the plant has scheduling variables.
    """

    schedule: PacketSchedule
    horizon: Horizon
    certificate: Certificate
    variance: Variance | None = None
    grid_proof: GridProof | None = None

    stores_gains: ClassVar[bool] = False
    stored_gain_count: ClassVar[int] = 0

    @property
    def runs_kalman_filter(self) -> bool:
        """Whether the bound is proved for the Kalman filter, and not for the timers' gains."""
        return self.variance is not None

    @property
    def sample_limits(self) -> Ints:
        """For each sensor, the maximum periods between two timestamps; 0 if it has no timer."""
        return self.horizon.limit[self.schedule.packet]

    @property
    def timed_packets(self) -> dict[int, Ints]:
        """The indices of the sensors in each packet that has a timer, by the packet's index."""
        packets = enumerate(self.schedule.packet_sensors)
        return {packet: sensors for packet, sensors in packets if self.horizon.limit[packet]}

    @property
    def lyapunov_size(self) -> int:
        """The number of rows of each Lyapunov matrix."""
        return int(self.horizon.P.shape[1])

    def select_states(self, states: Ints) -> HorizonDesign:
        """Return the design itself, which stores no gains."""
        return self

    def describe_gains(self) -> str:
        """Return the source of the gains, as text."""
        return "the Kalman filter's" if self.runs_kalman_filter else "computed from the timers"

    def describe_lyapunov(self) -> str:
        """Return the number of the timers and of their knots, as text."""
        timer_count = int((self.horizon.limit > 0).sum())
        timers = f"{timer_count} {'timers' if timer_count > 1 else 'timer'}"
        return f"a sum over {timers}, with {len(self.horizon.knots):,} knots"

    def describe_traffic(self) -> str:
        """Return the traffic that the bounds hold for, as a noun phrase."""
        return "all traffic within each packet's delays and its limit between timestamps"

    def describe_noise_weight(self) -> str:
        """Return how `rms` weights a sensor's noise samples, as a clause."""
        return "each sample is weighted by the time since the previous timestamp"

    def summarize(self, sensors: tuple[str, ...]) -> dict[str, Any]:
        """Return the design's keys of the commands' JSON output."""
        limits = [limit or None for limit in self.sample_limits.tolist()]
        return {
            "scenarios": 0,
            "nodes": 0,
            "horizon": {
                "delay": self.horizon.delay,
                "stamp_limits": dict(zip(sensors, limits, strict=True)),
                "knots": len(self.horizon.knots),
            },
            "gains": "scheduled",
            "group_by": [],
            "stored_gains": 0,
            "lyapunov": "polyquadratic",
        }
