"""The plant as an estimator runs it, and the dynamics of the estimation error.

With e = z − ẑ, and each signal scaled to an RMS of 1::

    prediction:  e ← A e + B w
    correction:  e ← e − L (H e + noise_rms · v)

Unobservable modes that do not decay are projected out of e.
"""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.design import HorizonDesign
from netlmi.bank.parts.frame import Frame
from netlmi.core.arrays import Bools, Floats, Ints
from netlmi.kalman import NOISE_FLOOR, TINY, SpanCache

ROUNDING = 2e-15  # the fraction of a reading that may be rounding error
_UNOBSERVED = 1e-12  # the fraction of a reading's terms that remains of a mode it does not observe


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimatorModel:
    """The matrices over the N entries of an estimate: n named states, and any delay line."""

    A: Floats  # (N, N)
    Bu: Floats  # (N, inputs); two columns for each known input if a dead time has a fraction
    Bw: Floats  # (N, white channels), times their RMS
    Cy: Floats  # (outputs, N)
    rows: Floats  # (sensors, depth, N): H for each delay; the depth is 1 for a buffered estimator
    state_count: int
    noise_rms: Floats  # (sensors,)
    max_delays: tuple[int, ...]
    frame: Frame
    state_scales: Floats  # (n,): the order of magnitude of each state's error
    is_continuous: bool = False  # whether the plant moves between two periods
    is_diffusion: bool = False  # whether w is white in continuous time
    # The tolerances' terms are not white, so they count in the error bound but not in a covariance.
    tolerance_channels: Floats  # (N, channels)
    tolerance_noise: Floats  # (sensors,)
    tolerance_output: Floats  # (outputs,)
    projection: Floats  # (N, N): from an error of the estimate to e
    to_user: Floats | None = None  # (n, n): to the user's coordinates, unless they are the same
    epsilon: float = float(np.finfo(float).eps)  # of the arithmetic

    @cached_property
    def is_tracked(self) -> Bools:
        """Whether each entry of e can be nonzero."""
        return np.asarray(self.projection.any(axis=1))

    @cached_property
    def error_A(self) -> Floats:
        """The transition of e."""
        return np.ascontiguousarray(self.projection @ self.A * self.is_tracked)

    @cached_property
    def error_B(self) -> Floats:
        """The disturbance matrix of e: the white channels, and then those of the tolerances."""
        return self.projection @ np.hstack([self.Bw, self.tolerance_channels])

    @cached_property
    def error_spans(self) -> SpanCache:
        """The transitions of e over several periods, with the white channels."""
        return SpanCache(self.error_A, self.error_B[:, : self.Bw.shape[1]])

    @cached_property
    def row_depths(self) -> list[int]:
        """Each sensor's largest delay that has an entry in `rows`."""
        return [min(delay, self.rows.shape[1] - 1) for delay in self.max_delays]

    @cached_property
    def has_tolerances(self) -> bool:
        """Whether a tolerance adds a disturbance or a noise."""
        return bool(self.tolerance_channels.size or self.tolerance_noise.any())

    @cached_property
    def rounding(self) -> float:
        """`ROUNDING` for this precision."""
        return ROUNDING * self.epsilon / float(np.finfo(float).eps)

    @property
    def noise_floor(self) -> float:
        """`NOISE_FLOOR` for this precision."""
        return float(NOISE_FLOOR * np.sqrt(self.epsilon / np.finfo(float).eps))

    @property
    def regularisation(self) -> float:
        """The fraction by which each variance is raised before a covariance is inverted."""
        return 4 * len(self.A) * self.epsilon

    @cached_property
    def min_noise_variances(self) -> Floats:
        """The variance below which no sample of each sensor is trusted."""
        n = self.state_count
        variances = self.state_scales**2 + np.vecdot(self.Bw[:n], self.Bw[:n])
        return self.rows[:, 0, :n] ** 2 @ variances * self.noise_floor**2 + TINY

    def convert_from_user(self, columns: Floats) -> Floats:
        """Convert a state, or columns of states, from the user's coordinates."""
        if self.to_user is None:
            return columns
        return np.asarray(2 * columns - self.to_user @ columns)  # to_user − I is nilpotent

    @classmethod
    def from_matrices(cls, *, A: Floats, C: Floats, Cy: Floats, **fields: Any) -> Self:
        """Build the model of a buffered estimator, with no tolerances and no projection."""
        return cls(
            A=np.ascontiguousarray(A),
            Cy=np.ascontiguousarray(Cy),
            rows=np.ascontiguousarray(C[:, None]),
            state_count=len(A),
            tolerance_channels=np.zeros((len(A), 0)),
            tolerance_noise=np.zeros(len(C)),
            tolerance_output=np.zeros(len(Cy)),
            projection=np.eye(len(A)),
            **fields,
        )


def parse_stored_spec(bank: Bank) -> dict[str, Any]:
    """Return the spec that `bank` stores, as JSON data."""
    return json.loads(bank.spec)


def get_observed_indices(bank: Bank) -> Ints:
    """Return the entries of z that the certificate's matrices describe."""
    unobservable = bank.quotient.left if bank.quotient else np.zeros(0, dtype=np.int64)
    return np.delete(np.arange(len(bank.model.A)), unobservable)


