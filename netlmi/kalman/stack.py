"""The square-root Kalman filter of `kernels`, vectorised over a stack of filters.

A stack is one array M = [x S] with leading axes. Its filters may differ in their transitions,
noises and measurements, which broadcast against those axes.
"""

import numpy as np

from netlmi.core.arrays import Floats

_PERIODS_PER_QR = 16  # each prediction appends columns to S, and a QR decomposition removes them


def build_stack(x: Floats, S: Floats) -> Floats:
    """Return the stack with the estimates x and the roots S, which broadcast against each other."""
    return np.concatenate([x[..., None], np.broadcast_to(S, (*x.shape, S.shape[-1]))], axis=-1)


def predict_stack(M: Floats, A: Floats, G: Floats) -> Floats:
    """Return the stack after the transition A, which adds noise with the covariance G G'."""
    if M.shape[-1] > A.shape[-1] + _PERIODS_PER_QR * G.shape[-1] + 1:
        M = build_stack(M[..., 0], np.asarray(np.linalg.qr(M[..., 1:].mT, mode="r")).mT)
    width = M.shape[-1]
    predicted = np.empty((*M.shape[:-1], width + G.shape[-1]))
    np.matmul(A, M, out=predicted[..., :width])
    predicted[..., width:] = G
    return predicted


def update_stack(M: Floats, f: Floats, innovation: Floats, noise_variance: Floats) -> Floats:
    """Apply one measurement to each filter in place, and return the innovations' variances.

    `f` is h M for the measurement's row h, and is overwritten. A filter whose h is 0 is unchanged.
    """
    f[..., 0] = 0
    cross_covariance = M @ f[..., None]
    variance: Floats = np.vecdot(f, f) + noise_variance
    f /= (variance + np.sqrt(noise_variance) * np.sqrt(variance))[..., None]
    f[..., 0] = -innovation / variance
    M -= cross_covariance * f[..., None, :]
    return variance
