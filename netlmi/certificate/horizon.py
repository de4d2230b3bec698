"""The LMIs of a horizon bank, rebuilt from its numbers. docs/proofs.md derives them.

Each LMI requires a matrix to be positive definite. Between two knots that matrix is linear in the
timer, so it is sufficient to test both ends of each interval. For a scheduled plant, an LMI that
contains the plant's matrices is tested at every grid point in the design range.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.grid import stack_designed_matrices
from netlmi.bank.parts.horizon import GridProof, Horizon
from netlmi.certificate.enclosure import Enclosure
from netlmi.certificate.rounding import EPSILON, compute_inverse_roots, compute_rounding_allowance
from netlmi.core.arrays import Floats, Ints
from netlmi.errors import VerificationError
from netlmi.model.observability.unobservable import build_observable_model

# A description, and the matrix that must be positive definite.
type Condition = tuple[str, Enclosure]


def compute_horizon_ratios(bank: Bank) -> list[tuple[float, str]]:
    """Return the rounding ratio and the description of each LMI of `bank`, at its worst grid point.

    An LMI holds if its ratio is below 1.
    """
    results = []
    with np.errstate(all="ignore"):  # A matrix that overflows fails the definiteness test.
        for name, matrix in _iter_conditions(_Proof.from_bank(bank)):
            ratios = matrix.compute_rounding_ratios()
            point = int(ratios.argmax())
            location = _format_grid_point(bank, point) if len(ratios) > 1 else ""
            results.append((float(ratios[point]), name + location))
    return results


def _format_grid_point(bank: Bank, point: int) -> str:
    """Describe the grid point with the index `point` among those in the design range."""
    assert bank.scheduling is not None
    values = bank.scheduling.points[bank.scheduling.is_designed][point]
    pairs = zip(bank.scheduling.names, values, strict=True)
    return ", where " + " and ".join(f"{name} = {value:.6g}" for name, value in pairs)


def _iter_conditions(proof: _Proof) -> Iterator[Condition]:
    """Yield every LMI of `proof`."""
    for packet in proof.packets:
        yield from _iter_period_conditions(proof, packet)
        yield from _iter_sample_conditions(proof, packet)
        yield from _iter_floor_conditions(proof, packet)
    yield "the sum of the floors", proof.sum_floors(proof.packets)
    if proof.grid is not None:
        yield from _iter_prior_floor_conditions(proof, proof.grid)
    if proof.is_variance_proof:
        yield (
            "the sum of the slacks",
            proof.sum_slacks(proof.packets) + proof.build_disturbance_form(1.0),
        )
        yield from _iter_age_conditions(proof)
    elif proof.grid is not None:
        yield from _iter_lag_conditions(proof, proof.grid)
    else:
        yield from _iter_output_conditions(proof)


def compute_proved_horizon_std(bank: Bank) -> tuple[float, Floats]:
    """Compute the standard deviations that G(0)⁻¹ of `bank` bounds: total, and by output.

    Each variance is convex in Cy, so its maximum is at a grid point.
    """
    proof = _Proof.from_bank(bank)
    G = proof.get_information(0)
    slack = G.compute_rounding_ratios()[0]
    if slack < 1:
        slack += compute_rounding_allowance(G.value[None])[0]
    if not slack < 1:
        raise VerificationError("the information at the age 0 is not positive definite")
    factor = compute_inverse_roots(G.value[None])[0]
    deviations = np.linalg.norm(proof.Cy @ factor, axis=2)
    # Cy @ factor may cancel, so its rounding follows the magnitude of the terms.
    terms = np.linalg.norm(np.abs(proof.Cy) @ np.abs(factor), axis=2)
    variances = (deviations + 4 * len(factor) * EPSILON * terms) ** 2 / (1 - slack)
    return float(np.sqrt(variances.sum(axis=1).max())), np.sqrt(variances.max(axis=0))


@dataclass(frozen=True, eq=False)
class _Proof:
    """A bank's observable part. Quadratic forms are in (e, w), where w is the non-zero channels.

    A, B, C and Cy have a leading axis over the grid points in the design range.
    """

    bank: Bank
    horizon: Horizon
    grid: GridProof | None
    A: Floats
    B: Floats  # Scaled for disturbances with an RMS of 1.
    C: Floats
    Cy: Floats
    channels: Ints
    packets: list[int]  # The indices of the packets that have a timer.

    @staticmethod
    def from_bank(bank: Bank) -> _Proof:
        if not bank.certificate.traits.minimises_std:
            bank = replace(bank, model=bank.robust_model, tolerances=None)
        horizon = bank.horizon_design.horizon
        model = build_observable_model(bank.model, bank.quotient)
        A, B, C, Cy = stack_designed_matrices(model, bank.scheduling)
        channels = np.flatnonzero((model.disturbance_rms > 0) & B.any(axis=(0, 1)))
        return _Proof(
            bank=bank,
            horizon=horizon,
            grid=bank.grid_proof,
            A=A,
            B=(B * model.disturbance_rms)[:, :, channels],
            C=C,
            Cy=Cy,
            channels=channels,
            packets=np.flatnonzero(horizon.limit).tolist(),
        )

    @property
    def is_variance_proof(self) -> bool:
        return self.bank.certificate.traits.minimises_std

    @property
    def state_count(self) -> int:
        return int(self.A.shape[1])

    def format_packet(self, packet: int) -> str:
        sensors = np.flatnonzero(self.bank.schedule.packet == packet)
        return " + ".join(self.bank.model.sensors[k] for k in sensors)

    def get_max_delay(self, packet: int) -> int:
        schedule = self.bank.schedule
        return int(schedule.longest[schedule.packet == packet].max())

    def list_knots(self, packet: int) -> list[tuple[int, Enclosure]]:
        """Return the timer value and P_i at each knot of `packet`."""
        knot_indices = np.flatnonzero(self.horizon.owner == packet)
        return [
            (int(self.horizon.knots[k]), Enclosure.from_exact(self.horizon.P[k]))
            for k in knot_indices
        ]

    def sum_floors(self, packets: list[int]) -> Enclosure:
        """Return Σ Q_i over `packets`."""
        return _sum_matrices(self.horizon.floor[packets])

    def sum_slacks(self, packets: list[int]) -> Enclosure:
        """Return Σ S_i over `packets`."""
        rows = np.concatenate([np.arange(self.state_count), self.state_count + self.channels])
        return _sum_matrices(self.horizon.slack[packets][:, rows][:, :, rows])

    def sum_floors_at_delay(self, age: int) -> Enclosure:
        return self.sum_floors([i for i in self.packets if self.get_max_delay(i) == age])

    def get_information(self, age: int) -> Enclosure:
        """Return G at `age`, a knot or the horizon, including the floors that are added there."""
        if age == self.horizon.delay:
            return self.sum_floors_at_delay(age)
        if age not in self.horizon.ages:
            raise VerificationError(f"horizon/ages has no knot at {age}")
        return Enclosure.from_exact(self.horizon.G[self.horizon.ages == age][0])

    def build_disturbance_form(self, gamma: Floats | float) -> Enclosure:
        """Return the quadratic form Σ γ w², where γ is `gamma`."""
        weights = np.concatenate([np.zeros(self.state_count), gamma * np.ones(len(self.channels))])
        return Enclosure.from_rounded(np.diag(weights))

    def scale_multipliers(self, gamma: Floats) -> Floats:
        """Select `gamma` for the non-zero channels, and scale it to an RMS of 1."""
        return (gamma * self.bank.model.disturbance_rms**2)[self.channels]

    def iter_decreases(self, first: Enclosure, last: Enclosure, length: int) -> Iterator[Enclosure]:
        """Yield the decrease of e'Xe in the first and the last of `length` periods.

        X varies linearly from `first` to `last`. With e⁺ = e + d and X⁺ = X + slope, the decrease
        is −e' slope e − 2 d'X⁺e − d'X⁺d. No large terms cancel in it, however short the period is.
        """
        n, q = self.B.shape[1:]
        e = Enclosure.from_exact(np.eye(n, n + q))
        d = Enclosure.from_rounded(np.concatenate([self.A - np.eye(n), self.B], axis=2))
        slope = (last - first) * (1 / length)
        for X_next in (first + slope, last):
            cross_term = d.T @ X_next @ e
            yield (e.T @ slope @ e + cross_term + cross_term.T + d.T @ X_next @ d) * -1


def _sum_matrices(matrices: Floats) -> Enclosure:
    zero = Enclosure.from_exact(np.zeros(matrices.shape[1:]))
    return sum(map(Enclosure.from_exact, matrices), zero)


def _iter_period_conditions(proof: _Proof, packet: int) -> Iterator[Condition]:
    """Yield the LMIs by which a period decreases e' P_i e of `packet` by more than S_i."""
    slack = proof.sum_slacks([packet])
    for (start, first), (end, last) in pairwise(proof.list_knots(packet)):
        decreases = proof.iter_decreases(first, last, end - start)
        for timer, decrease in zip((start, end - 1), decreases, strict=True):
            yield (
                f"a period with the timer of {proof.format_packet(packet)} at {timer}",
                decrease - slack,
            )


