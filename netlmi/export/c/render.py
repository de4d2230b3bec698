"""The text of the C files."""

import re
from collections.abc import Sequence
from textwrap import wrap
from typing import Any

from netlmi.bank.data import Bank
from netlmi.errors import InputError
from netlmi.export.c.amalgamation import amalgamate_sources, read_sources
from netlmi.export.c.definitions import Definitions
from netlmi.export.c.names import escape_comment, to_identifiers
from netlmi.export.c.tables import build_definitions
from netlmi.export.files import NOTICE
from netlmi.export.mode import Mode, has_error_bars
from netlmi.export.selftest.runs import FORECAST_PERIODS, record_runs
from netlmi.export.templating import get_template_environment
from netlmi.runtime.faults import KINDS
from netlmi.runtime.setup import uses_kalman_filter
from netlmi.runtime.signals.counters import COUNTERS, SENSOR_COUNTERS


def generate_sources(bank: Bank, mode: Mode, definitions: Definitions) -> dict[str, str]:
    """Return the C sources and the two generated headers that they include, by their names."""
    sources = read_sources()
    public_names = set(re.findall(r"NETLMI_CONFIG_(\w+)", "".join(sources.values())))
    context = {"model": bank.model, "mode": mode, "definitions": definitions}
    context |= {"fault_kinds": KINDS, "public_names": public_names}
    context["variables"] = bank.scheduling.names if bank.scheduling else ()
    return sources | {name: _render(f"{name}.j2", context) for name in ("config.h", "tables.h")}


def render_estimator(
    bank: Bank,
    prefix: str,
    mode: Mode,
    definitions: Definitions | None = None,
    claims: Sequence[str] = (),
) -> dict[str, str]:
    """Return the header and the source. `claims` are the paragraphs at the top of the header."""
    sources = generate_sources(bank, mode, definitions or build_definitions(bank, mode))
    header, source = amalgamate_sources(sources, prefix)
    title = f'The state estimator "{escape_comment(bank.name)}": {_describe_gains(bank, mode)}.'
    paragraphs = [[title], *(wrap(claim, 92) for claim in claims)]
    preamble = "".join(
        " *\n" + "".join(f" * {line}\n" for line in paragraph) for paragraph in paragraphs
    )
    return {
        f"{prefix}.h": f"/* {NOTICE}\n{preamble} */\n{header}",
        f"{prefix}.c": f"/* {NOTICE} */\n{source}",
    }


def render_selftest(bank: Bank, prefix: str, mode: Mode) -> dict[str, str]:
    """Return the self-test and the Makefile that runs it."""
    runs = [run for run in record_runs(bank, mode) if run.periods]
    if not runs:
        raise InputError("the bank's numbers are too large to test in C. Change the spec's units.")
    sensors = bank.model.sensors
    context = {
        "notice": NOTICE,
        "p": prefix,
        "P": prefix.upper(),
        "model": bank.model,
        "mode": mode,
        "runs": runs,
        "variables": bank.scheduling.names if bank.scheduling else (),
        "max_packets": 1 + max(len(period.packets) for run in runs for period in run.periods),
        "error_bars": has_error_bars(bank, mode),
        "forecast_periods": FORECAST_PERIODS,
        "counters": COUNTERS,
        "sensor_counters": SENSOR_COUNTERS,
        "sensor_identifiers": dict(zip(sensors, to_identifiers(sensors), strict=True)),
    }
    return {
        f"{prefix}_selftest.c": _render("selftest.c.j2", context),
        "Makefile": _render("Makefile.j2", context),
    }


def _describe_gains(bank: Bank, mode: Mode) -> str:
    if uses_kalman_filter(bank, mode.online):
        return "the Kalman filter, which refilters from a late sample's timestamp"
    if bank.design.stores_gains:
        return f"{bank.gains.kind} gains, {bank.model.structure} structure"
    return "gains from the packets' timers, at a fusion horizon"


def _render(template: str, context: dict[str, Any]) -> str:
    return get_template_environment("netlmi.export.c").get_template(template).render(context)
