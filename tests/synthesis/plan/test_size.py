"""The choices of `auto`, and the size limits that are checked before solving."""

import numpy as np
import pytest

import netlmi
from benchmarks.design import build_mass_chain_spec
from benchmarks.design import load_spec_dict as load_config
from netlmi import InputError
from netlmi.model.build import build_system
from netlmi.spec import with_design
from netlmi.synthesis.plan import make_plans, size
from tests.runtime.banks import build_sensor_spec
from tests.synthesis.optimum import design_optimum

PLANT = {"A": [[0.9, 0.1], [0, 0.8]], "disturbance_rms": 1}


def build_plan(mapping, **options):
    spec = with_design(netlmi.build_spec(mapping), **options)
    return make_plans(spec, build_system(spec))[0]


@pytest.mark.parametrize(
    ("mapping", "options", "structure", "solver"),
    [
        (load_config("tracker"), {}, "delay-line", "clarabel"),
        (load_config("example1"), {}, "backcast", "clarabel"),
        (load_config("crazyflie"), {}, "delay-line", "structured"),
        (load_config("fast-loop"), {}, "backcast", "structured"),
        (load_config("three-masses"), {}, "delay-line", "structured"),
        (load_config("three-masses"), {"lyapunov": "polyquadratic"}, "backcast", "structured"),
        (load_config("three-masses", "1..20", "0..7"), {}, "backcast", "structured"),
    ],
    ids=range(7),
)
def test_auto_chooses_structure_and_solver(mapping, options, structure, solver):
    plan = build_plan(mapping, **options)
    assert (plan.model.structure, plan.solver) == (structure, solver)


def test_chain_of_24_states_converges():
    bank = design_optimum(netlmi.build_spec(build_mass_chain_spec(12)), structure="backcast")
    assert bank.lower_bound <= 3.0878 <= bank.rms <= 1.005 * bank.lower_bound


@pytest.mark.parametrize("count", [33, 60])
def test_maximum_sensor_count_converges(count, tmp_path):
    sensors = {f"s{i}": build_sensor_spec([1, i / 10], 0) for i in range(count)}
    spec = netlmi.build_spec(plant=PLANT, sensors=sensors, network={"gaps": 1, "patterns": "all"})
    design_optimum(spec).save(tmp_path / "a.h5")
    bank = netlmi.Bank.load(tmp_path / "a.h5")
    assert netlmi.verify(bank).rms <= 1.005 * bank.lower_bound


def test_dominated_patterns_need_no_lmi():
    sensors = {f"s{i}": build_sensor_spec([1, i / 10], 0) for i in range(14)}
    mapping = {
        "plant": PLANT | {"A": [[1, 0.1], [0, 1]]},
        "sensors": sensors,
        "network": {"gaps": 1},
    }
    assert build_plan(mapping).size.lmi_count == 14
    bank = design_optimum(netlmi.build_spec(mapping))
    assert bank.gains.stored == 2**14 - 1 and bank.rms <= 1.005 * bank.lower_bound


def build_disturbed_spec(count, gaps):
    plant = PLANT | {"Bw": [np.ones(count), np.linspace(0, 1, count)]}
    return {
        "plant": plant,
        "sensors": {"p": build_sensor_spec([1, 0], "0..1")},
        "network": {"gaps": gaps},
    }


def test_many_disturbances_converge_up_to_size_limit():
    bank = design_optimum(netlmi.build_spec(build_disturbed_spec(30, "1..5")))
    assert bank.rms <= 1.005 * bank.lower_bound
    with pytest.raises(InputError, match=r"gap \(1000\).*120 disturbances.*limit is 50,000,000"):
        build_plan(build_disturbed_spec(120, "1..1000"))


def test_oversized_delay_line_is_rejected_with_hint():
    with pytest.raises(
        InputError, match=r"(?s)205 matrices.*lower max_silence.*criterion='guaranteed'"
    ):
        build_plan(load_config("fast-loop"), criterion="variance")


def test_design_exceeding_memory_is_rejected(monkeypatch):
    monkeypatch.setattr(size, "get_available_memory", lambda: 1e9)
    assert build_plan(build_mass_chain_spec(30)).solver == "structured"
    with pytest.raises(InputError, match=r"(?s)GB.*Try: solver='structured'"):
        build_plan(build_mass_chain_spec(30), solver="clarabel")
    with pytest.raises(InputError, match=r"(?s)120 states.*GB.*fewer states"):
        build_plan(build_mass_chain_spec(60))
