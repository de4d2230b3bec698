"""The JSON keys that the commands use for a bank."""

import math
from typing import Any

from netlmi.bank.assumptions import get_envelope, list_unobservable_states
from netlmi.bank.data import Bank
from netlmi.bank.links import compute_mean_time_between_outages, get_max_lost
from netlmi.certificate.contributions import compute_tolerance_fractions


def serialize_bounds(bank: Bank) -> dict[str, Any]:
    """Return the JSON keys of the bounds of `bank`."""
    return {
        "rms": bank.rms if bank.has_rms else None,
        "guaranteed": bank.guaranteed,
        "std": bank.std,
    }


def serialize_links(bank: Bank) -> dict[str, Any]:
    """Return the JSON keys of the losses that the bounds of `bank` cover."""
    seconds = compute_mean_time_between_outages(bank)
    return {
        "max_lost": get_max_lost(bank),
        "mean_time_between_outages": None if seconds == math.inf else seconds,
    }


def serialize_bank(bank: Bank) -> dict[str, Any]:
    """Return the JSON keys of the bounds and the design of `bank`."""
    model = bank.robust_model
    certificate = bank.certificate
    return {
        "name": bank.name,
        **serialize_bounds(bank),
        **serialize_links(bank),
        "output_std": bank.output_std,
        "settling_periods": bank.settling_periods,
        "lower_bound": bank.lower_bound,
        "optimality_gap": bank.optimality_gap,
        **bank.design.summarize(model.sensors),
        "structure": model.structure,
        "criterion": certificate.criterion,
        "solver": certificate.solver,
        "left_to_model": list_unobservable_states(bank),
        "tolerances": _serialize_tolerances(bank),
        "scheduling": _serialize_scheduling(bank),
        "gammas": {
            "noise": dict(zip(model.sensors, certificate.gamma_v.tolist(), strict=True)),
            "disturbance": dict(zip(model.disturbances, certificate.gamma_w.tolist(), strict=True)),
            "old_disturbance": dict(
                zip(model.disturbances, certificate.gamma_old.tolist(), strict=True)
            ),
        },
    }


def _serialize_tolerances(bank: Bank) -> dict[str, Any] | None:
    if bank.tolerances is None:
        return None
    fractions = compute_tolerance_fractions(bank)
    ranges = zip(bank.tolerances.parameters, bank.tolerances.ranges.tolist(), strict=True)
    return {
        "parameters": {
            name: {"low": low, "high": high, "share": fractions.get(name)}
            for name, (low, high) in ranges
        },
        "envelope": get_envelope(bank),
    }


def _serialize_scheduling(bank: Bank) -> dict[str, Any] | None:
    table = bank.scheduling
    if table is None:
        return None
    variables = zip(table.names, table.axes, table.design_range.tolist(), strict=True)
    return {
        "variables": {
            name: {"range": [axis[0], axis[-1]], "design_range": limits, "knots": len(axis)}
            for name, axis, limits in variables
        },
        "interpolation_error": table.interpolation_error,
    }
