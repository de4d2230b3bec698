"""Faults of real recorders and exporters, which must be read correctly or reported."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netlmi
from netlmi import InputError, LogWarning
from tests.logs.reading import read_log, use_small_batches
from tests.logs.synthetic import write_table

pytestmark = pytest.mark.filterwarnings(
    "error::netlmi.LogWarning", "ignore:.*(marks them as invalid|skipped as a row of units)"
)

CASES = Path(__file__).parent / "cases"


@pytest.fixture
def replay_case(get_bank_path):
    """Return a function that replays a file in cases/, or a DataFrame, with the named spec."""

    def replay_log(spec, log, **options):
        bank = get_bank_path((CASES / f"{spec}.yaml").read_text(), criterion="variance")
        return netlmi.replay(bank, CASES / log if isinstance(log, str) else log, **options)

    return replay_log


def get_values(log, **options):
    return [row[3] for row in read_log(log, **options).rows]


@pytest.mark.parametrize("batch_rows", [7, 8192])
def test_run_continues_after_sensor_failure(replay_case, batch_rows, monkeypatch):
    use_small_batches(monkeypatch, batch_rows)
    with pytest.warns(LogWarning, match="line 201 has the last valid sample.* 160 rows"):
        result = replay_case("vat", "dead-probe.csv")
    assert (result.periods, result.rows, result.healthy_at_end) == (360, 200, False)
    with pytest.warns(LogWarning, match="has the last valid sample"):
        assert replay_case("vat", "dead-probe.csv", from_="50%").periods == 180


def test_run_continues_through_invalid_readings_and_long_empty_stretch(replay_case):
    fixes = {"time": range(1, 31), "lat": [48.0] * 10 + [0] * 20, "lon": [11.0] * 10 + [0] * 20}
    with pytest.warns(LogWarning):
        result = replay_case("room", pd.DataFrame(fixes), geodetic="lat,lon", column="probe=east")
    assert (result.periods, result.healthy_at_end) == (30, False)
    log = pd.DataFrame({"time": range(1, 51), "probe": [np.nan, 21, *[np.nan] * 47, 21]})
    assert replay_case("room", log, max_jump=10).periods == 50


@pytest.mark.parametrize("batch_rows", [7, 8192])
@pytest.mark.parametrize("name", ["clock-back", "clock-forward"])
def test_daylight_saving_change_needs_timezone(replay_case, name, batch_rows, monkeypatch):
    use_small_batches(monkeypatch, batch_rows)
    with pytest.raises(InputError, match=r"line 182: .*timezone='Europe/Berlin'"):
        replay_case("vat", f"{name}.csv")
    truth = CASES / f"{name}-truth.csv"
    result = replay_case(
        "vat", f"{name}.csv", timezone="Europe/Berlin", truth=truth, output="out.csv"
    )
    assert result.periods == 360 and result.error.rms == pytest.approx(0.031, abs=5e-4)
    output_times = pd.read_csv("out.csv")["time"].str.replace(".000000", "")
    assert output_times.tolist() == pd.read_csv(truth)["time"].tolist()


@pytest.mark.parametrize(
    ("zone", "step"),
    [("Europe/Berlin", "1h"), ("America/New_York", "30min"), ("Australia/Lord_Howe", "30min")],
)
def test_timezone_restores_year_of_local_times(zone, step):
    utc = pd.date_range("2025-01-01", "2026-01-01", freq=step, tz="UTC")
    times = {"arrival": utc, "stamp": utc - pd.Timedelta("5min")}
    log = pd.DataFrame({k: v.tz_convert(zone).tz_localize(None) for k, v in times.items()})
    log["y"] = 1.0
    rows = read_log(log, pd.Timedelta(step).total_seconds(), timezone=zone).rows
    seconds = utc.as_unit("s").asi8.tolist()
    assert [row[:2] for row in rows] == [(time, time - 300) for time in seconds]


def test_timezone_handles_start_in_repeated_hour_and_skipped_time():
    log = pd.DataFrame({"time": pd.date_range("2025-10-26 02:50", periods=20, freq="min"), "y": 1})
    assert set(np.diff([row[0] for row in read_log(log, timezone="Europe/Berlin").rows])) == {60}
    with pytest.raises(InputError, match="occurs twice"):
        read_log(log, timezone="Europe/Berlin", sort=True)
    with pytest.raises(InputError, match=r"line 2: .*does not exist in Europe/Berlin"):
        read_log(
            write_table("a.csv", "time,y", [("2026-03-29 02:30", 1)]), timezone="Europe/Berlin"
        )
    with pytest.raises(InputError, match="must be an IANA name"):
        read_log(log, timezone="Berlin")


def test_hour_long_outage_on_other_date_is_read():
    times = pd.date_range("2026-05-12 01:00", periods=180, freq="min")
    assert len(read_log(pd.DataFrame({"time": times[times.hour != 2], "y": 1})).rows) == 120


def test_result_keeps_timezone_of_index(replay_case):
    index = pd.date_range("2026-03-29 01:59:50", periods=30, freq="s", tz="Europe/Berlin")
    log = pd.DataFrame({"probe": 21.0}, index)
    estimates = pd.DataFrame(replay_case("room", log).estimates).set_index("time")
    assert estimates.index.tz == index.tz
    assert log.join(estimates)["T"].tolist() == [21] * 30


@pytest.mark.parametrize(
    ("spec", "log", "cause"),
    [
        ("vat", "wild-time.csv", "line 202: the arrival 2026-05-16T11:20.* is far ahead"),
        ("vat", "clock-set.csv", "line 22: .*The clock steps from 2000.*from_='20periods'"),
        ("vat", "row-names.csv", r"this row has 3\. If the header lacks a name.*`titles`"),
        ("vat", "extra-cells.csv", r"this row has 4\. If the header lacks a name.*`titles`"),
        ("room", "missing-column.csv", r"any of probe\. The columns are: time\."),
        ("room", "log.mat", "is a MATLAB file"),
        ("room", "formula-nocache.xlsx", "row 2: the cell is a formula with no stored value"),
        ("room", "far-cell.xlsx", "the cell Z1048576 extends the sheet"),
    ],
)
def test_error_names_root_cause(replay_case, spec, log, cause):
    with pytest.raises(InputError, match=cause):
        replay_case(spec, log)


@pytest.mark.parametrize(
    ("spec", "log", "options", "period_count"),
    [
        ("vat", "clock-set.csv", {"from_": "20periods"}, 340),
        ("vat", "row-names.csv", {"titles": "row,time (s),probe"}, 120),
        ("vat", "extra-cells.csv", {"titles": "time_s,probe,volts,ok"}, 120),
        ("room", "range-index.parquet", {}, 10),
    ],
)
def test_all_rows_are_read(replay_case, spec, log, options, period_count):
    result = replay_case(spec, log, **options)
    assert result.periods == result.rows == period_count


@pytest.mark.parametrize("outlier_time", [500, 10**7])
def test_outlier_time_is_reported_at_any_distance(replay_case, outlier_time):
    log = pd.DataFrame({"time": [*range(1, 20), outlier_time, *range(21, 40)], "probe": 21.0})
    with pytest.raises(InputError, match=f"row 19: the arrival {outlier_time} is far ahead"):
        replay_case("room", log)


def test_sparse_rows_are_rejected_before_running(replay_case):
    log = pd.DataFrame({"time": 1 + 99_999 * np.arange(300), "probe": 21.0})
    with pytest.raises(InputError, match=r"row 11: .*limit for so few rows is 1,011,000.*max_jump"):
        replay_case("room", log, unit="periods")


def test_shared_timestamps_are_reported(replay_case):
    with pytest.raises(InputError, match="1,000 samples of baro share only 100 timestamps"):
        netlmi.fit_spec(CASES / "batch-stamp.yaml", CASES / "batch-stamp.csv")
    with pytest.warns(netlmi.runtime.TrafficWarning), pytest.warns(LogWarning, match="no seconds"):
        replay_case("room", "excel-no-seconds.csv")


def test_fit_writes_slow_rate_as_exact_interval():
    fit = netlmi.fit_spec(CASES / "slow-rate.yaml", CASES / "slow-rate.csv", no_bounds=True)
    assert "rate: 30min" in fit.text and fit.spec.sensors[0].max_silence == 1


@pytest.mark.parametrize(("period", "interval"), [(7, 1), (0.3, 3), (3600, 24), (0.01, 11)])
def test_fit_allows_no_extra_period_for_whole_interval(period, interval):
    plant = f"plant: {{A: 0.9, period: {period}s, disturbance_rms: 1}}"
    Path("s.yaml").write_text(f"{plant}\nsensors: {{y: {{C: 1, noise_rms: 1}}}}")
    values = np.random.default_rng(0).normal(size=40)
    log = pd.DataFrame({"time": interval * np.arange(1, 41), "y": values})
    fit = netlmi.fit_spec("s.yaml", log, no_bounds=True, unit="periods")
    assert (fit.spec.sensors[0].max_silence, fit.spec.sensors[0].max_lost) == (interval, 0)


def test_reference_with_two_series_needs_filter(replay_case):
    truth = CASES / "two-series-truth.csv"
    with pytest.raises(InputError, match=r"two values of vat at one time.*where='COLUMN=VALUE'"):
        replay_case("vat", "two-series.csv", truth=truth)
    assert (
        replay_case("vat", "two-series.csv", truth=truth, where="field=temperature").error.rms
        < 0.04
    )


def test_decoded_can_matches_csv(replay_case):
    actual, expected = (
        replay_case("decoded-can", f"decoded-can.{suffix}") for suffix in ("mf4", "csv")
    )
    assert actual.periods == 300
    assert_allclose(actual.estimates["v"], expected.estimates["v"], rtol=1e-12)


@pytest.mark.parametrize("log", ["minutes-header.csv", "minutes-units-row.csv"])
def test_minute_unit_is_detected(replay_case, log):
    result = replay_case("room", log, output="out.csv")
    assert result.periods == 29 * 60 + 1
    output_times = pd.read_csv("out.csv", dtype=str)["time"]
    assert output_times[::60].tolist() == [str(minute) for minute in range(1, 31)]


@pytest.mark.parametrize("header", ["time (weeks),y", "time,y\nticks,V"])
def test_unknown_time_unit_is_rejected(header):
    log = write_table("log.csv", header, [(1, 5)])
    with pytest.raises(InputError, match=r"'(weeks|ticks)', is unknown\. Pass --unit"):
        read_log(log)
    assert read_log(log, unit="periods").rows == [(1, 1, "y", 5)]


@pytest.mark.parametrize(
    "log", ["matlab-timetable.csv", "pandas-timedelta.csv", "column-datetime.csv", "log.csv.gz"]
)
def test_common_export_gives_same_estimates(replay_case, log):
    expected = replay_case("room", "column-t.csv").estimates["T"].tolist()
    assert len(expected) == 30 and replay_case("room", log).estimates["T"].tolist() == expected


@pytest.mark.parametrize("log", ["cut-last-line.csv", "cut-last-value.csv", "nul-padded.csv"])
def test_incomplete_last_line_is_dropped(replay_case, log):
    with pytest.warns(LogWarning, match="line 32: .*is dropped"):
        estimates = replay_case("room", log).estimates
    assert estimates["T"].tolist() == replay_case("room", "column-t.csv").estimates["T"].tolist()


@pytest.mark.parametrize("row_format", ["{},{:.3f}", '"{}","{:.1f}"', "{};{:.0f}"])
def test_truncated_last_line_is_dropped_at_any_length(row_format):
    header = "time;y" if ";" in row_format else "time,y"
    lines = [row_format.format(100 + k, 1200 + k / 8) for k in range(20)]
    expected = get_values(write_table("whole.csv", header, [[line] for line in lines]))
    text = Path("whole.csv").read_text().rstrip()
    Path("log.csv").write_text(text)
    assert get_values("log.csv") == expected
    for length in range(len(text) - len(lines[-1]) + 1, len(text)):
        Path("log.csv").write_text(text[:length])
        with pytest.warns(LogWarning, match="line 21: the last line is incomplete"):
            assert get_values("log.csv") == expected[:-1]


def test_truncated_archive_is_rejected():
    Path("log.csv.gz").write_bytes(gzip.compress(b"time,y\n" + b"1,2\n" * 99)[:-12])
    for encoding in (None, "utf-8"):
        with pytest.raises(InputError, match=r"cannot read log\.csv\.gz"):
            read_log("log.csv.gz", encoding=encoding)


def test_error_cell_is_failed_reading(replay_case):
    with pytest.warns(LogWarning, match="row 6: the value is empty or not finite"):
        assert replay_case("room", "error-cell.xlsx").counters["not_finite"] == 1
    with pytest.raises(InputError, match="row 6: the known input u needs a finite value"):
        read_log(CASES / "error-cell.xlsx", column="u=probe")


@pytest.mark.parametrize(
    ("log", "column", "values", "dropped"),
    [
        ("value-table.mf4", "Speed", [50, 50.1, 50.3], {"marked invalid": 1}),
        ("xy-invalid.ulg", "x", [50, 51], {"marked invalid": 1}),
        ("range-invalid.ulg", "current_distance", [5], {"out of range": 2}),
        ("fix-2d.ulg", "up", [0, 0], {"no fix": 1}),
        ("fix-2d.ulg", "altitude_msl_m", [500, 500], {"no fix": 1}),
        ("fix-2d.ulg", "vel_n_m_s", [2, 2], {"marked invalid": 1}),
        ("accel-invalid.ulg", "accelerometer_m_s2", [1], {"marked invalid": 1}),
    ],
)
def test_invalid_reading_is_dropped_and_counted(log, column, values, dropped):
    with pytest.warns(LogWarning, match="marks them as invalid"):
        result = read_log(CASES / log, column={"y": column})
    assert [row[3] for row in result.rows] == pytest.approx(values, abs=1e-6)
    assert result.log.sources["y"].dropped == dropped


def test_px4_positions_are_read():
    assert get_values(CASES / "fix-2d.ulg", column="y=north") == pytest.approx([0] * 3, abs=1e-6)
    values = get_values(CASES / "sensor-gnss.ulg", column=["y=east", "z=up"])
    assert values == pytest.approx([0, 0, 74.63, 1], abs=0.01)


def test_all_invalid_channel_is_rejected():
    with pytest.raises(InputError, match=r"no valid sample\. 4 of 4 readings"):
        read_log(CASES / "all-invalid.mf4", column="y=Speed")


def write_mdf(*signals):
    from asammdf import MDF, Signal

    with MDF() as mdf:
        times = np.arange(1.0, 1 + len(signals[0]["samples"]))
        mdf.append([Signal(timestamps=times, **signal) for signal in signals])
        return mdf.save("log.mf4", overwrite=True)


@pytest.mark.parametrize("repeats", [1, 100])  # asammdf converts short and long arrays differently
@pytest.mark.parametrize(
    ("texts", "default", "expected"),
    [
        ({0: "P", 1: "R", 2: "D", 255: "M"}, None, [0, 1, 2, 255]),
        ({0: "off", 1: "on", 255: "not available"}, {"a": 1, "b": 0}, [0, 1, 2]),
        ({255: "SNA"}, None, [0, 1, 2]),
        ({255: "Fehler"}, {"a": 1, "b": 0}, [0, 1, 2]),
        ({0: "Init", 255: "Fehler"}, {"a": 0.5, "b": -40}, [-39.5, -39]),
    ],
)
def test_mdf_value_table_keeps_only_readings(texts, default, expected, repeats):
    conversion = {"default_addr": default or b""}
    for k, (value, text) in enumerate(texts.items()):
        conversion |= {f"val_{k}": value, f"text_{k}": text.encode()}
    samples = np.array([0, 1, 2, 255] * repeats, "u1")
    log = write_mdf({"name": "y", "samples": samples, "conversion": conversion})
    assert get_values(log) == expected * repeats


def test_mdf_channel_ignores_other_channels_invalidation_bits(monkeypatch):
    """Force the code path that asammdf uses for groups above 200 MiB."""
    for module in ("mdf", "blocks.mdf_v4"):
        monkeypatch.setattr(f"asammdf.{module}.validate_blocks", lambda *_: True)
    bits = np.array([False, True, False])
    log = write_mdf(
        {"name": "other", "samples": np.ones(3), "invalidation_bits": bits},
        {"name": "y", "samples": np.arange(3.0)},
    )
    assert get_values(log) == [0, 1, 2]


def test_unfinalised_mdf_is_read_and_left_unchanged():
    log = write_mdf({"name": "y", "samples": np.arange(3.0)})
    data = bytearray(log.read_bytes())
    data[:8] = b"UnFinMF "
    data[60] = 1  # id_unfin_flags: the cycle counters are not up to date
    log.write_bytes(data)
    assert get_values(log) == [0, 1, 2] and log.read_bytes() == data
