"""Each formula of the structured solver, against an entrywise computation."""

import numpy as np
import pytest

from netlmi.sdp import cholesky
from netlmi.sdp.interior import build_panels
from netlmi.sdp.schur import SchurAssembler
from netlmi.sdp.stacks import stack_program
from tests.sdp.programs import assemble_dense, build_random_program


@pytest.mark.parametrize("width", [1, 8, 160])
@pytest.mark.parametrize("seed", range(6))
def test_schur_complement_equals_gram_matrix_of_derivatives(monkeypatch, seed, width):
    monkeypatch.setattr(cholesky, "_PANEL_WIDTH", width)
    program, rng = build_random_program(seed, block_count=4 + 6 * seed), np.random.default_rng(seed)
    panels = build_panels(program)
    stacked = stack_program(program, [program.matrices[k] for k in panels.order])
    stacks = [stack.apply_scaling(rng.normal(size=stack.C.shape)) for stack in stacked.stacks]
    units = np.eye(len(stacked.cost))
    derivatives = np.array(
        [np.concatenate([b.apply_linear(x).ravel() for b in stacks]) for x in units]
    )
    H = assemble_dense(panels, SchurAssembler(stacked, panels).assemble(stacks))
    np.testing.assert_allclose(H, np.triu(derivatives @ derivatives.T), atol=1e-12 * H.max())


@pytest.mark.parametrize("seed", range(4))
def test_block_stack_matches_its_blocks_and_adjoint(seed):
    program, rng = build_random_program(seed), np.random.default_rng(seed)
    stacked = stack_program(program, program.matrices)
    x = rng.normal(size=len(stacked.cost))
    solution = stacked.build_solution(x, [stack.C for stack in stacked.stacks])
    for stack in stacked.stacks:
        F = stack.apply_linear(x)
        np.testing.assert_allclose(
            stack.C + F, [solution.evaluate_block(b) for b in stack.blocks], atol=1e-12
        )
        Z = rng.normal(size=F.shape)
        assert stack.apply_adjoint(Z + Z.mT, len(x)) @ x == pytest.approx(np.vdot(Z + Z.mT, F))
