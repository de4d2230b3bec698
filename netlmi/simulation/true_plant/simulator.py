"""The true plant's states, inputs and raw readings over a run."""

from dataclasses import replace

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.frame import Frame
from netlmi.core.arrays import Floats
from netlmi.simulation.chunks import Chunk, Trajectory, propagate_states
from netlmi.simulation.traffic import TIME_ROUNDING
from netlmi.simulation.true_plant.deadband import DeadbandSender
from netlmi.simulation.true_plant.excitation import Excitation, get_envelope_limits
from netlmi.simulation.true_plant.model import TruePlant

_MAX_ENVELOPE_USAGE = 0.98  # the margin covers peaks between two periods


class PlantSimulator:
    """Simulates a true plant from a zero state. The first chunk sets the excitation's scale."""

    def __init__(self, bank: Bank, plant: TruePlant, excitation: Excitation) -> None:
        self._plant = plant
        self.excitation = excitation
        self.is_steered = excitation.states is not None or excitation.state_limits is not None
        self.sender = None if bank.deadbands is None else DeadbandSender(bank.deadbands)
        self._limits = get_envelope_limits(bank)
        self._noise_mixing = (bank.frame or Frame.neutral(bank.model)).noise_mixing
        self._time = 0
        self._scale: float | None = None
        self._state = np.zeros(len(plant.A))
        self._recent_readings = np.tile(
            plant.frame.offset, (int(bank.schedule.longest.max()) + 1, 1)
        )
        self.peaks = np.zeros(len(self._limits))  # of the states, and then of the known inputs

    def advance(self, chunk: Chunk) -> Chunk:
        """Return `chunk` with the trajectory, and without the samples that a deadband suppresses.

        Steering adds a known input for each state.
        """
        if chunk.matrices is not None:
            self._plant = self._plant.replace_matrices(chunk.matrices)
        plant = self._plant
        times = self._time + np.arange(chunk.traffic.periods + 1.0)
        disturbances = np.matvec(plant.B, chunk.w)
        if self._scale is None:
            self._scale = self._compute_max_scale(times, disturbances)
        states, before_steering, inputs = self._compute_response(times, disturbances, self._scale)
        magnitudes = np.abs(_stack_limited_signals(states, before_steering, inputs))
        self.peaks = np.maximum(self.peaks, magnitudes.max(axis=0))

        frame = plant.frame
        acting_inputs = self._compute_delayed_inputs(times[1:], self._scale)
        outputs = np.matvec(plant.Cy, states) + np.matvec(frame.output_feedthrough, acting_inputs)
        outputs += frame.output_offset
        readings = np.matvec(plant.C, states) + np.matvec(frame.feedthrough, acting_inputs)
        chunk, readings = self._sample_readings(chunk, readings + frame.offset)
        self._state = states[-1]
        self._time += len(states)
        if self.is_steered:
            inputs = np.hstack([inputs, np.pad(states - before_steering, ((0, 1), (0, 0)))])
        trajectory = Trajectory(states=states, outputs=outputs, inputs=inputs, readings=readings)
        return replace(chunk, trajectory=trajectory)

    def _compute_commanded_inputs(self, times: Floats, scale: float) -> Floats:
        """Return the commanded known inputs. `times` has one column, or one for each input."""
        return scale * self.excitation.inputs * self.excitation.compute_waveform(times)

    def _compute_delayed_inputs(self, times: Floats, scale: float) -> Floats:
        """Return the known inputs that act on the plant at `times`, after their dead times."""
        dead_times = self._plant.frame.input_delay
        return self._compute_commanded_inputs(
            np.floor(times[:, None] - dead_times + TIME_ROUNDING), scale
        )

    def _compute_response(
        self, times: Floats, disturbances: Floats, scale: float
    ) -> tuple[Floats, Floats, Floats]:
        """Return the states at times[1:] after and before steering, and the inputs at `times`."""
        plant = self._plant
        late_Bu = plant.frame.late_Bu
        input_times = times[:-1, None] - np.floor(plant.frame.input_delay + TIME_ROUNDING)
        forcing = (
            disturbances
            + np.matvec(plant.Bu - late_Bu, self._compute_commanded_inputs(input_times, scale))
            + np.matvec(late_Bu, self._compute_commanded_inputs(input_times - 1, scale))
        )
        inputs = self._compute_commanded_inputs(times[:, None], scale)
        if self.excitation.states is not None:
            waveform = self.excitation.compute_waveform(times[1:, None])
            states = scale * self.excitation.states * waveform + disturbances
            return states, np.vstack([self._state, states[:-1]]) @ plant.A.T + forcing, inputs
        if (limits := self.excitation.state_limits) is not None:
            return *_propagate_within_limits(plant.A, forcing, self._state, limits), inputs
        states = propagate_states(plant.A, forcing, self._state)
        return states, states, inputs

    def _compute_max_scale(self, times: Floats, disturbances: Floats) -> float:
        """Return the largest scale at which the disturbed response stays within the envelope."""
        if self.excitation.state_limits is not None:
            return 1.0
        excitation_response = _stack_limited_signals(
            *self._compute_response(times, 0 * disturbances, 1.0)
        )
        disturbance_response = _stack_limited_signals(
            *self._compute_response(times, disturbances, 0.0)
        )
        margin = _MAX_ENVELOPE_USAGE * self._limits - disturbance_response * np.sign(
            excitation_response
        )
        is_excited = excitation_response != 0
        scale = float(
            (margin[is_excited] / np.abs(excitation_response[is_excited])).min(initial=np.inf)
        )
        return max(scale, 0.0) if np.isfinite(scale) else 1.0

    def _sample_readings(self, chunk: Chunk, readings: Floats) -> tuple[Chunk, Floats]:
        """Return the chunk of the samples that were sent, and their values.

        `readings` has every sensor's noise-free reading at the end of each period.
        """
        traffic = chunk.traffic
        history_length = len(self._recent_readings)

        # A packet's samples share their arrival and their delay.
        keys, row = np.unique(traffic.arrival * history_length + traffic.delay, return_inverse=True)
        noises = np.zeros((len(keys), len(self._noise_mixing)))
        noises[row, traffic.sensor] = chunk.v
        noises = noises @ self._noise_mixing.T
        if self.sender is not None:
            assert chunk.sensor_noises is not None
            noisy_readings = readings + chunk.sensor_noises
            messages = self.sender.select_messages(noisy_readings, self._time + 1)
            readings[:, self.sender.sensors] = messages[:, self.sender.sensors]
            noises[:, self.sender.sensors] = 0

        history = np.vstack([self._recent_readings, readings])
        self._recent_readings = history[len(readings) :]
        values = history[history_length + traffic.arrival - traffic.delay, traffic.sensor]
        values += noises[row, traffic.sensor]
        if self.sender is None:
            # The runtime drops exact duplicates, and a graph walk can repeat a timestamp.
            return chunk, values + 4 * traffic.delay * np.spacing(values)
        is_sent = ~np.isnan(values)
        sent_chunk = replace(chunk, traffic=traffic.select_samples(is_sent), v=chunk.v[is_sent])
        return sent_chunk, values[is_sent]


def _propagate_within_limits(
    A: Floats, forcing: Floats, state: Floats, limits: Floats
) -> tuple[Floats, Floats]:
    """Return the states after and before each entry that exceeds its limit is reset to zero."""
    states, before_reset = np.empty_like(forcing), forcing.copy()
    transitions = np.broadcast_to(A, (len(forcing), *A.shape[-2:]))
    for k, (transition, unlimited) in enumerate(zip(transitions, before_reset, strict=True)):
        unlimited += transition.dot(state)
        states[k] = state = unlimited * (np.abs(unlimited) <= limits)
    return states, before_reset


def _stack_limited_signals(states: Floats, before_steering: Floats, inputs: Floats) -> Floats:
    """Stack all values that the envelope limits, with a column for each state and known input."""
    return np.block([[states, inputs[:-1]], [before_steering, inputs[1:]]])
