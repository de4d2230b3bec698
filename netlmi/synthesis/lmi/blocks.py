"""The conversion of edges' LMIs to the blocks of an SDP, and of its solution to a candidate.

The variables are scaled by the previous candidate, whose P = T'T, γ₀ and polynomial gains K₀ give

    P = T' P̃ T,      γ = γ₀ γ̃,      K = K₀ + T⁻¹ K̃ (the whitener of φ).

So the previous candidate is P̃ = I, γ̃ = 1, K̃ = 0, and every round is well scaled.
"""

from dataclasses import dataclass, replace

import numpy as np

from netlmi.bank.parts.gains import Gains
from netlmi.core.arrays import Floats, Ints
from netlmi.sdp import Block, MatrixTerm, MatrixVariable, ScalarTerm, Solution
from netlmi.synthesis.lmi.evaluate import RANK_TOLERANCE
from netlmi.synthesis.lmi.polynomial import add_to_gains, build_regressors, whiten_regressors
from netlmi.synthesis.lmi.problem import Candidate, Problem
from netlmi.synthesis.lmi.whitening import Whitening, compute_null_space

# The trust region of K̃'P̃K̃. It is small, since the working set does not constrain many changes of
# K.
_GAIN_TRUST_RADIUS = 100.0


@dataclass(frozen=True, eq=False)
class _GainGroup:
    """The edges that share polynomial gains. Q ⪰ [I K̃]' P̃ [I K̃] makes their LMIs linear."""

    Q: MatrixVariable
    whitener: Floats
    exit: int


@dataclass(frozen=True, eq=False)
class ConditionLimit:
    """diag(d) / condition_number ⪯ P ⪯ diag(d) for every P, with n more scalars d."""

    lower: list[Block]
    upper: list[Block]
    scalar_limits: list[Block]  # the trust region of d


