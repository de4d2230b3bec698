"""`allocate_rates` and `netlmi budget`, against direct designs and closed forms."""

import json
import math
from itertools import product

import numpy as np
import pytest

import netlmi
from netlmi.spec import dump_spec
from netlmi.studies.budget.problem import RateProblem
from netlmi.studies.budget.rewrite import write_spec

# A random walk, with an accurate but costly and lossy sensor, and a cheap and late one.
SENSORS = {
    "fine": {"C": 1, "noise_rms": 0.2, "delays": 0, "loss_probability": 0.005, "cost": 3},
    "coarse": {"C": 1, "noise_rms": 1.5, "delays": 2},
}
BOUND = 0.75
SINGLE_SENSOR_SPEC = """\
plant: {A: 1, period: 1s, disturbance_rms: 0.1}  # a random walk
sensors:
  level: {C: 1, noise_rms: 0.1, delays: 0, rate: 1Hz, max_rate: 2s}
"""


def build_walk_spec(rates, changes=None):
    """Build the spec with `rates` by sensor, and with the keys in `changes` by sensor."""
    sensors = {
        name: SENSORS[name] | {"rate": rate} | (changes or {}).get(name, {})
        for name, rate in rates.items()
        if rate
    }
    return netlmi.build_spec(
        plant={"A": 1, "period": 1, "disturbance_rms": 0.25},
        sensors=sensors,
        design={"criterion": "variance", "structure": "horizon"},
    )


def compute_std(rates, changes=None):
    return netlmi.design(build_walk_spec(rates, changes)).std


def compute_walk_std(interval, step_rms, noise_rms):
    """Return the largest Kalman std of a random walk that is sampled every `interval` periods."""
    q, r = interval * step_rms**2, noise_rms**2
    return math.sqrt((q + math.sqrt(q**2 + 4 * q * r)) / 2 - step_rms**2)


@pytest.fixture(scope="module")
def budget():
    return netlmi.allocate_rates(build_walk_spec({"fine": 1, "coarse": 1}), BOUND, jobs=1)


def test_cost_matches_exhaustive_search(budget):
    """The bound is monotone in each interval, so a pair below one that failed needs no design."""
    assert budget.bound == compute_std(budget.rates) <= BOUND
    assert budget.cost == pytest.approx(3 * budget.rates["fine"] + budget.rates["coarse"])
    rates = [1 / interval for interval in range(1, 41)] + [0]
    failures = []
    for fine, coarse in product(rates, rates):
        is_dominated = any(fine <= a and coarse <= b for a, b in failures)
        if 0 < 3 * fine + coarse < budget.cost / 1.05 and not is_dominated:
            assert compute_std({"fine": fine, "coarse": coarse}) > BOUND
            failures.append((fine, coarse))
    assert any(fine and coarse for fine, coarse in failures)


def test_sensitivities_match_direct_designs(budget):
    assert budget.rates["fine"] > 0
    rates = budget.rates
    expected_bounds = {
        "rate doubled": compute_std(rates | {"fine": 2 * rates["fine"]}),
        "noise halved": compute_std(rates, {"fine": {"noise_rms": 0.1}}),
    }
    bounds = {item.change: item.bound for item in budget.sensitivities if item.sensor == "fine"}
    for change, expected_bound in expected_bounds.items():
        assert bounds[change] == pytest.approx(expected_bound, rel=1e-6)
    ranked_bounds = [item.bound or math.inf for item in budget.sensitivities]
    assert ranked_bounds == sorted(ranked_bounds)


def test_margins_are_last_values_within_bound():
    """A free sensor is not slowed down, so all of its margins lie beyond its own values."""
    free = {"cost": 0, "max_rate": 0.5}
    budget = netlmi.allocate_rates(build_walk_spec({"fine": 1}, {"fine": free}), BOUND, jobs=1)
    assert (budget.rates, budget.cost) == ({"fine": 0.5}, 0)
    margin = budget.margins["fine"]
    assert margin.rate < 0.5 and margin.latency > 0 and margin.loss_probability > 0.005
    for key, last_value, next_value in [
        ("rate", margin.rate, 1 / (1 / margin.rate + 1)),
        ("delays", margin.latency, margin.latency + 1),
        ("loss_probability", margin.loss_probability, 1.01 * margin.loss_probability),
    ]:
        assert compute_std(budget.rates, {"fine": {key: last_value}}) <= BOUND
        assert compute_std(budget.rates, {"fine": {key: next_value}}) > BOUND


