"""The lower bound from weak duality, which is valid for inexact duals too."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.sdp.program import Block, MatrixVariable, Solution


def compute_dual_bound(
    cost: Floats, constants: Mapping[Block, Floats], solution: Solution, radius: float
) -> float:
    """Return a lower bound on `cost`·x under only the blocks in `constants`, with those C.

    For any duals Z ⪰ 0 and any feasible point,

        cost·x  ≥  cost·x − Σ ⟨Z, F⟩  =  −Σ ⟨Z, C⟩ + Σ_k ⟨G_k, X_k⟩ + g·x.

    The residuals G and g contain the solver's error, and the gradients of the omitted blocks. The
    bound takes their worst case over 0 ⪯ X_k ⪯ `radius`·(I + the X_k of `solution`), and likewise
    for x, so it holds for every point in that range.
    """
    dual_objective = 0.0
    g = cost.astype(float)
    G: dict[MatrixVariable, Floats] = defaultdict(lambda: np.zeros(()))
    for block, constant in constants.items():
        Z = solution.duals[block]
        dual_objective -= float(np.vdot(Z, constant))
        for term in block.terms:
            G[term.matrix] = G[term.matrix] - term.sign * term.U @ Z @ term.U.T
        for scalar_term in block.scalar_terms:
            np.subtract.at(
                g,
                scalar_term.scalars,
                scalar_term.weights * np.vecdot(scalar_term.D @ Z, scalar_term.D),
            )
    worst_residual = np.minimum(g, 0) @ (1 + np.abs(solution.scalars))
    for matrix, residual in G.items():
        eigenvalues, eigenvectors = np.linalg.eigh(solution.matrices[matrix])
        root = eigenvectors * np.sqrt(1 + np.abs(eigenvalues))
        worst_residual += np.minimum(np.linalg.eigvalsh(root.T @ residual @ root), 0).sum()
    return dual_objective + radius * float(worst_residual)
