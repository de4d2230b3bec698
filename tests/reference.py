"""Reference computations for tests: the Predictor on a simulated plant, and the full LMIs."""

import copy
import functools
import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag

from netlmi.bank.parts.gains import TERM_COUNTS, compute_gain_terms
from netlmi.bank.parts.schedule import ABSENT
from netlmi.model.build import build_system
from netlmi.model.scenario import build_gap_matrices
from netlmi.runtime import Predictor as RealPredictor


class Predictor(RealPredictor):
    """A Predictor that perturbs values by their delay, so that none is dropped as a duplicate."""

    def step(self, packets=(), u=None):
        perturbed_packets = [(s, x * (1 + d * 2**-51) + d * 1e-300, d) for s, x, d in packets or ()]
        return super().step(perturbed_packets, u)


@functools.cache
def create_state_predictor(bank):
    """Return a predictor whose outputs are its whole estimate, with no input before t = 0."""
    model = replace(bank.model, Cy=np.eye(len(bank.model.A)))
    past_inputs = np.zeros(len(model.inputs)) if model.inputs else None
    return Predictor(replace(bank, model=model), strict=True, initial_inputs=past_inputs)


def simulate_update_matrices(bank, edge, lags):
    """Return (F, E) of `edge` over ξ = (e, v, w_1 … w_lags), by simulating each unit vector."""
    model, schedule = bank.model, bank.schedule
    (n, q), m = model.B.shape, len(model.sensors)
    N, delays = int(schedule.gap_of(edge)), schedule.delays_of(edge)
    predictor = create_state_predictor(bank)
    random, F, E = np.random.default_rng(0), [], []
    for xi in np.eye(n + m + lags * q):
        e, v, w = xi[:n], xi[n : n + m], xi[n + m :].reshape(lags, q)
        z = {N - lags: random.normal(size=n)}  # t = 0 is the previous update
        u = {t: random.normal(size=len(model.inputs)) * (t >= 0) for t in range(N - lags, N)}
        for t in range(N - lags, N):
            z[t + 1] = model.A @ z[t] + model.Bu @ u[t] + model.B @ w[N - t - 1]
        if model.inputs:
            predictor.reset()  # Clears the history of the known inputs.
        predictor.reset(z[0] - e)
        packets = [
            (model.sensors[i], model.rows[i, 0] @ z[N - d] + v[i], int(d))
            for i, d in enumerate(delays)
            if d != ABSENT
        ]
        steps = [predictor.step(packets if t == N else (), u[t - 1]) for t in range(1, N + 1)]
        errors = [e] + [z[t] - estimate for t, estimate in enumerate(steps, start=1)]
        assert predictor.counters["applied"] == len(packets)
        F.append(errors[-1])
        E.append(np.concatenate([model.Cy @ error for error in errors[:-1]]))
    return np.array(F).T, np.array(E).T


def simulate_output_errors(bank, edges, noise, disturbance):
    """Return y − ŷ in every period of `edges`. `noise(t)` and `disturbance(t)` give the signals."""
    model, schedule, predictor = bank.model, bank.schedule, Predictor(bank, strict=True)
    z, errors = [np.zeros(len(model.A))], []
    for edge in edges:
        for remaining_periods in range(schedule.gap_of(edge), 0, -1):
            t = len(z)
            z.append(model.A @ z[-1] + model.B @ disturbance(t - 1))
            packets = [
                (model.sensors[i], model.rows[i, 0] @ z[max(t - d, 0)] + noise(t)[i], int(d))
                for i, d in enumerate(schedule.delays_of(edge))
                if remaining_periods == 1 and d != ABSENT
            ]
            errors.append(model.Cy @ z[-1] - predictor.step(packets))
    assert predictor.counters["updates"] == len(edges)
    return np.array(errors)


