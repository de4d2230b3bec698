"""The worst-case signals for the H∞ filter at the horizon, when a cycle of timestamps repeats.

The horizon's error is a periodic system, e[t] = F[t] e[t−1] + G[t] w[t] − L[t] v[t]. For signals
whose phase advances by θ in a cycle, its steady state solves one sparse, cyclic system of
equations, whose cost is linear in the cycle's length. The output error, D periods later, is

    Cy A^D e[t] + Σ_{j=1..D} Cy A^(D−j) B w[t + j].

As in lifting.py, a power iteration normalises each channel separately. The delays have no effect,
since every sample is buffered until the horizon. For a scheduled plant, the powers of A become
products of the periods' matrices.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.scheduling import PlantMatrices
from netlmi.core.arrays import Complex, Floats
from netlmi.runtime.estimators.timer import TimerGain
from netlmi.simulation.search.lifting import TIE_TOLERANCE, compute_stable_poles, find_resonances
from netlmi.simulation.search.stamp_cycles import StampCycle, iter_samples

type LinearMap = Callable[[Complex], Complex]


@dataclass(frozen=True, eq=False)
class PeriodicSignals:
    """In cycle r the signals are Re(s e^(2πi · frequency · r))."""

    rms: float  # of the resulting output error
    frequency: Fraction  # θ / 2π
    s: Complex  # (periods, disturbances + sensors)

    def to_time_series(self) -> Floats:
        """Return a row for each period of one full repetition of the signals."""
        cycles = np.arange(self.frequency.denominator)
        phases = np.exp(2j * np.pi * float(self.frequency) * cycles)
        return (phases[:, None, None] * self.s).real.reshape(-1, self.s.shape[1])


class HorizonModel:
    """The matrices common to all cycles, scaled so the Lyapunov matrix has a unit diagonal."""

    def __init__(self, bank: Bank) -> None:
        """Scale the model of `bank`, which must be observable."""
        model = bank.model
        self.table = bank.scheduling
        self.gains = TimerGain(bank)
        self.signal_rms = np.concatenate([model.disturbance_rms, model.noise_rms])
        self.plant = _CyclePlant(
            self.gains, model.A[None], model.B[None], model.rows[None, :, 0], model.Cy[None]
        )


class _CyclePlant:
    """The scaled matrices. Their leading axis has one entry, or one for each period of a cycle."""

    def __init__(self, gains: TimerGain, A: Floats, B: Floats, C: Floats, Cy: Floats) -> None:
        units, delay = gains.units, gains.horizon.delay
        self.A = A * units / units[:, None]
        self.B = B / units[:, None]
        self.C = C  # in the spec's units
        rows = np.arange(len(A))
        self.E = Cy[(rows + delay) % len(A)] * units  # becomes Cy A^D
        # Entry (k, j) is the response to w[t + j], for t = k + 1.
        self.impulse_response = np.zeros((len(A), delay + 1, Cy.shape[1], B.shape[2]))
        for j in range(delay, 0, -1):
            self.impulse_response[:, j] = self.E @ self.B[(rows + j) % len(A)]
            self.E = self.E @ self.A[(rows + j) % len(A)]


class PeriodicError:
    """The error dynamics over one cycle. Row k of each array is the period t = k + 1."""

    def __init__(self, model: HorizonModel, cycle: StampCycle) -> None:
        gains, plant = model.gains, model.plant
        if model.table is not None:
            matrices = PlantMatrices.interpolate(model.table, cycle.scheduling)
            plant = _CyclePlant(gains, matrices.A, matrices.B, matrices.C, matrices.Cy)
        _, n, q = plant.B.shape
        steps = np.zeros((cycle.periods, n, n + len(model.signal_rms)))  # [F G −L]
        steps[:, :, : n + q] = np.concatenate([plant.A, plant.B], axis=2)
        weights = np.zeros((cycle.periods, len(model.signal_rms)))  # in each channel's mean square
        weights[:, :q] = 1
        for timestamp, packet, timers in iter_samples(cycle):
            sensors = np.array(gains.members[packet])
            C = plant.C[(timestamp - 1) % len(plant.C)]
            L = gains.compute_gain(packet, timers, C) / gains.units[:, None]
            step = steps[timestamp - 1]
            step -= L @ (C[sensors] * gains.units @ step)
            step[:, n + q + sensors] = -L
            weights[timestamp - 1, q + sensors] = timers[packet]

        # In units of this scale, a channel has its specified RMS when its squares sum to 1.
        present = weights > 0
        self._scale = present * model.signal_rms * np.sqrt(cycle.periods / weights.clip(min=1))
        self._plant = plant
        self._F = steps[:, :, :n]
        self._G = (steps[:, :, n:] * self._scale[:, None]).astype(complex)

    def find_resonances(self) -> list[Fraction]:
        """Return θ / 2π of the lightly damped poles. Raise VerificationError if unstable."""
        monodromy = np.eye(self._F.shape[1])
        for F in self._F:
            monodromy = F.dot(monodromy)
        return find_resonances(compute_stable_poles(monodromy))

    def find_worst_signals(
        self, frequencies: Iterable[Fraction], *, iterations: int
    ) -> PeriodicSignals:
        """Maximise the output RMS over `frequencies` (θ / 2π, from 0 to 1/2)."""
        candidates = [
            self._maximise_at_frequency(value, iterations) for value in dict.fromkeys(frequencies)
        ]
        threshold = max(signals.rms for signals in candidates) * (1 - TIE_TOLERANCE)
        return next(signals for signals in candidates if signals.rms >= threshold)

    def _maximise_at_frequency(self, frequency: Fraction, iterations: int) -> PeriodicSignals:
        periods, n, _ = self._F.shape
        q = self._plant.B.shape[2]
        E = self._plant.E
        theta = 2 * np.pi * float(frequency)
        is_real = frequency.denominator <= 2
        lu_factors = self._factorise_cyclic_system(np.exp(1j * theta))
        carrier = np.exp(1j * theta * np.arange(periods) / periods)[:, None]
        predict, predict_adjoint = self._build_prediction_maps(theta)
        w_scale = self._scale[0, :q]

        def compute_response(s: Complex) -> Complex:
            e = lu_factors.solve((self._G @ s[..., None]).ravel()).reshape(periods, n)
            return np.asarray(np.matvec(E, e) + carrier * predict(s[:, :q] * w_scale / carrier))

        def compute_adjoint_response(y: Complex) -> Complex:
            costate = lu_factors.solve((y[:, None] @ E).ravel(), trans="H").reshape(periods, 1, n)
            s: Complex = (costate @ self._G)[:, 0]
            s[:, :q] += carrier * predict_adjoint(y / carrier) * w_scale
            return s

        def normalise_channels(s: Complex) -> Complex:
            s = s.real.astype(complex) if is_real else s
            norms = np.linalg.norm(s, axis=0)
            return np.asarray(s / np.where(norms > 0, norms, 1))

        # The initial vector has a constant part, and no symmetry that could exclude the maximiser.
        initial_vector = 1 + np.sin(np.arange(self._scale.size) ** 2.0 + 1)
        s = normalise_channels(initial_vector.reshape(periods, -1) * (self._scale > 0) * carrier)
        for _ in range(iterations):
            s = normalise_channels(compute_adjoint_response(compute_response(s)))
        rms = float(np.linalg.norm(compute_response(s)) / np.sqrt(periods))
        amplitude = 1 if is_real else 2**0.5  # Re(s e^(iθr)) has half the power of s
        return PeriodicSignals(rms, frequency, s * self._scale * amplitude)

    def _factorise_cyclic_system(self, phase_step: complex) -> Any:
        """Return the LU factors of e[t] − F[t] e[t−1], where e[0] = e[periods] / `phase_step`."""
        from scipy import sparse  # slow to import
        from scipy.sparse.linalg import splu

        periods, n, _ = self._F.shape
        blocks = self._F.astype(complex)
        blocks[0] /= phase_step
        previous_indices = np.roll(np.arange(periods), 1)
        shape = (periods * n, periods * n)
        F = sparse.bsr_array(
            (blocks, previous_indices, np.arange(periods + 1)), shape=shape
        ).tocsc()
        F.eliminate_zeros()
        return splu(sparse.eye_array(periods * n, format="csc") - F, permc_spec="NATURAL")

    def _build_prediction_maps(self, theta: float) -> tuple[LinearMap, LinearMap]:
        """Return the map from w after the horizon to the output error, and its adjoint.

        Both signals are divided by the carrier e^(i `theta` t / periods), so they are periodic.
        """
        periods = len(self._F)
        impulse_response = self._plant.impulse_response
        lags = np.arange(impulse_response.shape[1])
        modulated = impulse_response * np.exp(1j * theta * lags / periods)[:, None, None]
        if len(modulated) > 1:
            rows = np.arange(periods)[:, None]
            later, earlier = (rows + lags) % periods, (rows - lags) % periods
            adjoint = modulated[earlier, lags].conj()
            return (
                lambda w: np.einsum("tjyw,tjw->ty", modulated, w[later]),
                lambda y: np.einsum("tjyw,tjy->tw", adjoint, y[earlier]),
            )

        # For constant matrices the map is a convolution, whose cost does not grow with the delay.
        folded = np.zeros((periods, *modulated.shape[2:]), dtype=complex)
        np.add.at(folded, lags % periods, modulated[0])
        spectrum = np.fft.ifft(folded, axis=0) * periods

        def apply_spectrum(matrices: Complex, signal: Complex) -> Complex:
            return np.fft.ifft(np.matvec(matrices, np.fft.fft(signal, axis=0)), axis=0)

        return partial(apply_spectrum, spectrum), partial(apply_spectrum, spectrum.conj().mT)
