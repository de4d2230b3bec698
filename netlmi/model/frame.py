"""Construction of a spec's `Frame`: the conversions between its signals and its linear model."""

import numpy as np

from netlmi.bank.parts.frame import NO_LIMIT, Frame
from netlmi.core.arrays import Floats
from netlmi.model.correlation import decorrelate_noises
from netlmi.model.sampling import compute_late_input_matrix
from netlmi.spec.data import Spec

_WRAP_PERIODS = {None: 0.0, "radians": 2 * np.pi, "degrees": 360.0}


def build_frame(spec: Spec) -> Frame | None:
    """Build the frame of `spec`, or return None if it is the identity."""
    return assemble_frame(spec, compute_late_Bu(spec))


def compute_late_Bu(spec: Spec, unit: Floats | None = None) -> Floats:
    """Compute the plant's rows of `Frame.late_Bu`. `unit` is as in `apply_zero_order_hold`."""
    known_indices = [j for j, spec_input in enumerate(spec.inputs) if spec_input.rate_rms is None]
    late_Bu = np.zeros((len(spec.plant.A), len(known_indices)))
    for column, j in enumerate(known_indices):
        if fraction := spec.inputs[j].delay % 1:
            late_Bu[:, column] = compute_late_input_matrix(spec.plant, fraction, unit)[:, j]
    return late_Bu


def assemble_frame(spec: Spec, late_Bu: Floats) -> Frame | None:
    """Build the frame of `spec` from the plant's rows of `late_Bu`, its only discretised part."""
    sensors = spec.sensors
    is_known = np.array([spec_input.rate_rms is None for spec_input in spec.inputs], dtype=bool)
    estimated_count = int((~is_known).sum())
    bias_count = sum(sensor.bias is not None for sensor in sensors)
    initial_mean = spec.stochastic.initial_mean
    if initial_mean is None:
        initial_mean = np.zeros(len(spec.plant.A) + estimated_count)
    output_offset = spec.outputs.offset
    if output_offset is None:
        output_offset = np.zeros(len(spec.outputs.names))
    max_repeats = [
        NO_LIMIT if sensor.max_repeats is None else sensor.max_repeats for sensor in sensors
    ]
    frame = Frame(
        offset=np.array([sensor.offset or 0.0 for sensor in sensors]),
        output_offset=output_offset,
        turn=np.array([sensor.wrap or _WRAP_PERIODS[sensor.angle] for sensor in sensors]),
        initial=np.pad(initial_mean, (0, bias_count)),
        valid=np.array([sensor.valid or (-np.inf, np.inf) for sensor in sensors]),
        max_repeats=np.array(max_repeats, dtype=np.int64),
        input_delay=np.array([spec_input.delay for spec_input in spec.inputs], dtype=float)[
            is_known
        ],
        late_Bu=np.pad(late_Bu, ((0, estimated_count + bias_count), (0, 0))),
        feedthrough=np.array([sensor.D[is_known] for sensor in sensors]),
        output_feedthrough=spec.outputs.D[:, is_known],
        noise_mixing=decorrelate_noises(sensors).mixing,
    )
    return None if frame.is_neutral else frame
