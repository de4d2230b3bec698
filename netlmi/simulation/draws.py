"""The random traffic, signals and scheduling variables of a run, independent of the gains."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from netlmi.bank.data import Bank
from netlmi.core.arrays import Floats, Ints
from netlmi.simulation.chunks import Chunk
from netlmi.simulation.conditions import Conditions
from netlmi.simulation.scheduling import compute_exact_matrices, generate_values
from netlmi.simulation.traffic import generate_traffic


def draw_run(
    bank: Bank, conditions: Conditions, periods: int, seed: int, *, add_biased: bool = False
) -> Iterator[Chunk]:
    """Yield the chunks of a run of `periods`. The traffic does not depend on the kind of signal.

    With `add_biased`, the signals have a batch axis: those of `conditions`, then biased ones.
    """
    model = bank.model
    network_rng, signal_rng, scheduling_rng = np.random.default_rng(seed).spawn(3)
    values = generate_values(bank, conditions.scheduling, scheduling_rng)
    # The channels are the sensor noises, followed by the disturbances.
    channel_rms = np.concatenate([model.noise_rms, model.disturbance_rms])
    disturbance_channels = np.arange(len(model.sensors), len(channel_rms))
    phases = signal_rng.uniform(0, 2 * np.pi, len(channel_rms))
    bias_signs = np.where(phases < np.pi, 1.0, -1.0)

    def draw_signal(times: Ints, channels: Ints) -> Floats:
        times, channels = np.broadcast_arrays(times, channels)
        if conditions.cycle:
            angles = 2 * np.pi * times / conditions.cycle + phases[channels]
            unit_signal = np.sqrt(2) * np.sin(angles)
        elif conditions.signals == "biased":
            unit_signal = bias_signs[channels]
        else:
            unit_signal = signal_rng.standard_normal(times.shape)
        if add_biased:
            unit_signal = np.stack([unit_signal, bias_signs[channels]])
        return unit_signal * channel_rms[channels]

    start = 0
    for traffic in generate_traffic(bank, conditions, periods, network_rng):
        times = start + np.arange(traffic.periods)
        timestamps = start + 1 + traffic.arrival - traffic.delay
        w = draw_signal(times[:, None], disturbance_channels)
        v = draw_signal(timestamps, traffic.sensor)
        chunk = Chunk(traffic, w, v)
        if bank.scheduling is not None:
            scheduling = np.array(list(islice(values, traffic.periods)))
            matrices = compute_exact_matrices(bank, scheduling)
            chunk = replace(chunk, scheduling=scheduling, matrices=matrices)
        if bank.deadbands is not None:
            sensor_noises = draw_signal(times[:, None] + 1, np.arange(len(model.sensors)))
            chunk = replace(chunk, sensor_noises=sensor_noises)
        yield chunk
        start += traffic.periods
