"""Initial candidates from a Kalman filter. They have the right magnitude, but may be infeasible."""

from dataclasses import replace

import numpy as np

from netlmi.bank.parts.gains import Gains
from netlmi.core.arrays import Floats
from netlmi.kalman.riccati import solve_steady_state
from netlmi.model.scenario import build_gap_matrices
from netlmi.synthesis.lmi.evaluate import compute_least_squares_gains
from netlmi.synthesis.lmi.polynomial import fit_polynomial_gains
from netlmi.synthesis.lmi.problem import Candidate, Problem
from netlmi.synthesis.lmi.variance import normalise_variance

_REGULARISATION = 1e-5  # relative: noise-free sensors and undisturbed states make Σ singular
_FICTITIOUS_NOISE = 0.1  # of an undisturbed state's unit, so that its gain stays nonzero
_TRIAL_UPDATES = 20  # plus two per state, so that a disturbance reaches every state
_MAX_DOUBLINGS = 60  # of the periods in a sum
_DECAYED = 1e-12  # a smaller power of A adds nothing to that sum
_DIVERGED = 1e30  # a standard deviation whose square is still far from overflow


def build_initial_candidate(problem: Problem, gain_template: Gains | None) -> Candidate:
    """Return P = Σ⁻¹ at every node and γ = 1, scaled. Polynomial gains are a least-squares fit."""
    schedule = problem.schedule
    P = np.linalg.inv(compute_kalman_covariance(problem))
    matrices = np.tile((P + P.T) / 2, (len(schedule.ages), 1, 1))
    candidate = Candidate(matrices, entry=schedule.source, exit=schedule.target, gamma=np.ones(1))
    candidate = scale_to_outputs(problem, candidate)
    if gain_template is None:
        return candidate
    return replace(candidate, gains=fit_polynomial_gains(problem, candidate, gain_template))


def scale_to_outputs(problem: Problem, candidate: Candidate) -> Candidate:
    """Give `candidate` its largest γ for every multiplier, and scale it to diag(R, Γ) ⪰ 2 E'E."""
    gamma = candidate.gamma.max()
    E = build_gap_matrices(problem.model, int(problem.schedule.gaps[-1])).E
    whitened = np.linalg.solve(np.linalg.cholesky(candidate.matrices), E[:, : problem.n].T)
    from_error = np.linalg.norm(whitened, 2, axis=(1, 2)).max() ** 2
    from_signals = np.linalg.norm(E[:, problem.n :], 2) ** 2 / gamma
    factor = 2 * (from_error + from_signals) or 1.0
    scaled = replace(
        candidate,
        matrices=factor * candidate.matrices,
        gamma=np.full(len(problem.supply.cost), factor * gamma),
    )
    return normalise_variance(problem, scaled)


def build_open_loop_candidate(problem: Problem, candidate: Candidate) -> Candidate:
    """Return `candidate` with zero gains and the P of P = A'PA + diag(P₀), for a stable plant."""
    scale = np.sqrt(np.diag(candidate.matrices[0]))
    A = problem.model.A * scale[:, None] / scale / np.sqrt(problem.supply.decay)
    root = _compute_lyapunov_root(A) * scale
    P = root.T @ root
    gains = candidate.gains
    if gains is not None:
        gains = replace(gains, values=np.zeros_like(gains.values))
    return replace(candidate, matrices=np.broadcast_to(P, candidate.matrices.shape), gains=gains)


def _compute_lyapunov_root(A: Floats) -> Floats:
    """Return R with R'R = Σ (`A`^k)' `A`^k, by doubling. A direct solve can be indefinite."""
    root = np.eye(len(A))
    for _ in range(_MAX_DOUBLINGS):
        root = np.asarray(np.linalg.qr(np.vstack([root, root @ A]), "r"))
        A = A @ A
        if not _DECAYED < np.abs(A).max() < _DIVERGED:
            break
    return root


def compute_kalman_covariance(problem: Problem) -> Floats:
    """Return the steady Σ of `problem` if all sensors report at the longest gap and delay.

    If a sensor may be silent for longer, its noise variance is scaled up in proportion.
    """
    schedule = problem.schedule
    n = problem.n
    undisturbed = [problem.model.states.index(name) for name in problem.undisturbed]
    B = np.hstack([problem.model.B, _FICTITIOUS_NOISE * np.eye(n)[:, undisturbed]])
    model = replace(problem.model, B=B)
    N = int(schedule.gap_of(problem.edges).max())
    gap = build_gap_matrices(model, N)
    Y = gap.Y(schedule.arrivals.max(axis=0))
    Y[:, n : n + len(Y)] *= model.noise_rms * np.sqrt(np.maximum(schedule.max_silence / N, 1))
    ZY = np.vstack([gap.Z, Y])
    ZY[:, :n] *= problem.supply.decay ** (-N / 2)
    covariance = _solve_riccati(ZY, n)
    # Adding the next period's covariance keeps Σ regular where an update leaves no error.
    covariance += model.A @ covariance @ model.A.T + B @ B.T
    covariance += _REGULARISATION * np.diag(np.diag(covariance))
    return covariance


def _solve_riccati(ZY: Floats, n: int) -> Floats:
    """Return the fixed point of the Kalman update `ZY` = [Z; Y], or else a diagonal estimate."""
    std = _estimate_typical_std(ZY, n)
    A, C = np.split(ZY[:, :n] * std[:n] / std[:, None], [n])
    noise_factor = ZY[:, n:] / std[:, None]
    W = noise_factor @ noise_factor.T + _REGULARISATION**2 * np.eye(len(ZY))
    try:
        covariance = solve_steady_state(A, C, W[:n, :n], W[n:, n:], W[:n, n:])
        covariance += _REGULARISATION * np.diag(np.diag(covariance))
        np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError, ValueError:
        covariance = np.eye(n)
    covariance *= np.outer(std[:n], std[:n])
    return covariance


def _estimate_typical_std(ZY: Floats, n: int) -> Floats:
    """Return the magnitudes of the `n` states and the innovations after some updates by `ZY`."""
    root = np.zeros((n, n))
    for _ in range(_TRIAL_UPDATES + 2 * n):
        Z, Y = np.split(np.hstack([ZY[:, :n] @ root, ZY[:, n:]]), [n])
        L = compute_least_squares_gains(Z[None], Y[None])[0]
        root = np.asarray(np.linalg.qr((Z - L @ Y).T, "r")).T
        if not np.abs(root).max() < _DIVERGED:  # happens if no design exists
            break
    std = np.linalg.norm(np.vstack([Z, Y]), axis=1)
    return np.where(std > 0, std, 1.0)
