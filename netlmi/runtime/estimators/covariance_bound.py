"""The bound Σ ⪯ P⁻¹ that a variance bank proves on the error's covariance, for white signals."""

import numpy as np

from netlmi.bank.data import Bank
from netlmi.core.arrays import Floats
from netlmi.runtime.plant.model import EstimatorModel, compute_inverse_roots

START_CLASS = -1  # the class at t = 0, which follows the exit classes
_MAX_CACHED_NUMBERS = 2**18
_ENTRY_OVERHEAD = 64  # the Python objects around one cache entry, counted as numbers


def get_start_lyapunov(bank: Bank) -> Floats:
    """Return the inverse of the covariance that the proof starts from."""
    design = bank.graph_design
    proof, classes = design.variance, design.certificate
    assert proof is not None
    has_one_node = len(design.schedule.ages) == 1  # then every P lies above every R
    return np.asarray(proof.P[classes.exit[0]] if has_one_node else proof.R[classes.entry[0]])


class CovarianceBound(dict[tuple[int, int], list[list[float]]]):
    """`bound[exit_class, age]` holds the innovations' variances, as [sensor][delay].

    `age` counts the periods since an update of that class.
    """

    def __init__(self, bank: Bank, model: EstimatorModel) -> None:
        super().__init__()
        proof = bank.graph_design.variance
        assert proof is not None
        self._model = model
        matrices = np.concatenate([proof.P, get_start_lyapunov(bank)[None]])
        self.roots = compute_inverse_roots(bank, matrices)
        self._output_variances: dict[tuple[int, int], Floats] = {}

    def __missing__(self, key: tuple[int, int]) -> list[list[float]]:
        rows = self._model.rows
        if len(self) * (rows[..., 0].size + _ENTRY_OVERHEAD) > _MAX_CACHED_NUMBERS:
            self.clear()
        variances = self._project(rows, *key) + self._model.noise_rms[:, None] ** 2
        self[key] = variances.tolist()
        return self[key]

    def compute_output_variances(self, exit_class: int, age: int) -> Floats:
        """Return the bound on each output's variance. The caller must not change it."""
        cache = self._output_variances
        if (exit_class, age) not in cache:
            if len(cache) * _ENTRY_OVERHEAD > _MAX_CACHED_NUMBERS:
                cache.clear()
            cache[exit_class, age] = self._project(self._model.Cy, exit_class, age)
        return cache[exit_class, age]

    def compute_covariance(self, exit_class: int, age: int) -> Floats:
        """Return the bound on the whole error."""
        with np.errstate(over="ignore", invalid="ignore"):
            root = self._compute_root(exit_class, age)
            return root @ root.T

    def _compute_root(self, exit_class: int, age: int) -> Floats:
        A, noise_root = self._model.error_spans[age]
        return np.hstack([A @ self.roots[exit_class], noise_root])

    def _project(self, rows: Floats, exit_class: int, age: int) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            terms = rows @ self._compute_root(exit_class, age)
            return np.fmin(np.vecdot(terms, terms), np.inf)  # fmin turns NaN into infinity