def solve_full_lmis(spec):
    """Return the minimum rms of `spec` with one full LMI per scenario, or None if infeasible."""
    system, options = build_system(spec), spec.design
    model, schedule = system.model, system.schedule
    (n, q), m, scenario_count = model.B.shape, len(model.sensors), schedule.scenarios
    guaranteed, is_polyquadratic = (
        options.criterion == "guaranteed",
        options.lyapunov == "polyquadratic",
    )
    P = [
        cp.Variable((n, n), symmetric=True)
        for _ in range(scenario_count if is_polyquadratic else 1)
    ]
    R = [cp.Variable((n, n), symmetric=True) for _ in P] if is_polyquadratic else P
    v, w, gamma_old = (cp.Variable(size, nonneg=True) for size in (m, q, q))
    coefficients = [cp.Variable((n, m)) for _ in range(TERM_COUNTS[options.gains])]
    constraints = [p - r >> 0 for p in P for r in R if is_polyquadratic]
    for s in range(scenario_count):
        N, delays = int(schedule.gap_of(s)), schedule.delays_of(s)
        matrices = build_gap_matrices(model, N)
        Z, Y, E = (
            matrices.Z,
            matrices.Y(delays),
            matrices.E[: None if guaranteed else len(model.Cy)],
        )
        terms = compute_gain_terms([N], [delays], len(coefficients))[0]
        X = sum(
            coefficient @ np.diag(f) for coefficient, f in zip(coefficients, terms, strict=True)
        )
        X = cp.Variable((n, m)) if options.gains == "scheduled" else X
        old_multipliers = [gamma_old if guaranteed else w] * ((Z.shape[1] - n - m) // q - N)
        Gamma = cp.diag(cp.hstack([v * (N if guaranteed else 1), *[w] * N, *old_multipliers]))
        zero = np.zeros((n, Gamma.shape[0]))
        M = cp.bmat([[R[s * is_polyquadratic], zero], [zero.T, Gamma]]) - E.T @ E
        F = P[s * is_polyquadratic] @ Z - X @ Y
        constraints.append(cp.bmat([[M, F.T], [F, P[s * is_polyquadratic]]]) >> 0)
    reuse_count = max(int(schedule.arrivals.max()) - 1, 0) // int(schedule.gaps[0])
    cost = model.noise_rms**2 @ v + model.disturbance_rms**2 @ (
        w + guaranteed * reuse_count * gamma_old
    )
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(cp.CLARABEL, accept_unknown=True)
    return None if "infeasible" in problem.status else np.sqrt(problem.value)


def compute_exact_variances(bank, edges):
    """Return each output error's variance in every period of `edges`, from zero initial error.

    The real Predictor is linear, so one step of it on each unit signal gives that step's matrices.
    Its estimate is the error if w is a known input and each sample is −v.
    """
    model, schedule = bank.model, bank.schedule
    (n, q), m = model.B.shape, len(model.sensors)
    model = replace(model, Bu=model.B, inputs=model.disturbances, Cy=np.eye(n))
    driven_bank = bank.replace_parts(model=model, variance=None)
    S, variances, cache = np.zeros((n, n)), [], {}
    signal_covariance = np.diag(np.concatenate([model.noise_rms, model.disturbance_rms]) ** 2)
    for position, edge in enumerate(edges):
        N, delays = int(schedule.gap_of(edge)), schedule.delays_of(edge).tolist()
        for _ in range(N - 1):
            S = model.A @ S @ model.A.T + model.B @ signal_covariance[m:, m:] @ model.B.T
            variances.append(np.diag(bank.model.Cy @ S @ bank.model.Cy.T))
        if edge not in cache:
            predictor = Predictor(driven_bank, strict=True, initial_inputs=np.zeros(q))
            for earlier_edge in edges[:position]:
                _run_edge(predictor, schedule, earlier_edge, np.zeros(m), np.zeros(q))
            for _ in range(N - 1):
                predictor.step()
            cache[edge] = np.array(
                [_run_update_step(predictor, delays, x) for x in np.eye(n + m + q)]
            ).T
        S = cache[edge] @ block_diag(S, signal_covariance) @ cache[edge].T
        variances.append(np.diag(bank.model.Cy @ S @ bank.model.Cy.T))
    return np.array(variances)


def _run_edge(predictor, schedule, edge, v, w):
    for _ in range(schedule.gap_of(edge) - 1):
        predictor.step()
    return predictor.step(_build_samples(predictor, schedule.delays_of(edge).tolist(), v), w)


def _build_samples(predictor, delays, v):
    samples = zip(predictor.bank.model.sensors, -v, delays, strict=True)
    return [sample for sample in samples if sample[2] != ABSENT]


def _run_update_step(predictor, delays, x):
    predictor, n, m = copy.copy(predictor), len(predictor.bank.model.A), len(delays)
    predictor._estimator.state = x[:n].copy()
    return predictor.step(_build_samples(predictor, delays, x[n : n + m]), x[n + m :])
