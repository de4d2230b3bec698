import numpy as np
import pytest

from netlmi.core.covariance import find_covariance_defect


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-30, 1, 1e30]])
@pytest.mark.parametrize(
    ("matrix", "defect", "definite_defect"),
    [
        (np.eye(3) + 0.5, None, None),
        (np.ones((3, 3)), None, "positive definite"),
        (np.diag([1, 0, 1]), None, "positive definite"),
        (np.diag([1, np.nan, 1]), "finite", "finite"),
        (np.eye(3) + 1e-6 * np.eye(3, k=1), "symmetric", "symmetric"),
        (np.diag([1, -1e-20, 1]), "positive semidefinite", "positive semidefinite"),
        (1.6 * np.eye(3) - 0.6, "positive semidefinite", "positive semidefinite"),
        ([[0, 1e-20, 0], [1e-20, 1, 0], [0, 0, 1]], *["positive semidefinite"] * 2),
    ],
)
def test_covariance_defect_is_scale_invariant(units, matrix, defect, definite_defect):
    P = np.array(matrix) * np.outer(units, units)
    assert find_covariance_defect(P) == defect
    assert find_covariance_defect(P, definite=True) == definite_defect
