"""One step of the interior-point method: Mehrotra's predictor and corrector, and Gondzio's.

Each block has a slack S and a dual Z, which need not start feasible. They are never stored: a
Nesterov–Todd scaling T with T' S T = Λ and Z = T Λ T', where Λ is diagonal, represents both (as in
Vandenberghe, "The CVXOPT linear and quadratic cone program solvers"). In that scaling, with
F̃ = T' F T, a step is

    ΔS = F̃(x + Δx) − Λ,      ΔS + ΔZ = target − Λ,      F̃*(Λ + ΔZ) = cost,

which leaves H Δx = F̃*(target − residual) − cost, where residual = F̃(x) − Λ. One factorisation of
the Schur complement H serves any number of targets. Each list here has an entry for each stack.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from netlmi.core.arrays import Floats
from netlmi.sdp.spectra import approximate_positive_part, compute_min_eigenvalue
from netlmi.sdp.stacks import StackedProgram, get_identity

type LinearSolver = Callable[[Floats], Floats]

_MAX_REFINEMENTS = 3  # iterative refinements of the final direction
_DIVERGENCE_RATIO = 1e4  # a dual objective this many times the primal one indicates infeasibility
_SUFFICIENT_LENGTH = 0.9  # no corrector is applied to a longer step
_MIN_IMPROVEMENT = 1.05  # minimum growth of `length_product` to try another corrector
_LENGTH_FACTOR = 1.5  # a corrector targets this multiple of the step length,
_EXTRA_LENGTH = 0.1  # plus this constant, so that a very short step can grow too
_MIN_COMPLEMENTARITY = 0.3  # relative to the mean; a smaller eigenvalue of S Z is badly centred


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point, with its slacks and duals."""

    x: Floats
    T: list[Floats]  # (b, k, k)
    lambdas: list[Floats]  # the diagonal of Λ, (b, k)

    @property
    def duals(self) -> list[Floats]:
        """Z = T Λ T'."""
        return [
            (T * values[:, None]) @ T.mT for T, values in zip(self.T, self.lambdas, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class _Direction:
    """Δx, ΔS and ΔZ for `targets`, with the primal and dual step lengths, each at most 1."""

    targets: list[Floats]
    x: Floats
    S: list[Floats]
    Z: list[Floats]
    primal_length: float = 0.0
    dual_length: float = 0.0

    @property
    def min_length(self) -> float:
        return min(self.primal_length, self.dual_length)

    @property
    def length_product(self) -> float:
        return self.primal_length * self.dual_length


@dataclass(frozen=True, eq=False)
class Step:
    """The result of one step."""

    iterate: Iterate
    # Residual of the dual equation / tolerance; measures the accuracy of the factor of H.
    error: float


def build_scaled_iterate(
    x: Floats, scalings: Sequence[Floats], slacks: Sequence[Floats], duals: Sequence[Floats]
) -> Iterate:
    """Return the Nesterov–Todd iterate at `x`, from `slacks` and `duals` under `scalings`."""
    new_scalings = []
    lambdas = []
    for T, S, Z in zip(scalings, slacks, duals, strict=True):
        root = np.linalg.cholesky(Z)
        eigenvalues, eigenvectors = np.linalg.eigh(root.mT @ S @ root)
        if not eigenvalues.min() > 0:
            raise np.linalg.LinAlgError("a slack matrix is not positive definite")
        new_scalings.append(T @ root @ (eigenvectors * eigenvalues[:, None] ** -0.25))
        lambdas.append(np.sqrt(eigenvalues))
    return Iterate(x, new_scalings, lambdas)


class NewtonSystem:
    """The residuals at one iterate, and the step from it."""

    def __init__(self, stacked: StackedProgram, iterate: Iterate) -> None:
        self._cost = stacked.cost
        self._iterate = iterate
        self.stacks = [
            stack.apply_scaling(T) for stack, T in zip(stacked.stacks, iterate.T, strict=True)
        ]
        lambdas = iterate.lambdas
        self._Lambda = [_build_diagonals(values) for values in lambdas]
        self._row_count = sum(values.size for values in lambdas)
        # Elementwise multiplication of M by a normaliser gives Λ^−½ M Λ^−½.
        roots = [values**-0.5 for values in lambdas]
        self._normalisers = [values[..., None] * values[:, None] for values in roots]
        # Elementwise multiplication of M by a divisor gives the X with (Λ X + X Λ) / 2 = M.
        self._divisors = [2 / (values[..., None] + values[:, None]) for values in lambdas]
        self._primal_residual = [
            stack.C + stack.apply_linear(iterate.x) - Lambda
            for stack, Lambda in zip(self.stacks, self._Lambda, strict=True)
        ]
        self.duality_gap = _compute_inner_product(lambdas, lambdas)
        self._objective = abs(float(self._cost @ iterate.x))
        # If each norm is below 1, F̃(x) = Λ + residual is positive definite.
        self._is_feasible = all(
            np.linalg.norm(residual, axis=(1, 2)).max() < 1
            for residual in self._normalise(self._primal_residual)
        )

    def compute_error(self) -> float:
        """Return a bound on the relative error of the cost, or infinity if x is infeasible."""
        if not self._is_feasible:
            return np.inf
        dual_error = self._bound_cost_error(self._apply_adjoint(self._Lambda) - self._cost)
        return (self.duality_gap + dual_error) / self._objective

    def is_dual_diverging(self) -> bool:
        """Return whether the dual objective diverges, which indicates an infeasible program."""
        dual_objective = -_compute_inner_product([stack.C for stack in self.stacks], self._Lambda)
        return not dual_objective < _DIVERGENCE_RATIO * (1 + self._objective)

    def is_gap_closed(self, accuracy: float) -> bool:
        """Return whether the duality gap is small enough for `accuracy`, ignoring residuals."""
        return self.duality_gap < accuracy * self._objective / 3

    def take_step(self, solve: LinearSolver, accuracy: float, corrector_count: int) -> Step:
        """Take a step with `solve` and at most `corrector_count` centrality correctors."""
        zeros = [np.zeros_like(M) for M in self._Lambda]
        residual = [(M + M.mT) / 2 for M in self._primal_residual]
        start = _Direction(zeros, np.zeros(len(self._cost)), residual, zeros)
        predictor = self._set_step_lengths(self._solve_direction(zeros, start, solve), fraction=1)
        # Mehrotra's centring parameter σ. The correctors make the aggressive exponent 3 safe.
        predicted_gap = _compute_inner_product(*self._advance_slacks_and_duals(predictor))
        centring = float(np.clip(predicted_gap / self.duality_gap, 0, 1)) ** 3
        # A duality gap far below the accuracy would only make H ill-conditioned.
        target_gap = max(centring * self.duality_gap, accuracy * self._objective / 4)
        fraction = 0.9 + 0.09 * predictor.min_length  # of the way to the boundary, as in SDPT3

        targets = self._compute_mehrotra_targets(predictor, target_gap)
        direction = self._set_step_lengths(
            self._solve_direction(targets, predictor, solve), fraction
        )
        direction = self._apply_correctors(direction, solve, fraction, corrector_count)

        next_gap = max(target_gap, (1 - direction.dual_length) * self.duality_gap)
        refined, error = self._refine_direction(direction, solve, tolerance=next_gap / 10)
        if refined is not direction:
            direction = self._set_step_lengths(refined, fraction)
        x = self._iterate.x + direction.primal_length * direction.x
        return Step(
            build_scaled_iterate(x, self._iterate.T, *self._advance_slacks_and_duals(direction)),
            error,
        )

    def _apply_correctors(
        self, direction: _Direction, solve: LinearSolver, fraction: float, corrector_count: int
    ) -> _Direction:
        """Apply up to `corrector_count` Gondzio correctors to `direction`, while they help."""
        for _ in range(corrector_count):
            if direction.min_length > _SUFFICIENT_LENGTH:
                break
            targets = self._compute_gondzio_targets(direction)
            trial = self._set_step_lengths(
                self._solve_direction(targets, direction, solve), fraction
            )
            if trial.length_product < _MIN_IMPROVEMENT * direction.length_product:
                return max(direction, trial, key=lambda option: option.length_product)
            direction = trial
        return direction

    def _compute_mehrotra_targets(self, predictor: _Direction, duality_gap: float) -> list[Floats]:
        """Return μ Λ⁻¹ at `duality_gap`, minus the second-order term of `predictor`."""
        mu = duality_gap / self._row_count
        return [
            _build_diagonals(mu / lambdas) - _multiply_symmetrically(S, Z) * divisor
            for lambdas, S, Z, divisor in zip(
                self._iterate.lambdas, predictor.S, predictor.Z, self._divisors, strict=True
            )
        ]

    def _compute_gondzio_targets(self, direction: _Direction) -> list[Floats]:
        """Return targets that raise the small eigenvalues of S Z at a longer step along
        `direction`.

        Those few eigenvalues limit the step length.
        """
        longer = replace(
            direction,
            primal_length=min(_LENGTH_FACTOR * direction.primal_length + _EXTRA_LENGTH, 1),
            dual_length=min(_LENGTH_FACTOR * direction.dual_length + _EXTRA_LENGTH, 1),
        )
        slacks, duals = self._advance_slacks_and_duals(longer)
        floor = _MIN_COMPLEMENTARITY * _compute_inner_product(slacks, duals) / self._row_count
        targets = []
        for target, S, Z, divisor in zip(
            direction.targets, slacks, duals, self._divisors, strict=True
        ):
            shortfall = approximate_positive_part(
                floor * get_identity(S.shape[1]) - _multiply_symmetrically(S, Z)
            )
            targets.append(target + shortfall * divisor)
        return targets

    def _solve_direction(
        self, targets: list[Floats], guess: _Direction, solve: LinearSolver
    ) -> _Direction:
        """Return the direction for `targets`, as a correction of `guess`, which also refines it."""
        return self._update_direction(
            guess, targets, solve(self._compute_dual_residual(targets, guess))
        )

    def _refine_direction(
        self, direction: _Direction, solve: LinearSolver, tolerance: float
    ) -> tuple[_Direction, float]:
        """Refine `direction` until the error of the dual equation is below `tolerance`.

        Return the direction, and the last measured error divided by `tolerance`.
        """
        for _ in range(_MAX_REFINEMENTS):
            residual = self._compute_dual_residual(direction.targets, direction)
            error = self._bound_cost_error(residual) / tolerance
            if error < 1:
                break
            direction = self._update_direction(direction, direction.targets, solve(residual))
        return direction, error

    def _compute_dual_residual(self, targets: list[Floats], direction: _Direction) -> Floats:
        """Return F̃*(Λ + ΔZ) − cost, for the ΔZ implied by `targets` and ΔS of `direction`."""
        duals = [target - S for target, S in zip(targets, direction.S, strict=True)]
        return self._apply_adjoint(duals) - self._cost

    def _update_direction(
        self, direction: _Direction, targets: list[Floats], change: Floats
    ) -> _Direction:
        """Add `change` to Δx of `direction`, and compute the ΔZ that meets `targets`."""
        changes = [stack.apply_linear(change) for stack in self.stacks]
        S = [old + (new + new.mT) / 2 for old, new in zip(direction.S, changes, strict=True)]
        Z = [t - Lambda - s for t, Lambda, s in zip(targets, self._Lambda, S, strict=True)]
        return _Direction(targets, direction.x + change, S, Z)

    def _set_step_lengths(self, direction: _Direction, fraction: float) -> _Direction:
        """Return `direction` with step lengths of at most `fraction` of the way to the boundary."""
        primal, dual = (
            -fraction / compute_min_eigenvalue(self._normalise(change), upper_limit=-fraction)
            for change in (direction.S, direction.Z)
        )
        return replace(direction, primal_length=primal, dual_length=dual)

    def _advance_slacks_and_duals(self, direction: _Direction) -> tuple[list[Floats], list[Floats]]:
        """Return the slacks and the duals after a step along `direction`."""
        return (
            _add_scaled(self._Lambda, direction.S, direction.primal_length),
            _add_scaled(self._Lambda, direction.Z, direction.dual_length),
        )

    def _normalise(self, change: Sequence[Floats]) -> list[Floats]:
        """Return Λ^−½ `change` Λ^−½."""
        return [M * factor for M, factor in zip(change, self._normalisers, strict=True)]

    def _bound_cost_error(self, dual_residual: Floats) -> float:
        """Return the maximum error of the cost that `dual_residual` can cause."""
        return float(np.abs(dual_residual) @ np.maximum(np.abs(self._iterate.x), 1))

    def _apply_adjoint(self, duals: Sequence[Floats]) -> Floats:
        """Return F̃*(`duals`), summed over the stacks."""
        variable_count = len(self._cost)
        parts = (
            stack.apply_adjoint(Z, variable_count)
            for stack, Z in zip(self.stacks, duals, strict=True)
        )
        return sum(parts, np.zeros(variable_count))


def _build_diagonals(entries: Floats) -> Floats:
    """Return a stack of diagonal matrices, one per row of `entries`."""
    return entries[..., None] * get_identity(entries.shape[1])


def _multiply_symmetrically(S: Floats, Z: Floats) -> Floats:
    """Return (S Z + Z S) / 2."""
    product = S @ Z
    return (product + product.mT) / 2


def _add_scaled(start: Sequence[Floats], change: Sequence[Floats], length: float) -> list[Floats]:
    """Return `start` + `length` · `change`."""
    return [a + length * b for a, b in zip(start, change, strict=True)]


def _compute_inner_product(first: Sequence[Floats], second: Sequence[Floats]) -> float:
    return sum(float(np.vdot(a, b)) for a, b in zip(first, second, strict=True))
