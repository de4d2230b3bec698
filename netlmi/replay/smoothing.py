"""The fixed-interval Kalman smoother over a whole log."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from netlmi.bank.parts.scheduling import PlantMatrices
from netlmi.core.arrays import Bools, Floats, Ints
from netlmi.core.memory import get_available_memory
from netlmi.core.option_names import format_option
from netlmi.diagnostics.innovations import compute_state_magnitudes
from netlmi.diagnostics.matrices import (
    build_nominal_plant,
    compute_period_matrices,
    get_grid_matrices,
)
from netlmi.errors import InputError
from netlmi.kalman import factor_covariance
from netlmi.kalman.smoother import Measurements, count_smoother_bytes, smooth
from netlmi.logs.batches import PeriodBatch
from netlmi.logs.rows import LogRows
from netlmi.logs.time.clock import Clock
from netlmi.model.correlation import UncorrelatedNoises, decorrelate_noises
from netlmi.replay.estimator import EstimatorSetup
from netlmi.replay.loop import BatchEstimates
from netlmi.replay.repeats import RepeatInserter
from netlmi.replay.validity import ValidityCheck
from netlmi.spec.limits import MAX_MAGNITUDE

_DIFFUSE_PRIOR = 1e3  # the prior's standard deviation, in units of the largest plausible state
_SAMPLE_BYTES = 250  # at the peak, for the copies of its row
_SAMPLE_BYTES_PER_STATE = 64  # for its measurement equation
_MATRIX_COPIES = 4  # of each period's matrices at the peak, if the plant varies
_TIME_TOLERANCE = 1e-9  # periods


class LogSmoother:
    """Smooths one log. A sample counts at its stamp, however late it arrived."""

    def __init__(
        self,
        setup: EstimatorSetup,
        clock: Clock,
        initial: Floats,
        earlier_inputs: Floats,
        records_states: bool,
    ) -> None:
        """Start at `initial`, with a row of `earlier_inputs` for each period up to t = 0."""
        self._setup = setup
        self._initial = initial
        self._earlier_inputs = earlier_inputs
        self._inputs = earlier_inputs  # `run` appends the log's, and then those at its last step
        self._records_states = records_states
        self.repeats = RepeatInserter(setup.deadbands, setup.max_delays or (), clock)
        self.counters: dict[str, int] = {}

    def run(self, batches: Iterable[PeriodBatch]) -> Iterator[BatchEstimates]:
        """Consume all the batches, and then yield the estimates of each."""
        setup = self._setup
        plant, frame = setup.plant, setup.frame
        validity = ValidityCheck(frame, setup.max_delays, is_kalman=True)
        batches = self.repeats.insert_confirmed_repeats(self._limit_memory(batches))
        checked = [(batch, validity.find_invalid(batch)) for batch in batches]
        valid = [batch.select(~is_invalid) for batch, is_invalid in checked]
        self._inputs = np.vstack([self._earlier_inputs, *(b.u for b in valid), valid[-1].u_now[-1]])
        steps = np.arange(valid[-1].periods.stop)
        self.counters = {"received": sum(len(batch.t) for batch, _ in checked)}
        samples, stamps = self._select_samples(valid)
        self.counters["invalid"] = sum(int(is_invalid.sum()) for _, is_invalid in checked)

        scheduling = np.vstack([batch.scheduling for batch in valid])
        matrices = compute_period_matrices(plant, frame, setup.table, scheduling)
        A, Bu, B, _, _, late_Bu, D, _ = matrices
        newer, older = (self._get_acting_inputs(steps[:-1] + shift) for shift in (1 - 1e-6, 0))
        input_effects = np.matvec(Bu - late_Bu, newer) + np.matvec(late_Bu, older)
        periods = np.clip(np.ceil(stamps) - 1, 0, len(scheduling) - 1).astype(np.int64)
        values = samples["value"] - frame.offset[samples["signal"]]
        values -= np.vecdot(_select_rows(D, periods, samples), self._get_acting_inputs(stamps))
        # The outputs at t have the matrices of the period that ends at t.
        at_steps = matrices.select_points(np.maximum(steps - 1, 0))
        readout = at_steps.Cy
        if self._records_states:
            identity = np.broadcast_to(np.eye(len(plant.A)), at_steps.A.shape)
            readout = np.concatenate([readout, identity], axis=-2)
        G = B * plant.disturbance_rms
        with np.errstate(all="ignore"):
            prior = self._build_prior(samples["signal"], values)
            measurements = self._build_measurements(samples, stamps, values, matrices, periods)
            means, stds = smooth(prior, A, G, input_effects, measurements, readout)
        if not np.isfinite(means + stds).all():
            raise InputError(
                "The smoother overflowed, because an unstable mode was not observed for too long. "
                f"Smooth each part of the log with {format_option('from_')} and "
                f"{format_option('to')}."
            )

        output_count = len(plant.Cy)
        feedthrough = np.matvec(at_steps.output_feedthrough, self._get_acting_inputs(steps))
        y = means[:, :output_count] + feedthrough + frame.output_offset
        for valid_batch, (batch, is_invalid) in zip(valid, checked, strict=True):
            rows = slice(batch.periods.start, batch.periods.stop)
            all_false = np.zeros(len(batch.periods), dtype=bool)
            yield BatchEstimates(
                batch=valid_batch,
                invalid=batch.select(is_invalid) if is_invalid.any() else None,
                refused=np.zeros(len(valid_batch.t), dtype=bool),
                y=y[rows],
                std=stds[rows, :output_count],
                certified=all_false,
                healthy=all_false,
                faults={},
                states=means[rows, output_count:] if self._records_states else None,
                state_std=stds[rows, output_count:] if self._records_states else None,
            )

    def _limit_memory(self, batches: Iterable[PeriodBatch]) -> Iterator[PeriodBatch]:
        state_count = len(self._setup.plant.A)
        sample_size = _SAMPLE_BYTES + _SAMPLE_BYTES_PER_STATE * state_count
        period_size = 0
        if table := self._setup.table:
            grid = get_grid_matrices(self._setup.plant, self._setup.frame, table)
            period_size = _MATRIX_COPIES * sum(matrix[0].nbytes for matrix in grid)
        max_size = get_available_memory() / 2
        intervals = self._setup.deadbands.interval.tolist() if self._setup.deadbands else []
        repeats_per_period = sum(1 / interval for interval in intervals if interval)
        sample_count = 0.0
        for batch in batches:
            sample_count += len(batch.t) + repeats_per_period * len(batch.periods)
            period_count = batch.periods[-1]
            size = count_smoother_bytes(state_count, period_count) + sample_count * sample_size
            if size + period_count * period_size > max_size:
                raise InputError(
                    f"Smoothing the first {period_count:,} periods needs more than half of the "
                    f"free memory, which is {max_size / 1e6:,.0f} MB. Smooth each part with "
                    f"{format_option('from_')} and {format_option('to')}."
                )
            yield batch

    def _get_acting_inputs(self, times: Floats | Ints) -> Floats:
        """Return the known inputs that act from each of `times` on, after their dead times."""
        periods = np.floor(times[:, None] - self._setup.frame.input_delay + _TIME_TOLERANCE)
        rows = np.minimum(periods.astype(int) + len(self._earlier_inputs), len(self._inputs) - 1)
        return np.take_along_axis(self._inputs, rows, axis=0)

    def _select_samples(self, batches: list[PeriodBatch]) -> tuple[LogRows, Floats]:
        """Return the usable samples in the order of their stamps, and those stamps in periods."""
        samples = np.concatenate([batch.samples for batch in batches])
        delays = np.concatenate([batch.delay for batch in batches])
        stamps = np.concatenate([batch.t - batch.delay + batch.fraction for batch in batches])
        order = np.lexsort((samples["value"], samples["signal"], stamps))
        samples, delays, stamps = samples[order], delays[order], stamps[order]
        keys = np.column_stack([stamps, samples["signal"], samples["value"]])
        is_repeat = np.zeros(len(keys), dtype=bool)
        is_repeat[1:] = (keys[1:] == keys[:-1]).all(axis=1)
        is_finite = (np.abs(samples["value"]) < MAX_MAGNITUDE) & ~(samples["noise"] > MAX_MAGNITUDE)
        reasons: dict[str, Bools] = {
            "not_finite": ~is_finite,
            "future": (delays < 0) | (stamps > batches[-1].periods[-1]),
            "too_old": stamps < 0,
            "duplicates": is_repeat,
        }
        is_used = np.ones(len(samples), dtype=bool)
        dropped_counts = {}
        for reason, applies in reasons.items():
            dropped_counts[reason] = int((is_used & applies).sum())
            is_used &= ~applies
        is_late = is_used & (delays > np.array(self._setup.max_delays)[samples["signal"]])
        self.counters |= {"applied": int(is_used.sum()), "late": int(is_late.sum())}
        self.counters |= dropped_counts
        return samples[is_used], stamps[is_used]

    def _build_prior(self, sensors: Ints, values: Floats) -> Floats:
        """Return [x S] for x[0]: diffuse, but for the biases and the spec's initial covariance."""
        plant = build_nominal_plant(self._setup.plant, self._setup.frame, self._setup.table)
        distances = np.maximum(plant.noise_rms, np.finfo(float).eps)
        np.maximum.at(distances, sensors, np.abs(values - (plant.C @ self._initial)[sensors]))
        magnitudes = compute_state_magnitudes(plant, distances)
        magnitudes[magnitudes == 0] = magnitudes.max() or 1  # no sensor observes these states
        S = np.diag(np.where(plant.bias_rms > 0, plant.bias_rms, _DIFFUSE_PRIOR * magnitudes))
        if (covariance := self._setup.spec.stochastic.initial_covariance) is not None:
            root = factor_covariance(covariance)
            S[: len(root)] = np.pad(root, ((0, 0), (0, len(S) - root.shape[1])))
        return np.column_stack([self._initial, S])

    def _build_measurements(
        self,
        samples: LogRows,
        stamps: Floats,
        values: Floats,
        matrices: PlantMatrices,
        steps: Ints,
    ) -> Measurements:
        """Interpolate each reading between the step in `steps` before its stamp and the next."""
        spec, plant = self._setup.spec, self._setup.plant
        sensors = samples["signal"]
        fractions = stamps - steps
        C = _select_rows(matrices.C, steps, samples)
        end_rows = fractions[:, None] * C
        if spec.plant.continuous:  # the reading's second derivative is C (A − I) (x[t+1] − x[t])
            slopes = _select_rows(matrices.C @ matrices.A, steps, samples) - C
            end_rows += (fractions * (fractions - 1) / 2)[:, None] * slopes
        # The columns are the end rows, the start rows and the values.
        equations = np.column_stack([end_rows, C - end_rows, values])
        noises = np.where(np.isnan(samples["noise"]), plant.noise_rms[sensors], samples["noise"])
        self._decorrelate(sensors, stamps, equations, noises)
        variances = noises**2
        if spec.plant.Qc is not None:  # a Brownian bridge between the two periods
            step_noise = (
                _select_rows(matrices.C @ matrices.B, steps, samples) * plant.disturbance_rms
            )
            variances += fractions * (1 - fractions) * np.vecdot(step_noise, step_noise)
        n = len(plant.A)
        return Measurements(
            steps=steps,
            start_rows=equations[:, n : 2 * n],
            end_rows=equations[:, :n],
            values=equations[:, -1],
            noise_variances=variances,
            wrap_periods=self._setup.frame.turn[sensors],
        )

    def _decorrelate(
        self, sensors: Ints, stamps: Floats, equations: Floats, noises: Floats
    ) -> None:
        """Make the noises of correlated sensors that share a stamp independent, in place."""
        spec_sensors = self._setup.spec.sensors
        mixing = self._setup.frame.noise_mixing != 0
        is_correlated = mixing.sum(axis=0) + mixing.sum(axis=1) > 2
        indices = np.flatnonzero(is_correlated[sensors])

        @cache
        def factor_noises(present: tuple[int, ...]) -> UncorrelatedNoises:
            names = [spec_sensors[i].name for i in present]
            subset = [spec_sensors[i] for i in present]
            pairs = [tuple(p for p in s.correlation or () if p[0] in names) for s in subset]
            return decorrelate_noises(
                [replace(s, correlation=p) for s, p in zip(subset, pairs, strict=True)]
            )

        for group in np.split(indices, np.flatnonzero(np.diff(stamps[indices])) + 1):
            present, first_indices = np.unique(sensors[group], return_index=True)
            if len(present) > 1:
                group = group[first_indices]
                factors = factor_noises(tuple(present.tolist()))
                equations[group] = np.linalg.solve(factors.mixing, equations[group])
                noises[group] = factors.rms


def _select_rows(matrix: Floats, periods: Ints, samples: LogRows) -> Floats:
    """Return each sample's row of `matrix`, which has a leading axis of periods if it varies."""
    return matrix[periods, samples["signal"]] if matrix.ndim > 2 else matrix[samples["signal"]]
