"""The errors of the runtime's `Predictor`, with its packet rules, on any traffic."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.frame import Frame
from netlmi.runtime import Predictor, TrafficWarning
from netlmi.simulation.chunks import Chunk, ChunkErrors, Trajectory

# The runtime takes `initial_error` and the inputs' `valid` ranges from the stored spec. A
# simulation sets its own initial error and its own inputs, so its banks have no spec.
_EMPTY_SPEC = "{}"


class PredictorErrors:
    """Steps a `Predictor` through chunks. Build it with one of the two `from_` methods."""

    def __init__(self, bank: Bank, *, records_std: bool = False, **options: Any) -> None:
        if bank.model.inputs:
            options["initial_inputs"] = np.zeros(len(bank.model.inputs))
        self._predictor = Predictor(replace(bank, spec=_EMPTY_SPEC), **options)
        self._records_health = "initial_error" in options
        self._records_std = records_std

    @staticmethod
    def from_error_model(bank: Bank, **options: Any) -> PredictorErrors:
        """Build the simulation for chunks without a trajectory. No plant state can overflow.

        The estimator is linear, so its error for the signals w and v equals its error on a plant
        at rest, if the known inputs are −w and the samples are v. Offsets, wrapping and limits
        apply to the true signals, and so are omitted. `options` are passed to the `Predictor`.
        """
        model = replace(bank.model, Bu=bank.model.B, inputs=bank.model.disturbances)
        bank = _remove_envelope(replace(bank, model=model, frame=None))
        return PredictorErrors(bank, **options)

    @staticmethod
    def from_true_plant(bank: Bank, *, is_steered: bool, **options: Any) -> PredictorErrors:
        """Build the simulation for chunks with a trajectory. Readings neither wrap nor saturate."""
        neutral = Frame.neutral(bank.model)
        frame = replace(
            bank.frame or neutral,
            turn=neutral.turn,
            initial=neutral.initial,
            valid=neutral.valid,
            max_repeats=neutral.max_repeats,
        )
        bank = _add_steering_inputs(bank, frame) if is_steered else replace(bank, frame=frame)
        return PredictorErrors(bank, **options)

    @property
    def counters(self) -> dict[str, int]:
        """The `Predictor`'s counters, over all chunks so far."""
        return self._predictor.counters

    def advance(self, chunk: Chunk) -> ChunkErrors:
        """Return the errors over `chunk`, and with `initial_error` also the bound and health."""
        predictor = self._predictor
        model = predictor.bank.model
        periods = chunk.traffic.periods
        trajectory = chunk.trajectory or Trajectory(
            states=np.zeros((periods, len(model.states))),
            outputs=np.zeros((periods, len(model.outputs))),
            inputs=-chunk.w,
            readings=chunk.v,
        )
        states = np.empty_like(trajectory.states)
        outputs = np.empty_like(trajectory.outputs)
        update_periods = []
        bounds = []
        healthy = []
        stds = []
        variables = [None] * periods if chunk.scheduling is None else chunk.scheduling.tolist()
        traffic = chunk.traffic.split_by_period(model.sensors, trajectory.readings.tolist())
        with warnings.catch_warnings(action="ignore", category=TrafficWarning):  # see `counters`
            for k, packets in enumerate(traffic):
                next_inputs = trajectory.inputs[k + 1] if chunk.trajectory else None
                outputs[k] = predictor.step(
                    packets, trajectory.inputs[k], u_now=next_inputs, scheduling=variables[k]
                )
                states[k] = predictor.state
                if predictor.innovations:
                    update_periods.append(k)
                if self._records_health:
                    bounds.append(predictor.error_bound)
                    healthy.append(predictor.healthy)
                if self._records_std:
                    stds.append(predictor.std)
        if self.counters["overflows"]:  # the estimate restarted from zero
            states[:] = np.inf
        return ChunkErrors(
            states=trajectory.states - states,
            outputs=trajectory.outputs - outputs,
            update_periods=np.array(update_periods, dtype=np.int64),
            bounds=np.array(bounds) if self._records_health else None,
            healthy=np.array(healthy) if self._records_health else None,
            stds=np.array(stds) if self._records_std else None,
        )


def _remove_envelope(bank: Bank) -> Bank:
    """Return the bank without limits on its states and known inputs."""
    if bank.tolerances is None:
        return bank
    tolerances = replace(
        bank.tolerances,
        state_limits=np.full_like(bank.tolerances.state_limits, np.inf),
        input_limits=np.full(len(bank.model.inputs), np.inf),
    )
    return replace(bank, tolerances=tolerances)


def _add_steering_inputs(bank: Bank, frame: Frame) -> Bank:
    """Return the bank with one more known input for each named state, which adds to that state."""
    model = bank.model
    n = len(model.states)
    padding = ((0, 0), (0, n))
    model = replace(
        model,
        Bu=np.hstack([model.Bu, np.eye(len(model.A), n)]),
        inputs=model.inputs + tuple(f"steering of {name}" for name in model.states),
    )
    frame = replace(
        frame,
        input_delay=np.pad(frame.input_delay, (0, n)),
        late_Bu=np.pad(frame.late_Bu, padding),
        feedthrough=np.pad(frame.feedthrough, padding),
        output_feedthrough=np.pad(frame.output_feedthrough, padding),
    )
    if (table := bank.scheduling) is not None:
        table_padding = ((0, 0), *padding)
        table = replace(
            table,
            Bu=np.pad(table.Bu, table_padding) + np.eye(n, len(model.inputs), table.Bu.shape[2]),
            late_Bu=np.pad(table.late_Bu, table_padding),
            feedthrough=np.pad(table.feedthrough, table_padding),
            output_feedthrough=np.pad(table.output_feedthrough, table_padding),
        )
    return _remove_envelope(replace(bank, model=model, frame=frame, scheduling=table))
