"""Regression tests that run small logs from cases/ through the command line."""

import dataclasses
import math
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import netlmi
from netlmi.runtime import Predictor
from tests.logs.synthetic import parse_csv, parse_csv_output, parse_json_output

CASES = Path(__file__).parent / "cases"
ROS_OPTIONS = ["--column", "sensor=field.name", "--column", "value=field.data"]


@pytest.fixture
def run_case(run_cli, get_bank_path):
    """Return a function that replays a log with its own spec, edited by `change=(old, new)`."""

    def run_log(name, *flags, change=("", "")):
        spec = "two-sensors" if name.startswith("two-sensors") else name
        bank = get_bank_path((CASES / f"{spec}.yaml").read_text().replace(*change))
        return run_cli("run", bank, CASES / f"{name}.csv", *flags)

    return run_log


@pytest.fixture
def run_vehicle(run_cli, get_bank_path, get_config_path):
    bank = get_bank_path(get_config_path("vehicle").read_text("utf-8"))

    def run_log(name, *flags):
        return run_cli("run", bank, CASES / f"log-{name}.csv", *flags)

    run_log.bank = bank
    return run_log


def compute_expected_east(bank, extra_delay=0):
    """Compute the east estimates of the vehicle logs by calling `Predictor.step` directly."""
    predictor, actual = Predictor.load(bank), []
    for t in range(1, 26):
        gps = [("gps_east", (t - 2) / 10, 2), ("gps_north", 0.0, 2)] * (t % 5 == 0)
        packets = [("odo_east", 1.0, 0), ("odo_north", 0.0, 0), *gps]
        actual.append(predictor.step([(n, v, delay + extra_delay) for n, v, delay in packets])[0])
    return actual


@pytest.mark.parametrize(
    "name, flags",
    [
        ("ms", ["--unit", "ms"]),
        ("epochms", ["--unit", "ms"]),
        ("ros", ROS_OPTIONS),
        (
            "ros",
            [
                *ROS_OPTIONS,
                "--unit",
                "ns",
                "--column=arrival=%time",
                "--column=stamp=field.header.stamp",
            ],
        ),
    ],
)
def test_time_units_give_same_estimates(run_vehicle, name, flags):
    result = run_vehicle(name, *flags)
    assert_array_equal(parse_csv_output(result)["east"], compute_expected_east(run_vehicle.bank))
    assert parse_csv_output(result)["certified"].all() and "Warning" not in result.stderr


def test_clock_phase_follows_late_arrivals(run_vehicle):
    actual = parse_json_output(run_vehicle("latency", "--seconds", "-o", "out.csv", "--json"))
    assert actual["counters"]["applied"] == 60 and actual["start"] == "1740830400.003"
    east = parse_csv_output(run_vehicle("latency", "--seconds"))["east"]
    assert east == pytest.approx(compute_expected_east(run_vehicle.bank, extra_delay=0.03))


@pytest.mark.parametrize("name, flags", [("ms", []), ("epochms", []), ("ms", ["--seconds"])])
def test_missing_unit_is_suggested(run_vehicle, name, flags):
    assert "Is --unit ms missing" in run_vehicle(name, *flags).stderr


def test_undetected_columns_are_listed(run_vehicle):
    result = run_vehicle("ros")
    assert result.exit_code == 2 and "--column sensor=COLUMN" in result.stderr
    assert "%time, field.header.stamp, field.name, field.data" in result.stderr


def test_wide_log_matches_predictor(run_vehicle):
    predictor, odometry = (
        Predictor.load(run_vehicle.bank),
        [("odo_east", 1, 0), ("odo_north", 0, 0)],
    )
    gps = [("gps_east", 0.1, 0), ("gps_north", 0, 0)]
    expected = [predictor.step(packets)[0] for packets in (odometry, odometry + gps)]
    assert_array_equal(parse_csv_output(run_vehicle("wide"))["east"], expected)


def test_unknown_signal_can_be_ignored(run_vehicle):
    assert "pass --ignore battery" in run_vehicle("extra").stderr
    actual = parse_json_output(
        run_vehicle("extra", "--ignore", "battery", "-o", "out.csv", "--json")
    )
    rows = (CASES / "log-extra.csv").read_text()
    assert (
        actual["counters"]["applied"] == actual["rows"] == rows.count("odo_") + rows.count("gps_")
    )


def test_early_sample_is_deferred_to_first_step(run_vehicle):
    actual = parse_json_output(run_vehicle("gps-early", "-o", "out.csv", "--json"))
    assert actual["certified"] and actual["sensor_counters"]["gps_east"]["applied"] == 299


def test_gate_rejects_outlier(run_case):
    assert np.abs(parse_csv_output(run_case("outlier"))["p"]).max() > 10
    assert "outliers" in run_case("outlier").stderr
    result = run_case("outlier", "--online", "--gate", 5, "-o", "out.csv", "--json")
    assert parse_json_output(result)["counters"]["rejected"] == 1
    assert "outliers" not in parse_json_output(result)["innovations"]["pos"]["findings"]
    assert not parse_csv(Path("out.csv").read_text())["p"].any()


