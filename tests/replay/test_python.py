"""`netlmi.replay` and `netlmi.fit_spec` give what their commands give."""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import netlmi
from netlmi.cli import fit, run
from netlmi.runtime import TrafficWarning
from tests.logs.synthetic import (
    CART_SPEC,
    HEADER,
    parse_csv,
    parse_json_output,
    simulate_cart,
    write_table,
)

X, ROWS = simulate_cart(1, 120)
LONG = pd.DataFrame(ROWS, columns=HEADER.split(","))
NOON = pd.Timestamp("2025-03-01 12:00")


def convert_times(convert):
    return LONG.assign(arrival=convert(LONG["arrival"]), stamp=convert(LONG["stamp"]))


def to_durations(periods):
    return pd.to_timedelta(100 * periods, "ms")


def build_wide_frame():
    return LONG.pivot(index=["arrival", "stamp"], columns="sensor", values="value")


FRAMES = {
    "long": lambda: (LONG, {}),
    "nullable and categorical": lambda: (LONG.convert_dtypes().astype({"sensor": "category"}), {}),
    "wide, with an index": lambda: (build_wide_frame(), {}),
    "wide and nullable": lambda: (build_wide_frame().convert_dtypes(), {}),
    "other names": lambda: (build_wide_frame().rename(columns={"gps": 7}), {"column": {"gps": 7}}),
    "seconds": lambda: (convert_times(lambda t: t / 10), {"seconds": True}),
    "durations": lambda: (convert_times(to_durations), {}),
    "dates": lambda: (convert_times(lambda t: NOON + to_durations(t)), {"start": NOON}),
    "zoned dates": lambda: (convert_times(lambda t: NOON.tz_localize("UTC") + to_durations(t)), {}),
    "several": lambda: ([part for _, part in LONG.groupby("sensor")], {}),
    "unsorted": lambda: (LONG[::-1], {"sort": True}),
}


@pytest.mark.parametrize("build_logs", FRAMES.values(), ids=FRAMES)
def test_dataframe_matches_file(tmp_path, get_bank_path, build_logs):
    logs, options = build_logs()
    expected = netlmi.replay(get_bank_path(), write_table(tmp_path / "log.csv", HEADER, ROWS))
    actual = netlmi.replay(netlmi.Bank.load(get_bank_path()), logs, **options)
    assert_array_equal(actual.estimates["p"], expected.estimates["p"])
    assert actual.counters == expected.counters


def test_times_preserve_precision_and_type(get_bank_path):
    epoch = 1_740_830_400_000_000_001
    in_ns = netlmi.replay(get_bank_path(), convert_times(lambda t: epoch + 10**8 * t), unit="ns")
    assert in_ns.estimates["time"].tolist() == [epoch + 10**8 * t for t in range(1, 121)]
    dates = pd.date_range(NOON, periods=20, freq="100ms")
    frame = pd.DataFrame({"odo": np.arange(20.0)}, index=dates)
    assert_array_equal(netlmi.replay(get_bank_path(), frame, ignore="gps").estimates["time"], dates)


@pytest.mark.parametrize("flags", [{}, {"states": True, "online": True}, {"estimator": "kalman"}])
def test_estimates_match_csv_columns(run_cli, get_bank_path, monkeypatch, flags):
    monkeypatch.setattr("netlmi.logs.batches._MAX_BATCH_PERIODS", 50)
    convert_times(lambda t: t / 10).to_csv("log.csv", index=False)
    truth = pd.DataFrame({"time": np.arange(121) / 10, "p": X[:, 0]})
    truth.to_csv("truth.csv", index=False)
    arguments = [f"--{k}" if v is True else f"--{k}={v}" for k, v in flags.items()]
    arguments += "--seconds", "--truth=truth.csv", "--skip=0.1min", "-oout.csv", "--json"
    report = parse_json_output(run_cli("run", get_bank_path(), "log.csv", *arguments))
    result = netlmi.replay(get_bank_path(), "log.csv", seconds=True, truth=truth, skip=6, **flags)
    written = parse_csv(Path("out.csv").read_text())
    assert list(result.estimates) == list(written)
    for name, column in written.items():
        assert_array_equal(result.estimates[name], column)
    assert (result.error.rms, result.error.periods) == (report["error"]["rms"], 60)
    assert all(hasattr(result, key) for key in report)


def test_fit_spec_matches_command(run_cli):
    Path("spec.yaml").write_text(CART_SPEC)
    write_table("log.csv", HEADER, ROWS)
    report = parse_json_output(
        run_cli("fit", "spec.yaml", "log.csv", "-onew.yaml", "--noise", "--json")
    )
    assert netlmi.fit_spec("spec.yaml", LONG, noise=True).text == Path("new.yaml").read_text()
    result = netlmi.fit_spec(netlmi.load_spec("spec.yaml"), LONG, noise=True)
    noises = [estimate["value"] for estimate in report["noise"][:2]]
    assert [sensor.noise_rms for sensor in result.spec.sensors] == noises
    assert all(hasattr(result, key) for key in report)


@pytest.mark.parametrize("module, function", [(run, "replay"), (fit, "fit_spec")])
def test_every_flag_has_keyword(module, function):
    flags = {parameter.name for parameter in module.command.params} - {
        "bank_path",
        "spec_path",
        "as_json",
    }
    assert flags < set(inspect.signature(getattr(netlmi, function)).parameters)


@pytest.mark.filterwarnings("ignore:`netlmi.design.* will refuse")
def test_warnings_point_at_caller(get_bank_path):
    late = LONG.assign(stamp=LONG["stamp"] - 9 * (LONG["sensor"] == "gps"))
    with pytest.warns(TrafficWarning, match="gps lost 30 of 30") as caught:
        netlmi.replay(get_bank_path(), late)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(netlmi.LogWarning, match="DataFrame has no sample of the sensor gps"):
        netlmi.fit_spec(
            get_bank_path().with_suffix(".yaml"), LONG[LONG["sensor"] == "odo"], no_bounds=True
        )


@pytest.mark.parametrize(
    "logs, options, cause",
    [
        ([], {}, "no log"),
        ({"time": [1]}, {}, "a path or a pandas DataFrame, not a dict"),
        ([LONG, LONG], {}, "given twice"),
        (LONG[:0], {}, "no rows"),
        (LONG.drop(columns="arrival"), {}, "the DataFrame: no column is named arrival"),
        (LONG.assign(value=[1, "a", *LONG["value"][2:]]), {}, "row 1: the value 'a'"),
        (LONG.assign(stamp=to_durations(LONG["stamp"])), {}, "only one is a duration"),
        (LONG, {"column": {"baro": "value"}}, "column='baro=value': write NAME=COLUMN"),
        (LONG, {"unit": "weeks"}, "`unit` must be one of"),
        (LONG, {"decimal": "."}, "point or comma"),
        (LONG, {"max_jump": 0}, "`max_jump` must"),
        (LONG, {"estimator": "luenberger"}, "one of predictor, kalman"),
        (LONG, {"initial": [1, 2, 3]}, "each of p, v"),
    ],
)
def test_replay_rejects_invalid_argument(get_bank_path, logs, options, cause):
    with pytest.raises(netlmi.InputError, match=cause):
        netlmi.replay(get_bank_path(), logs, **options)