def _iter_sample_conditions(proof: _Proof, packet: int) -> Iterator[Condition]:
    """Yield the LMIs by which a sample of `packet` increases P_i by less than H'GH.

    A scheduled plant uses H'GH − (H − J)'G(H − J), a lower bound on H'GH that is affine in H.
    """
    sensors = proof.bank.schedule.packet == packet
    H = Enclosure.from_exact(proof.C[:, sensors])
    G = Enclosure.from_exact(np.diag(proof.horizon.gamma[sensors]))
    # With the timer at 0, a sample leaves P_i unchanged, so that knot needs no LMI.
    (_, P_after), *later_knots = proof.list_knots(packet)
    knot_indices = np.flatnonzero(proof.horizon.owner == packet)[1:]
    for knot_index, (timer, P_before) in zip(knot_indices, later_knots, strict=True):
        information = H.T @ G @ H
        if proof.grid is not None:
            deviation = H - Enclosure.from_exact(proof.grid.tangent_rows[knot_index, sensors])
            information -= deviation.T @ G @ deviation
        added_information = information if proof.is_variance_proof else information * timer
        yield (
            f"a sample of {proof.format_packet(packet)} with its timer at {timer}",
            P_before - P_after + added_information,
        )


def _iter_floor_conditions(proof: _Proof, packet: int) -> Iterator[Condition]:
    """Yield the LMIs P_i ≻ Q_i of `packet`.

    For the Kalman filter they need to hold only after a period's samples are applied.
    """
    knots = proof.list_knots(packet)
    if proof.is_variance_proof:
        (start, first), (limit, last) = knots[-2:]
        length = limit - start
        knots[-1] = limit - 1, first * (1 / length) + last * ((length - 1) / length)
    floor = proof.sum_floors([packet])
    for timer, P in knots:
        yield f"the floor of {proof.format_packet(packet)} with its timer at {timer}", P - floor


