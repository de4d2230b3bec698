"""Enumeration of the scenarios and of their graph."""

from itertools import product

import numpy as np
import pytest

from netlmi import InputError, build_spec, load_spec
from netlmi.model.build import build_system
from tests.runtime.banks import KNOWN_INPUT_SPEC, MAX_SILENCE_SPEC, RAMP_PLANT, build_sensor_spec


def list_scenarios(schedule):
    edges = range(len(schedule.source))
    return [(int(schedule.gap_of(e)), *schedule.delays_of(e).tolist()) for e in edges]


@pytest.mark.parametrize(
    ("name", "count"), [("example1", 35), ("example2", 108), ("three-masses", 2150)]
)
def test_scenario_counts_of_examples(get_config_path, name, count):
    assert build_system(load_spec(get_config_path(name))).schedule.scenarios == count


def test_scenarios_combine_one_delay_per_packet():
    combinations = product([1, 2, 5], [-1, 0, 1, 4], [-1, 1, 2, 3], [-1, 0, 1, 2])
    expected = [(N, a, bc, bc, d) for N, a, bc, d in combinations if max(a, bc, d) >= 0]
    assert sorted(list_scenarios(build_system(build_spec(KNOWN_INPUT_SPEC)).schedule)) == sorted(
        expected
    )


def test_scenarios_use_only_listed_patterns():
    network = KNOWN_INPUT_SPEC["network"] | {"patterns": [["b", "c"], ["a", "d"]]}
    schedule = build_system(build_spec(KNOWN_INPUT_SPEC | {"network": network})).schedule
    present = {tuple(d >= 0 for d in scenario[1:]) for scenario in list_scenarios(schedule)}
    assert present == {(False, True, True, False), (True, False, False, True)}
    assert schedule.scenarios == 3 * (3 + 3 * 3)


def test_edges_are_transitions_that_satisfy_limits_indefinitely():
    schedule = build_system(build_spec(MAX_SILENCE_SPEC)).schedule
    limits = {0: 7, 3: 5}
    scenarios = list(product(schedule.gaps.tolist(), schedule.arrivals.tolist()))

    def iter_transitions(ages):
        for s, (N, delays) in enumerate(scenarios):
            next_ages = {i: age + N for i, age in zip(limits, ages, strict=True)}
            if all(
                next_ages[i] <= M if delays[i] >= 0 else next_ages[i] < M for i, M in limits.items()
            ):
                yield s, tuple(0 if delays[i] >= 0 else next_ages[i] for i in limits)

    viable_nodes = set(product(range(7), range(5)))
    for _ in range(10):
        viable_nodes = {
            ages
            for ages in viable_nodes
            if any(target in viable_nodes for _, target in iter_transitions(ages))
        }
    nodes = [tuple(ages) for ages in schedule.ages[:, list(limits)].tolist()]
    expected = {
        (ages, s, target)
        for ages in nodes
        for s, target in iter_transitions(ages)
        if target in viable_nodes
    }
    edges = zip(schedule.source, schedule.scenario, schedule.target, strict=True)
    assert nodes[0] == (0, 0)
    assert {(nodes[a], s, nodes[b]) for a, s, b in edges} == expected
    assert any(target not in viable_nodes for ages in nodes for _, target in iter_transitions(ages))


def test_schedule_rejects_unsatisfiable_limits():
    sensors = {name: build_sensor_spec([1, 0], 0, max_silence=2) for name in "ab"}
    network = {"gaps": 2, "patterns": [["a"], ["b"]]}
    with pytest.raises(InputError, match=r"max_silence: no endless sequence.*a, b"):
        build_system(build_spec(plant=RAMP_PLANT, sensors=sensors, network=network))


def test_schedule_rejects_too_many_nodes():
    sensors = {name: build_sensor_spec([1, 0], 0, max_silence=200) for name in "abc"}
    with pytest.raises(InputError, match="Limit fewer sensors"):
        build_system(
            build_spec(plant=RAMP_PLANT, sensors=sensors, network={"gaps": np.arange(1, 4)})
        )
