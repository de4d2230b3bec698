"""Convert dicts and lists to a Spec, or raise one InputError that lists every error."""

from dataclasses import replace
from typing import Any

from netlmi.core.links import DEFAULT_OUTAGE_PROBABILITY
from netlmi.spec.data import BIAS_SUFFIX, DesignOptions, ScheduledFormulas, Spec
from netlmi.spec.derived.rates import list_rate_conflicts
from netlmi.spec.errors import SpecLocation, ValidationContext
from netlmi.spec.keys import SPEC, update_design_options
from netlmi.spec.nodes import Fields
from netlmi.spec.sections.correlation import normalise_correlations
from netlmi.spec.sections.links import (
    apply_links,
    check_deadband_correlations,
    check_deadband_criterion,
)
from netlmi.spec.sections.network import parse_network, parse_packets
from netlmi.spec.sections.parameters import populate_scope
from netlmi.spec.sections.plant import (
    check_inputs_have_effect,
    check_integer_delays,
    parse_initial_error,
    parse_inputs,
    parse_outputs,
    parse_plant,
)
from netlmi.spec.sections.scheduling import check_scheduled_spec
from netlmi.spec.sections.sensors import check_biases, parse_sensors
from netlmi.spec.sections.stochastic import parse_stochastic
from netlmi.spec.sections.tolerances import check_envelope, collect_formulas, collect_tolerances
from netlmi.spec.source_tree import copy_source_tree, has_time_units, normalise_tree
from netlmi.spec.values.shapes import parse_key
from netlmi.spec.warnings import warn_about_suspicious_values


def validate_spec(tree: Any, context: ValidationContext, default_name: str = "estimator") -> Spec:
    """Validate `tree` and return its Spec. `context` collects the errors and warnings."""
    root = SpecLocation(context)
    populate_scope(tree, root)
    scope = context.scope
    fields = SPEC.parse(tree, root)
    if fields is None:
        raise context.build_exception()

    def get_section(key: str) -> Fields:
        return fields.get(key) or {}

    inputs = parse_inputs(fields.get("inputs", {}), root / "inputs")
    plant, sizes = parse_plant(get_section("plant"), root / "plant", inputs)
    if get_section("plant").get("continuous", False) is False:
        check_integer_delays(inputs or (), root / "inputs")
    outputs = parse_outputs(get_section("outputs"), root / "outputs", sizes, plant.states)
    state_names = get_section("plant").get("states", ()) if fields["plant"] else None
    entries = parse_sensors(get_section("sensors"), root / "sensors", sizes, state_names)
    check_biases(entries, root / "sensors", [*plant.states, *sizes.estimated_inputs])
    has_symbolic_D = any(path[-1] == "D" for path in scope.uncertain_formulas)  # may be 0 by chance
    if fields["plant"] and "B" not in fields["plant"] and not has_symbolic_D:
        feedthrough = list(outputs.D)
        for name, sensors in entries.items():
            feedthrough += [sensor.D for sensor in sensors if "D" in get_section("sensors")[name]]
        check_inputs_have_effect(feedthrough, root / "plant" / "B", sizes)
    stochastic = parse_stochastic(get_section("stochastic"), root / "stochastic", sizes)
    sensor_fields = get_section("sensors").values()
    has_timed_sensor = any(
        "max_silence" in keys or "rate" in keys for keys in sensor_fields if keys
    )
    if not has_timed_sensor and scope.scheduling and "gaps" not in get_section("network"):
        (root / "sensors").add_error(
            "a scheduled plant needs a sensor with a rate, such as 10Hz, or a max_silence."
        )
    elif not has_timed_sensor:
        _require_gaps(fields, root)
    if not get_section("sensors"):
        raise context.build_exception()
    if any("loss_probability" in keys or "deadband" in keys for keys in sensor_fields if keys):
        packets = parse_packets(get_section("network"), root / "network" / "packets", entries)
        allowed = get_section("design").get("outage_probability") or DEFAULT_OUTAGE_PROBABILITY
        entries = apply_links(entries, packets, allowed, root / "sensors")
    network = parse_network(
        get_section("network"), root, entries, has_timed_sensor=has_timed_sensor
    )
    if context.errors:
        raise context.build_exception()
    all_sensors = normalise_correlations(entries, network, root / "sensors")
    # A bias whose RMS is 0 has no default initial error, so it requires one like any other state.
    bias_rms = {sensor.name + BIAS_SUFFIX: sensor.bias.rms for sensor in all_sensors if sensor.bias}
    zero_biases = [name for name, rms in bias_rms.items() if not rms]
    initial_error = parse_key(
        get_section("plant"),
        root / "plant",
        "initial_error",
        parse_initial_error,
        states=[*plant.states, *sizes.estimated_inputs, *zero_biases],
        biases=[name for name, rms in bias_rms.items() if rms],
    )
    if context.errors:
        raise context.build_exception()

    spec = Spec(
        name=fields.get("name", default_name),
        plant=replace(plant, initial_error=initial_error),
        inputs=sizes.inputs or (),
        outputs=outputs,
        sensors=all_sensors,
        network=network,
        design=update_design_options(DesignOptions(), get_section("design")),
        stochastic=stochastic,
        envelope=fields.get("envelope", {}),
    )
    check_deadband_correlations(all_sensors, root / "sensors")
    check_deadband_criterion(all_sensors, spec.design, root / "design")
    # Without a deadband, a design only warns, so that the specs in older banks stay valid.
    if any(sensor.heartbeat for sensor in all_sensors):
        for key, reason in list_rate_conflicts(spec):
            (root / "network" / key).add_error(reason)
    matrices = collect_formulas(spec, entries, root)
    if scope.scheduling:
        formulas = ScheduledFormulas(dict(scope.definitions), matrices)
        spec = replace(spec, scheduling=tuple(scope.scheduling), formulas=formulas)
        check_scheduled_spec(spec, entries, root)
    else:
        spec = replace(spec, tolerances=collect_tolerances(matrices, scope))
    check_envelope(spec, root / "envelope")
    if context.errors:
        raise context.build_exception()
    tree = normalise_tree(tree)
    warn_about_suspicious_values(spec, entries, tree, root)
    has_axes = list(entries) != [sensor.name for sensor in spec.sensors]
    written = (
        copy_source_tree(tree, root)
        if tree.get("parameters") or spec.scheduling or has_axes or has_time_units(tree)
        else None
    )
    return replace(spec, warnings=tuple(context.warnings), written=written)


def _require_gaps(fields: Fields, root: SpecLocation) -> None:
    """Record an error if `fields` lacks network.gaps.

    Call it only if no sensor has a timing key.
    """
    network = fields.get("network", {})
    if network is not None and "gaps" not in network:
        location = root / "network" / "gaps" if "network" in fields else root / "network"
        location.add_error(
            "this key is missing. Specify the update intervals, with gaps such as 1..5 or "
            "10ms..50ms in the section network. Or give a sensor a rate or a max_silence."
        )
