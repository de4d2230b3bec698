"""The command `netlmi scenarios`, which validates a spec and lists its scenarios."""

from itertools import islice
from pathlib import Path

import click

from netlmi.bank.assumptions import describe_graph_traffic, describe_timer_traffic
from netlmi.cli.shared import options
from netlmi.cli.shared.output import print_fields, print_json, print_table
from netlmi.cli.shared.patterns import report_dropped_patterns
from netlmi.errors import InputError, NoDesignError
from netlmi.model.build import build_designed_traffic
from netlmi.model.schedule import iter_named_scenarios
from netlmi.model.timers import build_horizon_schedule, compute_timestamp_limits
from netlmi.spec import Spec, count_scenarios

_DEFAULT_ROW_COUNT = 40


@click.command("scenarios", epilog="\b\nExample:\n  netlmi scenarios starter.yaml --all")
@options.spec_argument
@click.option(
    "--all",
    "list_all",
    is_flag=True,
    help=f"List all scenarios, not only the first {_DEFAULT_ROW_COUNT}.",
)
@options.json_option
def command(spec_path: Path, list_all: bool, as_json: bool) -> None:
    """Validate SPEC, and count and list its scenarios. No solver runs."""
    spec = options.read_spec(spec_path)
    if spec.scheduling:
        from netlmi.spec.scheduled import SpecEvaluator  # most specs have no formula

        SpecEvaluator(spec).check_continuity()
    uses_horizon, has_graph = _classify_structure(spec)
    if not has_graph:
        _print_timers(spec, as_json=as_json)
        return
    schedule, hidden_modes = build_designed_traffic(spec)
    dropped_json = report_dropped_patterns(spec, hidden_modes)
    sensors = tuple(sensor.name for sensor in spec.sensors)
    scenarios = list(
        islice(iter_named_scenarios(schedule, sensors), None if list_all else _DEFAULT_ROW_COUNT)
    )
    counts = {
        "scenarios": schedule.scenarios,
        "nodes": len(schedule.ages),
        "edges": len(schedule.source),
    }
    if as_json:
        rows = [{"gap": gap, "delays": delays} for gap, delays in scenarios]
        print_json(counts | dropped_json | {"horizon": uses_horizon, "list": rows})
        return
    displayed_counts = counts if schedule.max_silence.any() else {"scenarios": schedule.scenarios}
    print_fields((label, f"{count:,}") for label, count in displayed_counts.items())
    if uses_horizon:
        click.echo("\nThis graph would be slow to solve, so the design uses the horizon structure.")
    click.echo("\n".join(["", *describe_graph_traffic(schedule, sensors), ""]))
    print_table(
        ["gap", *(f"{name} delay" for name in sensors)],
        ([gap, *(delays.get(name, "-") for name in sensors)] for gap, delays in scenarios),
    )
    if len(scenarios) < schedule.scenarios:
        click.echo(f"and {schedule.scenarios - len(scenarios):,} more; --all lists them.")


def _classify_structure(spec: Spec) -> tuple[bool, bool]:
    """Return whether the design of `spec` uses the horizon, and whether it has a scenario graph."""
    if spec.scheduling:
        return True, False
    if spec.design.structure == "auto" and not any(sensor.max_silence for sensor in spec.sensors):
        return False, True
    from netlmi.synthesis.plan.auto import choose_structure, needs_horizon  # slow to import

    if needs_horizon(spec):
        return True, False
    try:
        return choose_structure(spec).uses_horizon, True
    except InputError, NoDesignError:  # `netlmi design` reports it; the scenarios are valid
        return False, True


def _print_timers(spec: Spec, *, as_json: bool) -> None:
    sensors = tuple(sensor.name for sensor in spec.sensors)
    schedule = build_horizon_schedule(spec)
    limits = compute_timestamp_limits(spec)
    scenario_count = count_scenarios(spec)
    if as_json:
        sensor_limits = [limit or None for limit in limits[schedule.packet].tolist()]
        empty_graph: dict[str, object] = {
            "nodes": None,
            "edges": None,
            "dropped_patterns": [],
            "list": [],
        }
        timers = {"horizon": True, "stamp_limits": dict(zip(sensors, sensor_limits, strict=True))}
        print_json({"scenarios": scenario_count} | empty_graph | timers)
        return
    print_fields(
        [
            ("scenarios", f"{scenario_count:,}"),
            ("structure", "horizon (one timer for each packet; scenarios are not enumerated)"),
        ]
    )
    click.echo("\n".join(["", *describe_timer_traffic(schedule, limits, sensors)]))
