"""The dissipation inequality of each edge, from the equations that the runtime runs.

With ξ = (e, v, w_1 … w_b), where w_j is the disturbance j periods before the arrival, the error
before the update is

    Z ξ = A^N e + Σ_{j=1..N} A^(j−1) B w_j,

and, since rows[i, d] A^d is sensor i's row, its innovation at the delay d is

    Y ξ = rows[i, d] Z ξ + v_i − Σ_{j=1..d} rows[i, d − j + 1] B w_j.

The LMI (Z − L Y)' P (Z − L Y) + E'E ≺ D = diag(R, Γ) holds if and only if the largest eigenvalues
of D⁻¹E'E and of P (Z − L Y) (D − E'E)⁻¹ (Z − L Y)' are both below 1. The larger is the edge's
*ratio*.

Z, Y and E are derived here a second time. The check uses nothing of `netlmi.model.scenario`,
`netlmi.synthesis` or `netlmi.sdp`. But it does trust the following code, which the design
uses too, so a bug in it could go unnoticed:

- `netlmi.bank`: reading the file, `Gains.at`, the methods of `Schedule`, and `list_arrivals`;
- `netlmi.model.schedule`: the list of patterns, and the graph of the network;
- `netlmi.model.observability`: the tests of the unobservable subspace, and the projection on the
  observable part;
- `netlmi.spec` with its interval arithmetic, `extend_sampled`, `frame_with`, and `build_model` for
  the delay line: what the stored spec means;
- `netlmi.model.units` and `state_scales` of `netlmi.model.sampling`: the scales of the numerical
tolerances; - numpy's linear algebra, in floating point.

The design in turn takes its bounds from `claims`, and its allowances from `rounding`.
"""

from dataclasses import replace

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.schedule import ABSENT
from netlmi.certificate.claims import Inequality, build_rms_inequality
from netlmi.certificate.rounding import EPSILON, compute_inverse_roots, compute_rounding_allowance
from netlmi.core.arrays import Bools, Floats, Ints
from netlmi.errors import VerificationError
from netlmi.model.observability.unobservable import build_observable_bank

_ELEMENTS_PER_BATCH = 100_000
_MAX_RESPONSE = 1e150  # Its square is still finite.


def compute_edge_ratios(bank: Bank, inequality: Inequality | None = None) -> Floats:
    """Return the ratio of each edge of `bank`, including an allowance for rounding.

    The default `inequality` is that of `rms`.
    """
    inequality = inequality or build_rms_inequality(bank)
    if inequality.robust:
        bank = replace(bank, model=bank.robust_model, tolerances=None)
    bank = build_observable_bank(bank)
    design = bank.graph_design
    entry = design.certificate.entry
    gaps = design.schedule.gap_of(np.arange(len(entry)))
    # Identifies a pair of a node and an R.
    starts = design.schedule.source * len(inequality.R) + entry
    ratios = np.full(len(entry), np.inf)
    with np.errstate(all="ignore"):  # An edge that overflows keeps an infinite ratio.
        for N in np.unique(gaps).tolist():
            responses = _GapResponses(bank, inequality, N)
            if not responses.is_finite:
                continue
            gap_edges = np.flatnonzero(gaps == N)
            for start in np.unique(starts[gap_edges]):
                edges = gap_edges[starts[gap_edges] == start]
                ratios[edges] = responses.compute_ratios(edges)
    return ratios


