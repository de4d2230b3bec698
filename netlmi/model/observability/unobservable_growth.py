"""The growth of unobservable modes, which can amplify rounding errors until they are observable.

Nothing corrects the estimate of such a mode, so it drifts, and it grows if the mode is unstable.
If the mode is a single state, exact zeros decouple it from the sensors and the outputs. But if it
is a combination, such as x1 + x2 where x1 − x2 is measured, the estimates of both states grow, and
their difference is lost to cancellation.

With η = z[left] for the unobservable coordinates, and ξ = z[retained] − N[retained] η for the
others,

    η⁺ = H η + G ξ,        H = A[left] N,        G = A[left, retained].

The eigenvalues of H do not determine the growth. A repeated pole at 1 is split by rounding, by 1e-5
if it is triple, and a simple pole at 1 + 1e-4 grows by 1e43 in a million periods. So the powers of
H are computed directly.
"""

from decimal import MAX_EMAX, MIN_EMIN, Decimal, localcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netlmi.bank.parts.proofs import Quotient
from netlmi.core.arrays import Floats
from netlmi.model.units import compute_balancing_units, compute_spectral_radius, rescale_matrix

_DOUBLINGS = 20  # A bound must hold for 2²⁰ periods, which is over a million.
_DECIMAL_PRECISION = 80  # Squaring a Jordan block in float64 would lose all significant digits.
_MAX_AMPLIFICATION = 1e100  # Larger amplifications are clipped to this value.


def compute_drift_amplification(A: Floats, quotient: Quotient) -> float:
    """Return the amplification of a steady error in the modes of `quotient` over a million periods.

    Only the modes that are spread over several states count. The result is the larger of the gains
    from η and from ξ back to themselves. Both are spectral radii of absolute values, so they do
    not depend on the states' units.
    """
    N = quotient.modes
    retained = np.setdiff1d(np.arange(len(A)), quotient.left)
    H = A[quotient.left] @ N
    # The modes that are spread over several states, and those that drive them.
    is_relevant = N[retained].any(axis=0)
    for _ in range(len(H)):
        is_relevant = is_relevant | (H[is_relevant] != 0).any(axis=0)
    if not is_relevant.any():
        return 0.0
    H = H[np.ix_(is_relevant, is_relevant)]
    G = A[np.ix_(quotient.left[is_relevant], retained)]
    unobservable_response, observable_response = np.hsplit(
        _sum_impulse_response(H, np.hstack([np.eye(len(H)), G])), [len(H)]
    )
    loop_gain = observable_response @ np.abs(N[np.ix_(retained, is_relevant)])
    return max(_compute_perron_root(unobservable_response), _compute_perron_root(loop_gain))


def _sum_impulse_response(H: Floats, G: Floats) -> Floats:
    """Estimate Σ |H^k G| over a million periods, from the powers k = 2, 4, 8, …"""
    with localcontext(prec=_DECIMAL_PRECISION, Emax=MAX_EMAX, Emin=MIN_EMIN):
        power = _to_decimals(H)
        inputs = _to_decimals(G)
        total = np.abs(inputs)
        for doubling in range(_DOUBLINGS):
            power = power @ power
            total = total + 2**doubling * np.abs(power @ inputs)
    return np.minimum(total.astype(float), _MAX_AMPLIFICATION)


def _to_decimals(M: Floats) -> NDArray[Any]:
    return np.array([[Decimal(entry) for entry in row] for row in M.tolist()], dtype=object)


def _compute_perron_root(M: Floats) -> float:
    return compute_spectral_radius(rescale_matrix(M, compute_balancing_units(M)))
