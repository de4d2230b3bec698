"""An uncertain model as an exact model with additional signals. docs/proofs.md has the proof.

The true plant adds d = ΔA x + ΔB u + ΔBw w to the model's right side, and within the envelope each
row of d has a known size. In a discrete plant each row is one more disturbance channel. In a
continuous one d changes within a period, so what it adds to the state is enclosed in a box, whose
edges are the channels. There are never more of them than the plant has states.
"""

import math
from dataclasses import dataclass

import numpy as np

from netlmi.bank.parts.tolerances import Tolerances
from netlmi.core.arrays import Bools, Floats
from netlmi.errors import InputError
from netlmi.model.correlation import decorrelate_noises, decorrelate_rows
from netlmi.model.units import compute_balancing_units, rescale_matrix
from netlmi.spec.data import Plant, Spec
from netlmi.spec.derived.uncertainty import (
    SystemMatrices,
    compute_radii,
    get_uncertain_matrices,
    stack_nominal_matrices,
)

CHANNEL_SUFFIX = "_tolerance"

# Each size is inflated slightly, so that it exceeds the value that the verifier computes.
_MARGIN = 1 + 1e-6
_FORMULA_TOLERANCE = 1e-11  # Exceeds the relative error of exp or inv on another machine.
_GRAMIAN_ERROR = 1e-11  # Relative to the terms of a Gramian's diagonal.

_MIN_HALVINGS = 2
_QUADRATURE_NODES = 10  # Exact up to rounding on a step with a norm of A t below 1/2.
_MAX_CONDITION_NUMBER = 1e5  # The limit for the matrix of the box's edges.


@dataclass(frozen=True, eq=False)
class SignalSizes:
    """Bounds on the model error within the envelope."""

    bounded: Floats  # (n,): the RMS of each row of d, excluding its white part
    white: Floats  # (n,): the RMS of the mean over a period of ΔBw times a white noise
    noise: Floats  # (m,): the error in each decorrelated reading
    output: Floats  # (outputs,): the error in each output


@dataclass(frozen=True, eq=False)
class Box:
    """An enclosure of the state increment due to d: `edges` times signals of bounded RMS."""

    states: Bools  # (n,): a mask of the states that d reaches, which name the edges
    edges: Floats  # (n, k)
    bounded_gain: Floats  # (k, n): maps `SignalSizes.bounded` to the lengths
    white_gain: Floats  # (k, n): maps `SignalSizes.white` to the lengths

    def compute_lengths(self, sizes: SignalSizes) -> Floats:
        """Return the RMS of each edge's signal, given the model error `sizes`."""
        return self.bounded_gain @ sizes.bounded + self.white_gain @ sizes.white


def build_tolerances(spec: Spec) -> Tolerances | None:
    """Build the `Tolerances` of `spec`, or return None if its matrices are exact."""
    if spec.tolerances is None or not get_uncertain_matrices(spec):
        return None
    radius = SystemMatrices(
        *(
            np.where(
                spec_radius > 0, spec_radius * _MARGIN + _FORMULA_TOLERANCE * np.abs(nominal), 0.0
            )
            for spec_radius, nominal in zip(
                compute_radii(spec), stack_nominal_matrices(spec), strict=True
            )
        )
    )
    sizes = compute_signal_sizes(spec, radius)
    box = compute_enclosing_box(spec.plant, sizes)
    channels = box.edges * box.compute_lengths(sizes) * _MARGIN
    state_limits, input_limits = get_envelope_limits(spec)
    return Tolerances(
        parameters=tuple(spec.tolerances.ranges),
        ranges=np.array(list(spec.tolerances.ranges.values())),
        plant_radius=radius.plant,
        sensor_radius=radius.sensors,
        output_radius=radius.outputs,
        state_limits=state_limits,
        input_limits=input_limits,
        channels=np.pad(channels, ((0, len(state_limits) - len(channels)), (0, 0))),
        channel_names=tuple(
            spec.plant.states[k] + CHANNEL_SUFFIX for k in np.flatnonzero(box.states)
        ),
        noise=sizes.noise * _MARGIN,
        output=sizes.output * _MARGIN,
    )


def get_envelope_limits(spec: Spec) -> tuple[Floats, Floats]:
    """Return the limits of the states and of the known inputs of `spec`; infinite by default."""
    estimated_names = [
        spec_input.name for spec_input in spec.inputs if spec_input.rate_rms is not None
    ]
    known_names = [spec_input.name for spec_input in spec.inputs if spec_input.rate_rms is None]
    bias_limits = [math.inf for sensor in spec.sensors if sensor.bias]
    state_limits = [
        spec.envelope.get(name, math.inf) for name in (*spec.plant.states, *estimated_names)
    ]
    input_limits = [spec.envelope.get(name, math.inf) for name in known_names]
    return np.array(state_limits + bias_limits), np.array(input_limits, dtype=float)