@pytest.mark.parametrize("flags", [[], ["--online"]])
def test_angle_sensor_wraps(run_case, flags):
    actual = parse_csv_output(
        run_case("heading-wrap", *flags, change=("0..2}", "0..2, angle: radians}"))
    )
    error = (actual["p"] - 2 - 0.03 * actual["period"] + math.pi) % (2 * math.pi) - math.pi
    assert np.abs(error[30:]).max() < 0.05


def test_run_starts_from_initial_mean(run_case, run_cli, get_bank_path):
    assert (parse_csv_output(run_case("initial-state"))["p"] == 3463455).all()
    bank = netlmi.Bank.load(get_bank_path((CASES / "initial-state.yaml").read_text()))
    dataclasses.replace(bank, frame=None).save("old.h5")  # as in format 1
    assert (
        parse_csv_output(run_cli("run", "old.h5", CASES / "initial-state.csv"))["p"] == 3463455
    ).all()


@pytest.mark.parametrize("flags", [[], ["--online"], ["--estimator", "kalman"]])
def test_initial_option_sets_state(run_case, flags):
    change = "[3463455, 0]", "[0, 0]"
    for initial in ("first", "3463455,0"):
        result = run_case("initial-state", "--initial", initial, *flags, change=change)
        assert (parse_csv_output(result)["p"] == 3463455).all() and "Warning" not in result.stderr
    assert "Pass --initial first" in run_case("initial-state", change=change).stderr
    assert "for each of p, v" in run_case("initial-state", "--initial", "1,2,3", *flags).stderr


def test_offsets_shift_operating_point(run_case):
    sensor_change = "0..3}", "0..3, offset: 21}"
    assert not parse_csv_output(run_case("operating-point", change=sensor_change))["x1"].any()
    sensor_and_output_change = sensor_change[0], sensor_change[1] + "\noutputs: {offset: 21}"
    assert (
        parse_csv_output(run_case("operating-point", change=sensor_and_output_change))["x1"] == 21
    ).all()


def test_online_nan_drops_only_affected_sensor(run_case):
    actual = parse_json_output(run_case("nan-in-packet", "--online", "-o", "out.csv", "--json"))[
        "sensor_counters"
    ]
    assert actual["x"]["applied"] == actual["x"]["received"] == 199
    assert actual["y"]["not_finite"] > 0


def test_per_sample_noise_affects_gains_and_bound(run_case, get_bank_path):
    stored, online = run_case("per-sample-noise"), run_case("per-sample-noise", "--online")
    assert "ignores" not in stored.stderr + online.stderr
    assert run_case("per-sample-noise", "--estimator=kalman").stderr.count("ignores the log's") == 1
    columns = parse_csv((CASES / "per-sample-noise.csv").read_text())
    predictor = Predictor.load(
        get_bank_path((CASES / "per-sample-noise.yaml").read_text()), online=True
    )
    samples = zip(columns["value"].tolist(), columns["noise_rms"].tolist(), strict=True)
    expected = [predictor.step([("pos", value, 0, noise)])[0] for value, noise in samples]
    assert_allclose(parse_csv_output(online)["p"], expected)
    assert np.std(parse_csv_output(online)["p"]) < np.std(parse_csv_output(stored)["p"]) / 3
    # Stored gains cannot weigh a noisy sample, but their error bound includes its noise.
    predictor = Predictor(predictor.bank, initial_error=1)
    bounds = []
    for value, noise in zip(columns["value"].tolist(), columns["noise_rms"].tolist(), strict=True):
        predictor.step([("pos", value, 0, noise)])
        bounds.append(predictor.error_bound[0])
    assert_allclose(
        parse_csv_output(run_case("per-sample-noise", "--initial-error=1"))["p_bound"], bounds
    )


def test_slow_sensor_suggests_online_and_fit(run_case):
    online = parse_csv_output(run_case("slow-sensor", "--online"))
    assert (np.abs(online["p"]) < 3 * online["p_std"]).all() and not online["certified"].any()
    stderr = run_case("slow-sensor").stderr
    assert (
        stderr.count("up to 50 periods apart") == 1
        and "--online" in stderr
        and "netlmi fit" in stderr
    )
    assert "--unit" not in stderr


@pytest.mark.parametrize("name, cause", [("ahead", "in the future"), ("stamp0", "older than")])
def test_lost_sensor_is_reported_once(run_case, name, cause):
    stderr = run_case(f"two-sensors-{name}").stderr
    assert stderr.count("sensor gps lost") == 1 and cause in stderr and "clock_offset" in stderr


def test_clock_offset_corrects_future_stamps(run_case):
    change = "0.1, delays: 0..2", "0.1, clock_offset: -3.1, delays: 0..2"
    actual = parse_json_output(
        run_case("two-sensors-ahead", "-o", "out.csv", "--json", change=change)
    )
    assert actual["counters"]["applied"] == actual["rows"]


def test_clock_reset_does_not_suggest_sort(run_case):
    result = run_case("two-sensors-clock-reset")
    assert result.exit_code == 2 and "--sort" not in result.stderr
    assert "line 5: " in result.stderr and "the clock went back from 3 to 1" in result.stderr
