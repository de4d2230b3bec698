"""Theorem 2 of Peñarrocha, Sanchis and Albertos on their Example 1, written directly in cvxpy.

There is one full LMI (eq. 29) for each pair of scenarios. The one change is that Γ repeats the
disturbances' multipliers at every lag, since the printed zeros make the theorem infeasible.
Nothing of netlmi is used.
"""

import cvxpy as cp
import numpy as np
from numpy.linalg import matrix_power

A = np.array([[0, 1, -0.2796], [-0.5478, 1.4981, -0.2571], [0, 0, 1]])
B = np.eye(3)
C = np.array([[1.0, 0, 0], [0, 0, 1]])
Cy = np.array([[1.0, 0, 0]])
NOISE_RMS, DISTURBANCE_RMS = np.array([0.1, 0]), np.array([0.01, 0.01, 1])
GAPS, DELAYS = range(2, 9), range(1, 6)
BETA = max(*GAPS, *DELAYS)


def build_reachability_matrix(N: int) -> np.ndarray:
    """Return Λ(N) of eq. 21."""
    return np.hstack([matrix_power(A, j) @ B * (j < N) for j in range(BETA)])


def main() -> None:
    scenarios = [(N, d) for N in GAPS for d in DELAYS]
    P = {s: cp.Variable((3, 3), symmetric=True) for s in scenarios}
    X = {s: cp.Variable((3, 2)) for s in scenarios}
    gamma_v, gamma_w = cp.Variable(2, nonneg=True), cp.Variable(3, nonneg=True)
    Gamma = cp.diag(cp.hstack([gamma_v, *[gamma_w] * BETA]))
    zeros = np.zeros((3, Gamma.shape[0]))
    constraints = []
    for s in scenarios:
        N, d = s
        Cd = C @ matrix_power(A, -d)
        MA = (P[s] - X[s] @ Cd) @ matrix_power(A, N)
        MB = cp.hstack(
            [
                -X[s],
                P[s] @ build_reachability_matrix(N)
                - X[s] @ Cd @ (build_reachability_matrix(N) - build_reachability_matrix(d)),
            ]
        )
        for previous in scenarios:
            rows = [[P[s], MA, MB], [MA.T, P[previous] - Cy.T @ Cy, zeros], [MB.T, zeros.T, Gamma]]
            constraints.append(cp.bmat(rows) >> 0)
    cost = NOISE_RMS**2 @ gamma_v + DISTURBANCE_RMS**2 @ gamma_w
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(cp.CLARABEL, accept_unknown=True)
    print(f'{{"rms": {np.sqrt(problem.value)}, "scenarios": {len(scenarios)}}}')


if __name__ == "__main__":
    main()