class _GapResponses:
    """Z, Y and E for one gap, with each signal divided by the square root of its multiplier.

    `_ZY` stacks Z and the row of Y for each sensor and delay.
    """

    def __init__(self, bank: Bank, inequality: Inequality, N: int) -> None:
        self._bank = bank
        self._inequality = inequality
        self._N = N
        self._P_factors = np.linalg.cholesky(inequality.P).mT
        self._P_slack = compute_rounding_allowance(inequality.P)
        Z, Y, E = _compute_responses(bank, N, inequality.output_periods)
        n = len(Z)
        rows = np.vstack([Z, Y, E])
        multipliers, is_active = _stack_multipliers(bank, inequality, N)
        is_active &= rows[:, n:].any(axis=0)
        if (multipliers[is_active] <= 0).any():
            raise VerificationError(
                f"at the gap {N}, a signal that acts has no positive multiplier"
            )
        self._noisy_sensors = np.flatnonzero(is_active[: len(bank.model.rows)])
        rows = np.hstack([rows[:, :n], rows[:, n:][:, is_active] / np.sqrt(multipliers[is_active])])
        self.is_finite = bool(np.abs(rows).max() < _MAX_RESPONSE)
        self._ZY, self._E = np.split(rows, [n + len(Y)])

    def compute_ratios(self, edges: Ints) -> Floats:
        """Return the ratios of `edges`, which must all start from the same node and R."""
        R = self._inequality.R[self._bank.graph_design.certificate.entry[edges[0]]]
        n = len(R)
        shrinkage = 1 - compute_rounding_allowance(R[None])[0]
        if shrinkage <= 0:
            return np.full(len(edges), np.inf)

        # Change the coordinates of ξ, so that D = I.
        R_inverse_root = compute_inverse_roots(R)
        ZY, E = (
            np.hstack([rows[:, :n] @ R_inverse_root, rows[:, n:]]) / np.sqrt(shrinkage)
            for rows in (self._ZY, self._E)
        )
        if weight := self._inequality.noise_weight:
            spans = self._bank.graph_design.schedule.spans_of(edges[0])[self._noisy_sensors]
            ZY[:, n : n + len(spans)] /= np.sqrt(spans if weight == "silence" else self._N)

        # The first eigenvalue, that of E'E, does not depend on the gain.
        if not np.abs(E).max(initial=0) < 1:  # This test also keeps the products finite.
            return np.full(len(edges), np.abs(E).max() ** 2)
        if len(E) > E.shape[1]:
            E = np.asarray(np.linalg.qr(E, mode="r"))
        eigenvalues, eigenvectors = np.linalg.eigh(E @ E.T)
        open_loop_ratio = eigenvalues.max(initial=0)
        if not open_loop_ratio < 1:
            return np.full(len(edges), open_loop_ratio)

        # Multiply by (I − E'E)^(−1/2), and keep a square factor with the same products.
        root = np.sqrt(1 - eigenvalues)
        ZY = ZY + (ZY @ E.T @ eigenvectors / (root * (1 + root))) @ eigenvectors.T @ E
        ZY = np.asarray(np.linalg.qr(ZY.T, mode="r")).T

        elements_per_edge = (n + len(self._bank.model.rows)) * ZY.shape[1]
        batch_size = 1 + _ELEMENTS_PER_BATCH // elements_per_edge
        batches = np.split(edges, range(batch_size, len(edges), batch_size))
        update_ratios = np.concatenate(
            [self._compute_update_ratios(ZY, batch) for batch in batches]
        )
        return np.maximum(update_ratios, open_loop_ratio)

    def _compute_update_ratios(self, ZY: Floats, edges: Ints) -> Floats:
        """Return the squared norm of P^(1/2) (Z − L Y) for `edges`, given the normalised `ZY`."""
        bank = self._bank
        m, depth, n = bank.model.rows.shape
        design = bank.graph_design
        delays = design.schedule.delays_of(edges)
        Y_rows = n + np.arange(m) * depth + np.where(delays == ABSENT, 0, delays)
        L = design.gains.at(design.schedule, edges)
        exit_class = design.certificate.exit[edges]
        closed_loop = self._P_factors[exit_class] @ (ZY[:n] - L @ ZY[Y_rows])
        gram = closed_loop @ closed_loop.mT
        is_finite = np.isfinite(gram).all(axis=(1, 2))
        norm = np.full(len(edges), np.inf)
        norm[is_finite] = np.sqrt(np.abs(np.linalg.eigvalsh(gram[is_finite])[:, -1]))

        # Z − L Y cancels, so its rounding error follows the magnitude of Z and L Y, not its own.
        row_norms = np.linalg.norm(ZY, axis=1)
        term_magnitudes = row_norms[:n] + (np.abs(L) @ row_norms[Y_rows][..., None])[..., 0]
        P_scales = np.sqrt(np.diagonal(self._inequality.P, axis1=1, axis2=2))
        magnitude = np.sum(P_scales[exit_class] * term_magnitudes, axis=1)
        norm += 4 * (n + self._N) * EPSILON * magnitude
        return np.where(is_finite, norm**2 * (1 + self._P_slack[exit_class]), np.inf)


def _compute_responses(
    bank: Bank, N: int, output_periods: int | None
) -> tuple[Floats, Floats, Floats]:
    """Return Z, the row of Y for each sensor and delay, and E, for the gap `N`."""
    model = bank.model
    m, depth, n = model.rows.shape
    q = model.B.shape[1]
    lags = max(N, depth - 1)
    powers = np.empty((N + 1, n, n))
    powers[0] = np.eye(n)
    for k in range(N):
        powers[k + 1] = model.A @ powers[k]
    impulse_response = np.concatenate(list(powers[:N] @ model.B), axis=1)  # B, A B, A² B, …

    def get_disturbance_columns(first: int, last: int) -> slice:
        """Return the columns of w_first … w_last in ξ."""
        return slice(n + m + (first - 1) * q, n + m + last * q)

    def compute_open_loop_response(age: int, rows: Floats) -> Floats:
        """Return `rows` times the error `age` periods after the previous update."""
        result = np.zeros((len(rows), n + m + lags * q))
        result[:, :n] = rows @ powers[age]
        result[:, get_disturbance_columns(N - age + 1, N)] = rows @ impulse_response[:, : age * q]
        return result

    Z = compute_open_loop_response(N, np.eye(n))
    Y = model.rows @ Z
    Y[np.arange(m), :, n + np.arange(m)] = 1
    for j in range(1, depth):
        Y[:, j:, get_disturbance_columns(j, j)] -= model.rows[:, 1 : depth - j + 1] @ model.B
    Y[~bank.schedule.delays] = 0
    counted_ages = range(N)[:output_periods]
    E = np.vstack([Z[:0], *(compute_open_loop_response(age, model.Cy) for age in counted_ages)])
    return Z, Y.reshape(m * depth, -1), E


def _stack_multipliers(bank: Bank, inequality: Inequality, N: int) -> tuple[Floats, Bools]:
    """Return the multiplier of each signal in ξ at the gap `N`, and a mask of non-zero signals."""
    model = bank.model
    lags = max(N, model.rows.shape[1] - 1)
    within_gap = np.tile(inequality.gamma_w, N)
    before_gap = np.tile(inequality.gamma_old, lags - N)
    gamma = np.concatenate([inequality.gamma_v, within_gap, before_gap])
    rms = np.concatenate([model.noise_rms, np.tile(model.disturbance_rms, lags)])
    return gamma, (rms != 0) & (gamma < np.inf)