def find_unused_sensors(bank: Bank) -> Bools:
    """Find the sensors that observe a mode which the design projects out. Their gains are zero."""
    if bank.quotient is None:
        return np.zeros(len(bank.model.sensors), dtype=bool)
    modes = bank.quotient.modes
    C = bank.model.rows[:, 0, : len(modes)]
    return np.asarray((np.abs(C @ modes) > _UNOBSERVED * (np.abs(C) @ np.abs(modes))).any(axis=1))


def compute_inverse_roots(bank: Bank, matrices: Floats) -> Floats:
    """Return F with F F' = P⁻¹ for each Lyapunov matrix P, with a row for every entry of z."""
    roots = np.zeros((len(matrices), len(bank.model.A), matrices.shape[1]))
    roots[:, get_observed_indices(bank)] = np.linalg.inv(np.linalg.cholesky(matrices).mT)
    return roots


def select_lyapunov_matrix(bank: Bank) -> Floats:
    """Return one of the certificate's matrices, scaled so that a typical error has the norm 1."""
    design = bank.design
    if isinstance(design, HorizonDesign):
        P = design.horizon.lyapunov(design.horizon.limit // 2)
    else:
        P = (design.variance or design.certificate).P[0]
    return P if bank.variance else P / (bank.rms or 1) ** 2


def estimate_error_scales(bank: Bank) -> Floats:
    """Return the typical error of each entry of z; 0 for an entry that is projected out."""
    root = compute_inverse_roots(bank, select_lyapunov_matrix(bank)[None])[0]
    return np.asarray(np.linalg.norm(root, axis=1))


def build_fixed_gain_model(bank: Bank) -> EstimatorModel:
    """Build the model in the bank's own layout, for its stored or timer gains."""
    model = bank.model
    size, n = len(model.A), len(model.states)
    frame = bank.frame or Frame.neutral(model)
    plant = parse_stored_spec(bank).get("plant", {})
    Bu = model.Bu
    if frame.late_Bu.any():
        late_Bu = np.pad(frame.late_Bu, ((0, size - n), (0, 0)))
        Bu = np.hstack([Bu - late_Bu, late_Bu])
    robust = bank.robust_model
    B = robust.Bw * robust.disturbance_rms
    white, tolerance = np.split(B, [model.Bw.shape[1]], axis=1)
    projection = np.eye(size)
    if bank.quotient:
        projection[:n, bank.quotient.left] -= bank.quotient.modes
    projection[np.nonzero(model.rows[find_unused_sensors(bank)][..., n:])[2] + n] = 0
    return EstimatorModel(
        A=np.ascontiguousarray(model.A),
        Bu=np.ascontiguousarray(Bu),
        Bw=white[:, white.any(axis=0)],
        Cy=np.ascontiguousarray(model.Cy),
        rows=np.ascontiguousarray(model.rows),
        state_count=n,
        noise_rms=model.noise_rms,
        max_delays=tuple(bank.schedule.longest.tolist()),
        frame=frame,
        state_scales=estimate_error_scales(bank)[:n],
        is_continuous=bool(plant.get("continuous")),
        is_diffusion=plant.get("Qc") is not None,
        tolerance_channels=tolerance[:, tolerance.any(axis=0)],
        tolerance_noise=bank.tolerances.noise if bank.tolerances else np.zeros(len(model.sensors)),
        tolerance_output=bank.tolerances.output if bank.tolerances else np.zeros(len(model.Cy)),
        projection=projection,
    )


def build_kalman_model(bank: Bank) -> EstimatorModel:
    """Build the model of the named states, in coordinates that separate the unobservable modes.

    The variance of such a mode grows without limit. In the user's coordinates it would swamp the
    digits of the differences that the sensors read.
    """
    model = build_fixed_gain_model(bank)
    n = model.state_count
    A, C, Cy = model.A[:n, :n], model.rows[:, 0, :n].copy(), model.Cy[:, :n].copy()
    coupling = np.zeros((n, n))  # the unobservable modes' components in the other states
    is_tracked = np.ones(n)
    if bank.quotient:
        unobservable, modes = bank.quotient.left, bank.quotient.modes
        is_unused = find_unused_sensors(bank)
        coupling[:, unobservable] = modes
        coupling[unobservable, unobservable] = 0
        A = (np.eye(n) - coupling) @ A @ (np.eye(n) + coupling)
        # The certificate shows that these entries are rounding errors.
        A[np.ix_(np.delete(np.arange(n), unobservable), unobservable)] = 0
        C[:, unobservable] = np.where(is_unused[:, None], C @ modes, 0.0)
        Cy[:, unobservable] = 0
        is_tracked[unobservable] = is_unused.any()  # the Kalman filter uses those sensors too
    from_user = np.eye(n) - coupling
    return replace(
        model,
        A=np.ascontiguousarray(A),
        Bu=from_user @ model.Bu[:n],
        Bw=from_user @ model.Bw[:n],
        Cy=Cy,
        rows=C[:, None].copy(),
        tolerance_channels=from_user @ model.tolerance_channels[:n],
        projection=np.diag(is_tracked),
        to_user=np.eye(n) + coupling if coupling.any() else None,
    )