class EdgeLmis:
    """The LMIs of `edges`, scaled by `candidate`, without a margin.

    `edge_by_block` maps each block to its edge. The first matrix term and the first scalar term of
    such a block are diag(R, Γ). `links` are the blocks that couple the matrix variables.
    """

    def __init__(self, problem: Problem, candidate: Candidate, edges: Ints) -> None:
        self._problem = problem
        self._candidate = candidate
        self._whitening = Whitening(problem, candidate)
        self.variables = [MatrixVariable(problem.n) for _ in candidate.matrices]
        self.gain_groups: dict[int, _GainGroup] = {}
        if candidate.gains is not None and not problem.has_fixed_gains:
            exit_by_group = dict(
                zip(candidate.gains.index[edges], candidate.exit[edges], strict=True)
            )
            whiteners, _ = whiten_regressors(problem, candidate, edges)
            for group, whitener in whiteners.items():
                Q = MatrixVariable(problem.n + len(whitener))
                self.gain_groups[group] = _GainGroup(Q, whitener, exit_by_group[group])
        by_gap = edges[np.argsort(problem.schedule.gap_of(edges), kind="stable")].tolist()
        longest_edge_by_entry = {candidate.entry[edge]: edge for edge in by_gap}
        self.edge_by_block: dict[Block, int] = {}
        for edge in by_gap:
            is_longest = edge == longest_edge_by_entry[candidate.entry[edge]]
            for block in self._build_edge_blocks(edge, is_longest):
                if block.dim:
                    self.edge_by_block[block] = edge
        self.links = self._build_link_blocks()

    def _build_edge_blocks(self, edge: int, is_longest: bool) -> list[Block]:
        problem = self._problem
        candidate = self._candidate
        whitened = self._whitening.whiten_edge(edge)
        Z, Y = whitened.Z, whitened.Y
        R = self.variables[candidate.entry[edge]]
        P = self.variables[candidate.exit[edge]]
        identity = np.eye(Z.shape[1])

        def build_dissipation(basis: Floats, *storage_after: MatrixTerm) -> Block:
            """Return diag(R, Γ) − ε E'E on `basis`, plus the term −e'Pe in `storage_after`."""
            E = whitened.E @ basis
            terms = (MatrixTerm(R, basis[: problem.n]), *storage_after)
            signals = ScalarTerm.from_rows(basis[problem.n :], whitened.gamma_index)
            if problem.supply.epsilon_index is None:
                return Block(-E.T @ E, terms, (signals,))
            compressed = np.asarray(np.linalg.qr(E, "r"))
            outputs = ScalarTerm.from_rows(compressed, problem.supply.epsilon_index, weights=-1)
            return Block(np.zeros((basis.shape[1],) * 2), terms, (signals, outputs))

        if candidate.gains is None:
            # The elimination lemma: some L exists if and only if M − Z'PZ ≻ 0 on the null space of
            # Y, and M ≻ 0. The second holds at every gap from this R if it does at the longest.
            basis = compute_null_space(Y, RANK_TOLERANCE)
            blocks = [build_dissipation(basis, MatrixTerm(P, Z @ basis, sign=-1))]
            if is_longest and len(whitened.E):
                blocks.append(build_dissipation(identity))
            return blocks
        edges = np.array([edge])
        root = self._whitening.roots[candidate.exit[edge]]
        error = Z - root @ candidate.gains.at(problem.schedule, edges)[0] @ Y
        if problem.has_fixed_gains:
            return [build_dissipation(identity, MatrixTerm(P, error, sign=-1))]
        group = self.gain_groups[candidate.gains.index[edge]]
        phi = group.whitener @ build_regressors(problem, candidate.gains, edges, Y[None])[0]
        return [build_dissipation(identity, MatrixTerm(group.Q, np.vstack([error, -phi]), sign=-1))]

    def _build_link_blocks(self) -> list[Block]:
        """Return the blocks P ⪰ R for each link, and P̃ ⪯ the leading submatrix of each Q."""
        n = self._problem.n
        pairs = []
        for exit, entry in self._candidate.links.tolist():
            change_of_basis = self._whitening.roots[entry] @ self._whitening.inverse_roots[exit]
            P = MatrixTerm(self.variables[exit], np.eye(n))
            pairs.append((P, MatrixTerm(self.variables[entry], change_of_basis, sign=-1)))
        for group in self.gain_groups.values():
            corner = MatrixTerm(group.Q, np.eye(group.Q.dim, n))
            pairs.append((corner, MatrixTerm(self.variables[group.exit], np.eye(n), sign=-1)))
        return [Block(np.zeros((n, n)), terms) for terms in pairs]

    def build_trust_region(
        self, minimum: float, maximum: float, scalar_count: int
    ) -> tuple[list[Block], list[Block]]:
        """Return the lower and upper blocks of `minimum`·I ⪯ P̃ ⪯ `maximum`·I.

        The first `scalar_count` scalars get the same limits.
        """
        lower_blocks = []
        upper_blocks = []
        for X in [*self.variables, *(group.Q for group in self.gain_groups.values())]:
            identity = np.eye(X.dim)
            # The rest of Q measures the change of the gains, which can be zero.
            is_lyapunov = np.diag(np.arange(X.dim) < self._problem.n)
            lower = np.where(is_lyapunov, -minimum, 0.0)
            upper = np.where(is_lyapunov, maximum, _GAIN_TRUST_RADIUS * identity)
            lower_blocks.append(Block(lower, (MatrixTerm(X, identity),)))
            upper_blocks.append(Block(upper, (MatrixTerm(X, identity, sign=-1),)))
        for scalar in range(scalar_count):
            lower_blocks.append(build_lower_limit(scalar, minimum))
            upper_blocks.append(build_upper_limit(scalar, maximum))
        return lower_blocks, upper_blocks

    def build_condition_limit(
        self, condition_number: float, first_scalar: int, maximum: float
    ) -> ConditionLimit:
        """Limit each P to `condition_number` after diagonal scaling, so that it can be verified.

        The scalars d̃ have indices from `first_scalar`, and are at most `maximum`.
        """
        n = self._problem.n
        d = first_scalar + np.arange(n)
        zero = np.zeros((n, n))
        lower = []
        upper = []
        for X, P, inverse_root in zip(
            self.variables, self._candidate.matrices, self._whitening.inverse_roots, strict=True
        ):
            D = np.sqrt(np.diag(P))[:, None] * inverse_root
            D *= 2 / np.linalg.norm(D, -2)  # so that d̃ = 1 lies well above the previous P
            lower_limit_term = ScalarTerm.from_rows(D, d, weights=-1 / condition_number)
            lower.append(Block(zero, (MatrixTerm(X, np.eye(n)),), (lower_limit_term,)))
            upper.append(
                Block(zero, (MatrixTerm(X, np.eye(n), sign=-1),), (ScalarTerm.from_rows(D, d),))
            )
        return ConditionLimit(
            lower, upper, [build_upper_limit(scalar, maximum) for scalar in d.tolist()]
        )

    def recover_candidate(self, solution: Solution, minimum: float) -> Candidate:
        """Return the candidate of `solution`, with P̃ and γ̃ clipped to at least `minimum`."""
        previous = self._candidate
        scaled = [solution.matrices[X] for X in self.variables]
        eigenvalues, eigenvectors = np.linalg.eigh(scaled)
        scaled_roots = np.sqrt(np.maximum(eigenvalues, minimum))[..., None] * eigenvectors.mT
        roots = scaled_roots @ self._whitening.roots
        # The solver meets P ⪰ R only to its tolerance: shrink each R until it holds.
        exits, entries = previous.links.T
        link_norms = np.linalg.norm(roots[entries] @ np.linalg.inv(roots)[exits], 2, axis=(1, 2))
        excess = np.ones(len(roots))
        np.maximum.at(excess, entries, link_norms)
        matrices = roots.mT @ roots / excess[:, None, None] ** 2
        return replace(
            previous,
            matrices=(matrices + matrices.mT) / 2,
            gamma=previous.gamma * np.maximum(solution.scalars[: len(previous.gamma)], minimum),
            gains=self._recover_gains(solution),
        )

    def _recover_gains(self, solution: Solution) -> Gains | None:
        """Return the gains of `solution`. The first n rows of each Q are [P̃, P̃ K̃]."""
        gains = self._candidate.gains
        if gains is None or not self.gain_groups:
            return gains
        n = self._problem.n
        changes = {}
        for group_index, group in self.gain_groups.items():
            P, PK = np.split(solution.matrices[group.Q][:n], [n], axis=1)
            K = np.linalg.solve(P, PK) @ group.whitener
            changes[group_index] = self._whitening.inverse_roots[group.exit] @ K
        return add_to_gains(gains, changes)


def build_lower_limit(scalar: int, value: float) -> Block:
    """Return the block x[`scalar`] ≥ `value`."""
    term = ScalarTerm.from_rows(np.ones((1, 1)), scalar)
    return Block(np.full((1, 1), -value), scalar_terms=(term,))


def build_upper_limit(scalar: int, value: float) -> Block:
    """Return the block x[`scalar`] ≤ `value`."""
    term = ScalarTerm.from_rows(np.ones((1, 1)), scalar, weights=-1)
    return Block(np.full((1, 1), value), scalar_terms=(term,))