def _iter_prior_floor_conditions(proof: _Proof, grid: GridProof) -> Iterator[Condition]:
    """Yield the LMIs by which P(τ) ≻ 0 before a period's samples too.

    The sum of a period's LMIs is then concave in [A B], so it holds between the grid points.
    """
    for packet in proof.packets:
        name = proof.format_packet(packet)
        floor = Enclosure.from_exact(grid.prior_floor[packet])
        for timer, P in proof.list_knots(packet):
            yield f"the prior floor of {name} with its timer at {timer}", P - floor
    yield "the sum of the prior floors", _sum_matrices(grid.prior_floor[proof.packets])


def _iter_age_conditions(proof: _Proof) -> Iterator[Condition]:
    """Yield the LMIs of G for the periods from the horizon to the present.

    Each period uses the slacks of the packets whose maximum delay is below its age.
    """
    horizon = proof.horizon
    delays = {packet: proof.get_max_delay(packet) for packet in proof.packets}
    ages = sorted({0, *horizon.ages.tolist(), *delays.values()}, reverse=True)
    for older, newer in pairwise(ages):
        timed_packets = [packet for packet, delay in delays.items() if delay < older]
        supply = proof.sum_slacks(timed_packets) + proof.build_disturbance_form(1.0)
        last = proof.get_information(newer) - proof.sum_floors_at_delay(newer)
        first = proof.get_information(older)
        if proof.grid is not None:  # as in `_iter_prior_floor_conditions`
            floors = _sum_matrices(proof.grid.prior_floor[timed_packets])
            yield f"the information after the age {older}", first + floors
            yield f"the information before the age {newer}", last + floors
        decreases = proof.iter_decreases(first, last, older - newer)
        for age, decrease in zip((older, newer + 1), decreases, strict=True):
            yield f"the period from the age {age} to {age - 1}", decrease + supply


