"""Reshape and split formulas that have tolerances, keeping their text and values consistent."""

import numpy as np

from netlmi.spec.formula.parser import build_block_matrix, evaluate_operation
from netlmi.spec.formula.scope import Quantity
from netlmi.spec.formula.uncertain import transpose_quantity


def reshape_formula(formula: Quantity, shape: tuple[int, ...]) -> Quantity:
    """Reshape `formula` to `shape` in row-major order. A scalar is broadcast."""
    if formula.values.shape == shape:
        return formula
    if formula.values.size == 1:
        return evaluate_operation("*", Quantity(np.ones(shape)), formula)
    if 1 in shape:
        return transpose_quantity(formula)
    selectors = np.split(np.eye(formula.values.size), shape[0], axis=1)  # one for each output row
    return build_block_matrix(
        [[evaluate_operation("*", formula, Quantity(selector))] for selector in selectors]
    )


def split_formula_rows(formula: Quantity) -> list[Quantity]:
    """Split `formula` into one formula for each row."""
    if len(formula.values) == 1:
        return [formula]
    return [
        evaluate_operation("*", Quantity(selector[None]), formula)
        for selector in np.eye(len(formula.values))
    ]