def test_result_displays_curve_and_table(budget, tmp_path):
    costs, bounds = np.array([[point.cost, point.bound] for point in budget.curve]).T
    assert (np.diff(costs) > 0).all() and (np.diff(bounds) < 0).all()
    assert bounds.min() < 0.9 * BOUND and bounds.max() > 1.1 * BOUND
    assert budget.plot().axes[0].lines[0].get_xydata().tolist() == np.c_[bounds, costs].tolist()
    frame = budget.to_frame().set_index("sensor")
    assert frame["rate"].to_dict() == budget.rates
    assert frame["margin_latency"]["fine"] == budget.margins["fine"].latency


def test_command_uses_workers_and_writes_spec(run_cli, tmp_path):
    (tmp_path / "walk.yaml").write_text(SINGLE_SENSOR_SPEC)
    arguments = ["--bound", 0.225, "--criterion", "variance", "-o", "out/walk.yaml", "--json"]
    result = json.loads(run_cli("budget", "walk.yaml", *arguments, "-j", 2).stdout)
    assert compute_walk_std(5, 0.1, 0.1) < 0.225 < compute_walk_std(6, 0.1, 0.1)
    assert (result["rates"], result["cost"]) == ({"level": 0.2}, 0.2)
    assert result["margins"]["level"]["rate"] == 0.2
    assert result["sensitivities"][0]["change"] == "rate doubled"
    assert "# a random walk" in (tmp_path / "out/walk.yaml").read_text()
    assert netlmi.design(netlmi.load_spec("out/walk.yaml")).std == result["bound"]


def test_unreachable_bound_reports_limitation(run_cli, tmp_path):
    (tmp_path / "walk.yaml").write_text(SINGLE_SENSOR_SPEC)
    arguments = ["--bound", 0.1, "--criterion", "variance", "-j", 1, "-o", "out.yaml"]
    result = run_cli("budget", "walk.yaml", *arguments)
    assert result.exit_code == 1 and not (tmp_path / "out.yaml").exists()
    reachable_bound = float(result.stderr.partition("reachable bound is ")[2].split(",")[0])
    assert reachable_bound == pytest.approx(compute_walk_std(2, 0.1, 0.1), rel=0.005)
    assert result.stderr.index("level: rate doubled") < result.stderr.index("level: noise halved")


def test_late_sensor_is_dropped_to_reach_rms():
    """An H∞ design waits for its latest sensor, so the highest rates miss a reachable bound."""
    spec = build_walk_spec({"fine": 1, "coarse": 1}, {"coarse": {"delays": 30}})
    with pytest.warns(netlmi.DesignWarning):
        assert netlmi.design(spec, criterion="guaranteed").rms > 5
    with pytest.raises(netlmi.NoDesignError, match=r"bound is 0\.\d+, .* without coarse"):
        netlmi.allocate_rates(spec, 0.01, criterion="guaranteed", jobs=1)


def test_scheduled_plant_meets_bound_over_design_range():
    spec = netlmi.build_spec(
        scheduling={"gain": "1..2"},
        plant={"A": 1, "Bw": "gain", "period": 1, "disturbance_rms": 0.05},
        sensors={"level": {"C": 1, "noise_rms": 0.1, "delays": 0, "rate": 1}},
    )
    budget = netlmi.allocate_rates(spec, 0.225, criterion="variance", jobs=1)
    assert budget.rates == {"level": 0.2}  # as for the largest disturbance, not the centre's
    assert budget.bank.scheduling.names == ("gain",)


