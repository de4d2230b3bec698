"""The data of the horizon's LMIs: a plant with unit signals, and a timer for each packet."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from netlmi.bank.grid import list_design_corners, stack_designed_matrices
from netlmi.bank.parts.model import Model
from netlmi.bank.parts.schedule import PacketSchedule
from netlmi.bank.parts.scheduling import Scheduling
from netlmi.core.arrays import Bools, Floats, Ints
from netlmi.kalman.riccati import RiccatiMap
from netlmi.model.units import compute_natural_units

# The minimum design noise of a sensor, relative to the drift of its reading between samples.
_MIN_RELATIVE_NOISE = 1e-4


@dataclass(frozen=True, eq=False)
class TimedPacket:
    """A packet whose timestamps are at most `limit` periods apart."""

    index: int  # in `Schedule.packet`
    sensors: Ints
    H: Floats  # the sensors' rows at each grid point, each divided by its `noise`
    noise: Floats  # the design RMS of each sensor; never 0
    limit: int
    delay: int  # the maximum delay

    def limit_signal_to_noise(self, ratio: float, covariance: Floats) -> Self:
        """Raise each noise variance to at least the reading's under `covariance` / `ratio`."""
        factor = np.sqrt(np.maximum(np.vecdot(self.H @ covariance, self.H).max(axis=0) / ratio, 1))
        return replace(self, H=self.H / factor[:, None], noise=self.noise * factor)


@dataclass(frozen=True, eq=False)
class HorizonProblem:
    """e⁺ = A e + B w, where each channel of w has the RMS 1. The packets ascend by their delay.

    A, B, Cy and each packet's H have a leading axis over the grid points in the design range. A
    time-invariant plant has one grid point. A *frozen* problem is one point, without that axis.
    """

    A: Floats
    B: Floats
    Cy: Floats
    packets: tuple[TimedPacket, ...]
    from_model: Floats  # e is this matrix times the error of the model's states
    channels: Bools  # mask of the model's nonzero disturbances, which w contains
    is_scheduled: bool = False
    corners: tuple[int, ...] = (0,)  # the grid points at the corners of the design range
    working_set: tuple[int, ...] = (0,)  # the grid points whose LMIs the solver gets

    @property
    def state_count(self) -> int:
        """n: the size of e."""
        return len(self.from_model)

    @property
    def delay(self) -> int:
        """D: how far the horizon lies in the past."""
        return self.packets[-1].delay

    def freeze_corners(self) -> list[Self]:
        """Return the frozen problem at each corner of the design range."""
        return [
            replace(
                self,
                A=self.A[point],
                B=self.B[point],
                Cy=self.Cy[point],
                packets=tuple(replace(packet, H=packet.H[point]) for packet in self.packets),
            )
            for point in self.corners
        ]

    def change_basis(self, T: Floats) -> Self:
        """Return the problem for the state ẽ, where e = `T` ẽ and `T` is lower triangular."""
        identity = np.eye(len(T))
        # A is often close to I, so transform A − I to avoid cancellation.
        A = identity + solve_triangular(T, (self.A - identity) @ T, lower=True)
        return replace(
            self,
            A=A,
            B=solve_triangular(T, self.B, lower=True),
            Cy=self.Cy @ T,
            packets=tuple(replace(packet, H=packet.H @ T) for packet in self.packets),
            from_model=solve_triangular(T, self.from_model, lower=True),
        )


def build_horizon_problem(
    model: Model, schedule: PacketSchedule, limits: Ints, scheduling: Scheduling | None
) -> HorizonProblem:
    """Build the problem for an observable `model` in natural units.

    `limits` is indexed by packet. The matrices of `scheduling` replace those of `model`.
    """
    A, B, C, Cy = stack_designed_matrices(model, scheduling)
    corners = tuple(list_design_corners(scheduling))
    B = B * model.disturbance_rms
    channels = B.any(axis=(0, 1))
    A_max, B_max, C_max = (np.abs(matrices).max(axis=0) for matrices in (A, B, C))
    state_unit, sensor_unit = compute_natural_units(A_max, B_max, C_max, model.noise_rms)
    packets = []
    for index in np.flatnonzero(limits).tolist():
        sensors = np.flatnonzero(schedule.packet == index)
        limit = int(limits[index])
        rows = C[:, sensors]
        drift = np.max([_compute_drift(A[k], B[k], rows[k], limit) for k in corners], axis=0)
        noise = np.maximum(model.noise_rms[sensors], _MIN_RELATIVE_NOISE * drift)
        noise = np.where(noise > 0, noise, _MIN_RELATIVE_NOISE * sensor_unit[sensors])
        delay = int(schedule.longest[sensors[0]])
        packets.append(TimedPacket(index, sensors, rows / noise[:, None], noise, limit, delay))
    problem = HorizonProblem(
        A=A,
        B=B[:, :, channels],
        Cy=Cy,
        packets=tuple(sorted(packets, key=lambda packet: packet.delay)),
        from_model=np.eye(len(model.A)),
        channels=channels,
        is_scheduled=scheduling is not None,
        corners=corners,
        working_set=corners,
    )
    return problem.change_basis(np.diag(state_unit))


def _compute_drift(A: Floats, B: Floats, rows: Floats, period_count: int) -> Floats:
    """Return the standard deviation that `period_count` periods add to the readings of `rows`."""
    Q = RiccatiMap.from_transition(A, B).repeat(period_count).Q
    return np.asarray(np.sqrt(np.abs(np.vecdot(rows @ Q, rows))))
