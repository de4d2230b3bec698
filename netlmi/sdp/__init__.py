"""Semidefinite programs (SDPs) as data, with a structured solver and a cvxpy backend."""

from netlmi.sdp.backends import STRUCTURED, check_solver, solve
from netlmi.sdp.cholesky import factorise_symbolically
from netlmi.sdp.duality import compute_dual_bound
from netlmi.sdp.program import Block, MatrixTerm, MatrixVariable, Program, ScalarTerm, Solution
from netlmi.sdp.stacks import count_triangle_entries

__all__ = [
    "STRUCTURED",
    "Block",
    "MatrixTerm",
    "MatrixVariable",
    "Program",
    "ScalarTerm",
    "Solution",
    "check_solver",
    "compute_dual_bound",
    "count_triangle_entries",
    "factorise_symbolically",
    "solve",
]
