"""The report's section on the runtime's error bound."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from netlmi.bank.data import Bank
from netlmi.core.arrays import Floats
from netlmi.errors import InputError
from netlmi.filters.arguments import validate_array
from netlmi.report import plots
from netlmi.simulation.conditions import resolve_conditions
from netlmi.simulation.error_bound import (
    MAX_ERROR_BOUND_PERIODS,
    ErrorBoundRun,
    simulate_error_bound,
)
from netlmi.simulation.formatting import format_bound

_TRAFFIC_LABELS = {"uniform": "designed traffic", "bursty": "bursty losses"}
_PERCENTILES = {"median": 50, "95%": 95, "99%": 99, "maximum": 100}


@dataclass(frozen=True)
class _TableRow:
    """The formatted statistics of one output's bound in one run."""

    output: str
    traffic: str
    percentiles: list[str]
    limit: float | None
    percentage_below_limit: str | None


def parse_limits(limit: ArrayLike | None, outputs: tuple[str, ...]) -> Floats | None:
    """Validate `limit`, and broadcast it to one value for each of `outputs`."""
    if limit is None:
        return None
    limits = validate_array("limit", limit).ravel()
    if len(limits) not in (1, len(outputs)):
        raise InputError(
            f"limit must be one number, or one for each output ({', '.join(outputs)}), "
            f"but it has {len(limits)} values."
        )
    if (limits <= 0).any():
        raise InputError(f"limit must be positive, not {limits.min():g}.")
    return np.broadcast_to(limits, len(outputs))


def build_error_bound_context(
    bank: Bank, limits: Floats | None, *, periods: int, seed: int
) -> dict[str, Any]:
    """Simulate the error bound, and return this section's template variables."""
    periods = min(periods, MAX_ERROR_BOUND_PERIODS)
    runs = {
        label: simulate_error_bound(bank, resolve_conditions(bank, traffic=traffic), periods, seed)
        for traffic, label in _TRAFFIC_LABELS.items()
    }
    return {
        "periods": periods,
        "has_limit": limits is not None,
        "percentile_labels": list(_PERCENTILES),
        "rows": [
            row for label, run in runs.items() for row in _build_rows(bank, label, run, limits)
        ],
        "runs": [
            {
                "label": label,
                "traffic": run.conditions.describe_traffic(bank),
                "healthy": format_percentage(int(run.healthy.sum()), periods),
            }
            for label, run in runs.items()
        ],
        "svg": plots.plot_error_bound(bank, runs, limits),
    }


def format_percentage(count: int, total: int) -> str:
    """Format `count` / `total` as a percentage, rounded down so that 100% means all."""
    return f"{10_000 * count // total / 100:g}%"


def _build_rows(
    bank: Bank, traffic: str, run: ErrorBoundRun, limits: Floats | None
) -> list[_TableRow]:
    percentiles = np.array([run.compute_percentile(percent) for percent in _PERCENTILES.values()])
    rows = []
    for index, output in enumerate(bank.model.outputs):
        limit = percentage = None
        if limits is not None:
            limit = float(limits[index])
            percentage = format_percentage(
                int(run.count_periods_below(limits)[index]), len(run.bounds)
            )
        cells = [format_bound(value) for value in percentiles[:, index].tolist()]
        rows.append(
            _TableRow(output, traffic, cells, limit=limit, percentage_below_limit=percentage)
        )
    return rows