@pytest.mark.parametrize(
    "keys, arguments, message",
    [
        ({}, {"bound": math.nan}, "bound: nan is not a positive number"),
        ({}, {"bound": 1, "jobs": 0}, "jobs must be"),
        ({}, {"bound": 1, "structure": "delay-line"}, "needs the structure horizon"),
        ({}, {"bound": 1, "settling_time": 5}, "design.settling_time"),
        ({"period": None}, {"bound": 1}, "plant.period"),
    ],
)
def test_invalid_input_is_refused(keys, arguments, message):
    spec = netlmi.build_spec(
        plant={"A": 1, "period": 1, "disturbance_rms": 1} | keys,
        sensors={"level": {"C": 1, "noise_rms": 1, "delays": 0, "max_silence": 2}},
    )
    with pytest.raises(netlmi.InputError, match=message):
        netlmi.allocate_rates(spec, **arguments)


FEATURE_SPEC = """\
# The header.
parameters: {sigma: 0.5}
plant:
  A: A.csv
  period: 30Hz  # the loop
  disturbance_rms: 1
  initial_error: [1, 2, 3, 4]
sensors:
  spare: &link {C: [1 1], noise_rms: sigma, delays: 1, max_silence: 9,
    bias: {rms: 1, time_constant: 9}}
  gps:  # two axes
    C: [1 0; 0 1]
    axes: [x, y]
    noise_rms: sigma
    delays: 1
    rate: 5Hz
    max_lost: 2
  clock: {<<: *link, C: [1 0]}
network:
  gaps: 1..3
  packets: [[gps, clock]]
"""


@pytest.mark.parametrize("intervals", [(0, 7), (3, 0), (2, 1)])
def test_spec_copy_keeps_text_and_shares_packet_rate(tmp_path, intervals):
    (tmp_path / "A.csv").write_text("1,0\n0,1\n")
    source, path = tmp_path / "source.yaml", tmp_path / "copies/copy.yaml"
    source.write_text(FEATURE_SPEC)
    problem = RateProblem(netlmi.load_spec(source))
    spec = problem.build_spec(intervals)
    write_spec(spec, {sensor.name: sensor.rate for sensor in spec.sensors}, source, path)

    expected = {"spare": (intervals[0], 0)}
    expected |= dict.fromkeys(["gps_x", "gps_y", "clock"], (intervals[1], 2))
    copy = netlmi.load_spec(path)
    assert {sensor.name: sensor.max_silence for sensor in copy.sensors} == {
        name: interval * (max_lost + 1)
        for name, (interval, max_lost) in expected.items()
        if interval
    }
    assert copy.plant.initial_error.tolist() == [1, 2, *np.compress(intervals, [3, 4])]
    assert all(text in path.read_text() for text in ("# The header.", "# the loop", ": sigma"))
    warnings = " ".join(problem.generate_warnings())
    assert "no rate for spare," in warnings and "network.gaps" in warnings


def test_spec_copy_of_other_file_is_refused(budget, tmp_path):
    tree = json.loads(dump_spec(build_walk_spec({"fine": 1, "coarse": 1})))
    source, path = tmp_path / "source.json", tmp_path / "copy.json"
    source.write_text(json.dumps(tree))
    budget.save_spec(path, source=source)
    assert json.loads(path.read_text())["sensors"]["fine"]["cost"] == 3
    path.unlink()
    tree["sensors"]["fine"]["noise_rms"] = 5
    source.write_text(json.dumps(tree))
    with pytest.raises(netlmi.InputError, match="differs from the spec that was designed"):
        budget.save_spec(path, source=source)
    assert not path.exists()


@pytest.mark.parametrize("interval", [1, 7, 300])
def test_surrogate_matches_closed_form(interval):
    problem = RateProblem(build_walk_spec({"coarse": 1}, {"coarse": {"delays": 0}}))
    estimate = np.exp(problem.estimate_log_bounds(np.array([[interval]]))[0])
    assert estimate == pytest.approx(compute_walk_std(interval, 0.25, 1.5), rel=0.02)