def _iter_lag_conditions(proof: _Proof, grid: GridProof) -> Iterator[Condition]:
    """Yield the LMIs that bound the output error of a scheduled plant, through R(0) … R(D).

    Each R(a) is positive definite by induction on a, so each LMI is concave in [A B].
    """
    certificate = proof.bank.certificate
    R = list(map(Enclosure.from_exact, grid.R))
    Cy = Enclosure.from_exact(proof.Cy)
    yield "the output error at the age 0", R[0] - Cy.T @ Cy
    total = proof.build_disturbance_form(0.0)
    for k, (newer, older) in enumerate(pairwise(grid.ages.tolist())):
        newest, oldest = (
            proof.build_disturbance_form(proof.scale_multipliers(gamma))
            for gamma in grid.lag_gamma[k]
        )
        total += (newest + oldest) * ((older - newer) / 2)
        first, last = proof.iter_decreases(R[k + 1], R[k], older - newer)
        yield f"the period from the age {older} to {older - 1}", first + oldest
        yield f"the period from the age {newer + 1} to {newer}", last + newest
    n, q = proof.B.shape[1:]
    e, w = map(Enclosure.from_exact, np.split(np.eye(n + q), [n]))
    if q and proof.horizon.delay:
        available = proof.build_disturbance_form(proof.scale_multipliers(certificate.gamma_old))
        yield "the disturbances since the horizon", w @ (available - total) @ w.T
    supply = proof.build_disturbance_form(proof.scale_multipliers(certificate.gamma_w))
    yield "the sum of the slacks", proof.sum_slacks(proof.packets) + supply - e.T @ R[-1] @ e


def _iter_output_conditions(proof: _Proof) -> Iterator[Condition]:
    """Yield the LMIs that bound the output error of a time-invariant plant.

    In the first, the slacks dominate the output error due to the error at the horizon, weighted by
    W. In the second, W and the multipliers cover the disturbances since the horizon.
    """
    n, q = proof.B.shape[1:]
    certificate = proof.bank.certificate
    E, responses, relative_error = _compute_prediction_responses(proof)
    output_map = E @ Enclosure.from_exact(np.eye(n, n + q))
    W = proof.horizon.output_weight
    supply = proof.build_disturbance_form(proof.scale_multipliers(certificate.gamma_w))
    supply -= output_map.T @ Enclosure.from_exact(W) @ output_map
    yield "the sum of the slacks", proof.sum_slacks(proof.packets) + supply

    # A channel's multiplier is divided among its lags in proportion to their responses' norms.
    identity = np.eye(len(W))
    disturbance_term = np.zeros_like(W)
    for response, gamma in zip(
        responses, proof.scale_multipliers(certificate.gamma_old), strict=True
    ):
        norms = np.linalg.norm(response, axis=1)
        is_nonzero = norms > 0
        lag_multipliers = gamma * norms[is_nonzero] / norms.sum()
        disturbance_term += (response[is_nonzero].T / lag_multipliers) @ response[is_nonzero]
    remainder = Enclosure.from_rounded(
        identity - disturbance_term, 4 * relative_error * np.trace(disturbance_term) * identity
    )
    yield (
        "the disturbances since the horizon",
        Enclosure(
            np.block([[W, identity], [identity, remainder.value]]),
            np.pad(remainder.radius, (len(W), 0)),
        ),
    )


def _compute_prediction_responses(proof: _Proof) -> tuple[Enclosure, Floats, float]:
    """Return Cy A^D; Cy A^j B for j < D, as (channels, D, outputs); and their relative error.

    That error is an estimate. A bound from the powers of |A| would diverge for an oscillating mode.
    """
    delay = proof.horizon.delay
    (A,), (B,), (rows,) = proof.A, proof.B, proof.Cy
    magnitudes = np.zeros_like(rows)
    responses = np.empty((len(proof.channels), delay, len(rows)))
    for lag in range(delay):
        responses[:, lag] = (rows @ B).T
        magnitudes = np.maximum(magnitudes, np.abs(rows) @ np.abs(A))
        rows = rows @ A
    relative_error = (delay + 1) * len(A) * EPSILON
    return Enclosure(rows, relative_error * magnitudes), responses, relative_error