def compute_signal_sizes(spec: Spec, radius: SystemMatrices) -> SignalSizes:
    """Bound the model error: `radius` times the envelope and the disturbance RMS of `spec`."""
    plant = spec.plant
    names = [*plant.states, *(spec_input.name for spec_input in spec.inputs)]
    limits = np.array([spec.envelope.get(name, math.inf) for name in names])
    needs_limit = np.vstack([rows[:, : len(names)] for rows in radius]).any(axis=0)
    if not np.isfinite(limits[needs_limit]).all():
        raise InputError("envelope: a tolerance multiplies a state or an input that has none.")
    limits = np.where(needs_limit, limits, 0.0)

    disturbance_sizes = radius.plant[:, len(names) :] @ plant.disturbance_rms
    if plant.Q is not None:  # An entry of w is a sum of channels, which align in the worst case.
        disturbance_sizes *= math.sqrt(len(plant.Q))
    white = disturbance_sizes if plant.Qc is not None else np.zeros_like(disturbance_sizes)
    mixing = decorrelate_noises(spec.sensors).mixing
    reading_limits = np.append(limits, 1.0)
    return SignalSizes(
        bounded=radius.plant[:, : len(names)] @ limits + (disturbance_sizes - white),
        white=white,
        noise=np.abs(decorrelate_rows(mixing, np.eye(len(mixing))))
        @ radius.sensors
        @ reading_limits,
        output=radius.outputs @ reading_limits,
    )


def compute_enclosing_box(plant: Plant, sizes: SignalSizes) -> Box:
    """Return the smallest candidate box for a disturbance of `sizes` over one period of `plant`."""
    is_driven = sizes.bounded + sizes.white > 0
    identity = np.eye(len(plant.A))
    if not (plant.continuous and is_driven.any()):
        return Box(is_driven, identity[:, is_driven], identity[is_driven], identity[is_driven])
    assert plant.period is not None
    is_reached = is_driven
    for _ in plant.A:
        is_reached = is_reached | (plant.A != 0) @ is_reached
    A = plant.A[np.ix_(is_reached, is_reached)] * plant.period
    unit = compute_balancing_units(A)
    to_balanced = identity[is_reached] * plant.period / unit[:, None]
    boxes = [
        Box(
            states=is_reached,
            edges=identity[:, is_reached] * unit @ edges,
            bounded_gain=bounded_gain @ to_balanced,
            white_gain=white_gain @ to_balanced,
        )
        for edges, bounded_gain, white_gain in _list_candidate_boxes(
            rescale_matrix(A, unit), is_driven[is_reached]
        )
    ]
    # Select the box of least volume, a choice that is independent of the units.
    return min(
        boxes,
        key=lambda box: np.linalg.slogdet(box.edges[is_reached] * box.compute_lengths(sizes))[1],
    )


def _list_candidate_boxes(A: Floats, is_driven: Bools) -> list[tuple[Floats, Floats, Floats]]:
    """List edge matrices T for a period of length 1, with two norms of each entry of T⁻¹ exp(A t).

    The first bounds the L₁ norm, by the Cauchy–Schwarz inequality on each subinterval. The second
    is the L₂ norm. The best edges are usually the step responses to d, since only the variation of
    d within a period then projects on other edges. The identity is always a candidate.
    """
    step_response, subintervals = _integrate_subintervals(A, is_driven)
    edge_matrices = [np.eye(len(A))]
    if np.linalg.cond(step_response) < _MAX_CONDITION_NUMBER:
        edge_matrices.insert(0, step_response)
    candidates = []
    for edges in edge_matrices:
        inverse = np.linalg.inv(edges)
        integral = np.zeros_like(A)
        energy = np.zeros_like(A)
        for length, gramians in subintervals:
            diagonals = np.sum(inverse @ gramians * inverse, axis=2).T
            terms = np.outer(np.sum(inverse**2, axis=1), np.trace(gramians, axis1=1, axis2=2))
            squares = np.abs(diagonals) + _GRAMIAN_ERROR * terms
            integral[:, is_driven] += np.sqrt(length * squares)
            energy[:, is_driven] += squares
        candidates.append((edges, integral, np.sqrt(energy)))
    return candidates


def _integrate_subintervals(
    A: Floats, is_driven: Bools
) -> tuple[Floats, list[tuple[float, Floats]]]:
    """Return ∫ exp(A t) dt over 0..1, and each subinterval's length and Gramians by driven row.

    The subintervals end at 2⁻ˢ, …, 1/4, 1/2, 1, so that they resolve a fast pole.
    """
    from scipy.linalg import expm  # Slow to import, and unused by discrete plants.

    halvings = max(math.frexp(float(np.linalg.norm(A, 1)))[1] + 1, _MIN_HALVINGS)
    length = 0.5**halvings
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
    weights = weights * length / 2
    responses = np.array([expm(A * length * (node + 1) / 2) for node in nodes])
    step_response = np.tensordot(weights, responses, 1)
    columns = responses[:, :, is_driven].T  # (driven rows, n, nodes)
    gramian = columns * weights @ columns.mT
    transition = expm(A * length)
    subintervals = [(length, gramian)]
    for _ in range(halvings):
        subintervals.append((length, transition @ gramian @ transition.T))
        gramian = gramian + subintervals[-1][1]
        step_response = step_response + transition @ step_response
        transition = transition @ transition
        length *= 2
    return step_response, subintervals
