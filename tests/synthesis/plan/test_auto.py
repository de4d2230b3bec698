"""The choice of `structure: auto` between the horizon and a graph."""

from types import SimpleNamespace

import pytest
import yaml

import netlmi
from benchmarks.design import build_fast_loop_odometry_spec, build_twenty_packet_spec
from netlmi.errors import DesignWarning, InputError, SolverError
from netlmi.model import schedule
from netlmi.spec import build_spec, load_spec, with_design
from netlmi.synthesis import structures
from netlmi.synthesis.plan import auto
from netlmi.synthesis.plan.auto import choose_structure


def is_horizon_chosen(spec, criterion):
    return choose_structure(with_design(spec, criterion=criterion)).uses_horizon


@pytest.mark.parametrize("criterion", ["guaranteed", "variance"])
@pytest.mark.parametrize("name", ["starter", "vehicle-odometry", "tracker"])
def test_auto_keeps_affordable_graph(get_config_path, name, criterion):
    assert not is_horizon_chosen(load_spec(get_config_path(name)), criterion)


def test_auto_keeps_slow_graph_if_tighter(get_config_path):
    assert not is_horizon_chosen(load_spec(get_config_path("fast-loop")), "guaranteed")
    assert not is_horizon_chosen(build_spec(build_fast_loop_odometry_spec()), "guaranteed")
    assert is_horizon_chosen(build_spec(build_fast_loop_odometry_spec()), "variance")


def test_auto_chooses_horizon_for_sensors_with_rates():
    sensors = {
        "gps": {"C": [1, 0], "noise_rms": 0.5, "rate": "5Hz", "delays": "5..8"},
        "odo": {"C": [0, 1], "noise_rms": 0.05, "rate": "25Hz", "delays": "0..2"},
        "uwb": {"C": [1, 0], "noise_rms": 0.2, "rate": "7Hz", "delays": "2..5"},
    }
    plant = {"period": 0.02, "A": "[1 0.02; 0 0.99]", "Bw": "[0; 0.02]", "disturbance_rms": 0.5}
    assert is_horizon_chosen(build_spec({"plant": plant, "sensors": sensors}), "guaranteed")


def test_auto_warns_about_slow_graph(get_config_path, monkeypatch):
    spec = load_spec(get_config_path("vehicle-odometry"))
    assert not choose_structure(spec).warning
    monkeypatch.setattr(auto, "make_plans", lambda *_: [SimpleNamespace(seconds=200.0)])
    with pytest.warns(DesignWarning, match="structure='horizon' is far quicker"):
        assert netlmi.design(spec, tolerance=0.5).horizon is None


def test_auto_chooses_horizon_if_graph_is_no_tighter(get_config_path):
    drone = yaml.safe_load(get_config_path("drone").read_text("utf-8"))
    drone["sensors"] = {"gps": drone["sensors"]["gps"], "baro": drone["sensors"]["baro"]}
    del drone["sensors"]["baro"]["max_silence"]
    choice = choose_structure(build_spec(drone))
    assert choice.uses_horizon
    assert choice.system is not None


def test_auto_does_not_enumerate_oversized_graph(get_config_path, monkeypatch):
    monkeypatch.setattr(schedule, "list_arrivals", None)
    for spec in (load_spec(get_config_path("drone")), build_spec(build_twenty_packet_spec())):
        assert is_horizon_chosen(spec, "guaranteed")


@pytest.mark.parametrize(
    ("sensor", "limit"),
    [({"delays": 501}, "is 500 periods"), ({"max_silence": 1001}, "is 1,000")],
)
def test_graph_limits_do_not_apply_to_horizon(sensor, limit):
    sensor_spec = {"C": 1, "noise_rms": 1, "delays": 0, "max_silence": 2} | sensor
    spec = build_spec(plant={"A": 1, "disturbance_rms": 1}, sensors={"y": sensor_spec})
    with pytest.raises(InputError, match=limit):
        netlmi.design(spec, structure="backcast")
    assert netlmi.design(spec, criterion="variance").model.structure == "horizon"


def test_auto_falls_back_to_horizon_after_solver_error(get_config_path, monkeypatch):
    def fail(*_):
        raise SolverError("on the graph")

    monkeypatch.setattr(structures, "design_system", fail)
    spec = load_spec(get_config_path("starter"))
    assert netlmi.design(spec, criterion="variance").model.structure == "horizon"
    for options in ({"structure": "delay-line"}, {"lyapunov": "common"}):
        with pytest.raises(SolverError, match="on the graph"):
            netlmi.design(spec, **options)
