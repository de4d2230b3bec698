"""The contribution of each tolerance to `rms`. It is a diagnostic, and not part of the proof."""

import numpy as np

from netlmi.bank.data import Bank
from netlmi.bank.parts.tolerances import compute_output_margin
from netlmi.certificate.claims import compute_rms_contributions
from netlmi.core.arrays import Floats
from netlmi.model.tolerances import compute_enclosing_box, compute_signal_sizes
from netlmi.spec.derived.uncertainty import compute_radii


def compute_tolerance_fractions(bank: Bank) -> dict[str, float]:
    """Return each tolerance's fraction of `bank.rms`, or {} without tolerances or `rms`.

    At the optimal multipliers, `rms` is a sum with one term for each signal, proportional to its
    size. Each term is divided among the parameters in proportion to the size that each parameter
    causes by itself. The remainder of `rms` is due to the noises and the disturbances.
    """
    tolerances = bank.tolerances
    if tolerances is None or not (bank.has_rms and bank.rms):
        return {}
    from netlmi.spec.api import fix_parameters, parse_spec  # Imports the spec parser.

    spec = parse_spec(bank.spec)
    assert spec.tolerances is not None
    midpoints = spec.tolerances.middles
    box = compute_enclosing_box(spec.plant, compute_signal_sizes(spec, compute_radii(spec)))
    sizes_by_parameter = []
    for name in tolerances.parameters:
        single_tolerance_spec = fix_parameters(
            spec, {other: midpoints[other] for other in midpoints if other != name}
        )
        sizes = compute_signal_sizes(single_tolerance_spec, compute_radii(single_tolerance_spec))
        sizes_by_parameter.append(
            np.concatenate([sizes.noise, box.compute_lengths(sizes), sizes.output])
        )

    contributions = np.array([value for _, value in compute_rms_contributions(bank)])
    terms = _divide_or_zero(contributions, np.sqrt(contributions.sum()))
    m = len(bank.model.sensors)
    tolerance_terms = np.concatenate(
        [
            terms[:m] * _divide_or_zero(tolerances.noise, bank.robust_model.noise_rms),
            terms[m + len(bank.model.disturbances) :],
            _divide_or_zero(tolerances.output**2, compute_output_margin(tolerances)),
        ]
    )
    fractions = (
        _divide_or_zero(np.array(sizes_by_parameter), np.sum(sizes_by_parameter, axis=0))
        @ tolerance_terms
        / bank.rms
    )
    return dict(zip(tolerances.parameters, fractions.tolist(), strict=True))


def _divide_or_zero(numerator: Floats, denominator: Floats | float) -> Floats:
    return numerator / np.where(np.asarray(denominator) > 0, denominator, np.inf)
