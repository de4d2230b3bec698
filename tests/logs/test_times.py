"""Parsing of dates, times of day and counters."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from netlmi import InputError, LogWarning
from netlmi.logs.time.counters import find_packed_format
from tests.logs.reading import read_log, use_small_batches
from tests.logs.synthetic import parse_json_output, write_table

pytestmark = pytest.mark.filterwarnings("error::netlmi.LogWarning")

# The range includes noon and midnight, the edge cases of twelve-hour clocks.
DATETIMES = [datetime(2026, 3, 14, 11, 59, 59, 250000, UTC) + timedelta(hours=h) for h in range(15)]
SECONDS = [date.timestamp() for date in DATETIMES]


def read_times(cells, **keywords):
    log = write_table("log.csv", "time;y", [(cell, 1) for cell in cells], ";")
    return [row[0] for row in read_log(log, **keywords).rows]


@pytest.mark.parametrize(
    "notation",
    [
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y%m%dT%H%M%S.%fZ",
        "%Y/%m/%d %H:%M:%S.%f UTC",
        "%Y-%m-%d %I:%M:%S.25 %p",
        "%Y-%m-%d %H:%M:%S:250",
        "%Y.%m.%d %H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d.%m.%y, %H:%M:%S.%f",
        "%d/%m/%Y %H:%M:%S.%f",
        "%m/%d/%y %I:%M:%S.%f%p",
        "%d-%b-%Y %H:%M:%S.%f",
        "%B %dth, %Y at %I:%M:%S.%f %p",
        "%a %b %d %H:%M:%S.%f %Y",
        "%a, %d %b %Y %H:%M:%S.%f GMT",
    ],
)
def test_common_date_notations_are_detected(notation):
    assert read_times([date.strftime(notation) for date in DATETIMES]) == SECONDS


@pytest.mark.parametrize("zone", [" +0100", "+01:00", " UTC+01:00", " +01"])
def test_utc_offset_spellings_are_parsed(zone):
    assert read_times([f"2026-03-14 12:59:59.250{zone}"]) == SECONDS[:1]


@pytest.mark.parametrize(
    "cell",
    [
        "2026-03-14T12:30.5Z",
        "2026-03-14T12.5",
        "2026-03-14 12:30:00.5 CET",
        "2026-03-14 13:00:00.25 PM",
        "2026-03-14 12-30-00",
        "2026-02-30 12:00:00",
        "2026-03-14 12:30:00 GMT+1",
        "1,5 fortnights",
        "09:30:95",
        "30:10.5",
        "09:30",
        "14 Foo 2026",
    ],
)
def test_invalid_or_ambiguous_time_is_rejected(cell):
    with pytest.raises(InputError, match=r"line 2: .*--time-format"):
        read_times([cell])


def test_day_month_order_is_inferred_and_enforced():
    days = np.diff(read_times(["11/03/2026", "12/03/2026", "13/03/2026"]))
    assert days.tolist() == [86400, 86400]
    with pytest.raises(InputError, match="line 3: the time '03/14/2026'"):
        read_times(["13/03/2026", "03/14/2026"])
    with pytest.raises(
        InputError, match=r"ambiguous.*--time-format '%d/%m/%Y %H:%M:%S' for 2026-04"
    ):
        read_times(["03/04/2026 09:30:10"])
    assert read_times(["03/04/1970"], time_format="%m/%d/%Y") == [62 * 86400]
    with pytest.raises(InputError, match=r"does not fit --time-format %d.%m.%Y"):
        read_times(["03/04/2026"], time_format="%d.%m.%Y")


@pytest.mark.parametrize("batch_rows", [3, 8192])
def test_time_of_day_unwraps_at_midnight(batch_rows, monkeypatch):
    use_small_batches(monkeypatch, batch_rows)
    seconds = range(86000, 86400 * 3, 600)
    clock = [f"{datetime.fromtimestamp(s, UTC):%H:%M:%S}" for s in (seconds[0] - 600, *seconds)]
    rows = zip(clock[1:], clock, ["1"] * len(seconds), strict=False)
    result = read_log(write_table("log.csv", "arrival,stamp,y", rows)).rows
    assert [row[:2] for row in result] == [(s, s - 600) for s in seconds]


def test_date_column_joins_only_time_of_day():
    rows = [(f"{m:%d.%m.%Y}", f"{m:%H:%M:%S.%f}", 1) for m in DATETIMES]
    assert [row[0] for row in read_log(write_table("a.csv", "Date,Time,y", rows)).rows] == SECONDS
    result = read_log(
        write_table("b.csv", "Tag,Zeit,y", rows), column={"date": "Tag", "time": "Zeit"}
    )
    assert [row[0] for row in result.rows] == SECONDS
    assert read_log(write_table("c.csv", "date,time,y", [("2026-03-14", 5, 1)])).rows == [
        (5, 5, "y", 1)
    ]


@pytest.mark.parametrize("decimals", [6, 8, 10])
def test_serial_days_are_parsed_as_dates(decimals):
    seconds = [int(SECONDS[0]) + k for k in range(30)]
    days = [round(25569 + s / 86400, decimals) for s in seconds]
    assert read_times(days, time_format="serial") == seconds
    with pytest.warns(LogWarning, match="a spreadsheet's days"):
        assert read_times(days) == seconds
    assert read_times([46095.5, 46096.5]) == [46095.5, 46096.5]
    with pytest.warns(LogWarning, match="Is --time-format serial missing"):
        assert read_times(days, unit="s") == pytest.approx(days, abs=1e-9)


@pytest.mark.parametrize(
    ("time_format", "cells"),
    [
        ("%H%M%S", [10558, 10559, 10600]),
        ("%H%M%S%2f", [1055800, 1055900, 1060000]),
        ("%H%M%S%f", [10558000, 10559000, 10600000]),
        ("%H%M%S.%f", [10558.5, 10559.5, 10600.5]),
        ("%Y%m%d%H%M%S", [19700101010558, 19700101010559, 19700101010600]),
    ],
)
def test_packed_times_are_detected_and_parsed(time_format, cells):
    assert find_packed_format(np.array(cells, dtype=float)) == time_format
    assert np.floor(read_times(cells, time_format=time_format)).tolist() == [3958, 3959, 3960]


@pytest.mark.parametrize("step", [1, 10, 50, 100, 1000, 5000, 50000])
def test_evenly_spaced_numbers_are_not_packed_times(step):
    assert find_packed_format(np.arange(100.0) * step) is None


def test_packed_times_warn_without_format(run_cli, get_bank_path):
    rows = [(93000000 + 10**5 * (k // 600) + 100 * (k % 600), 0) for k in range(590, 610)]
    log = write_table("log.csv", "time,odo", rows)
    assert "--time-format %H%M%S%f" in run_cli("run", get_bank_path(), log, "--unit=ms").stderr
    arguments = "run", get_bank_path(), log, "--time-format=%H%M%S%f", "--json", "-o", "out.csv"
    assert parse_json_output(run_cli(*arguments))["periods"] == 20


@pytest.mark.parametrize(("bits", "step"), [(16, 100), (32, 10**5)])
def test_counter_wrap_is_reported_and_unwrapped(bits, step, monkeypatch):
    use_small_batches(monkeypatch)
    ticks = [2**bits + step * k for k in range(-300, 1100)]
    rows = [(t % 2**bits, (t - 2 * step) % 2**bits, 1) for t in ticks]
    log = write_table("log.csv", "arrival_us,stamp_us,y", rows)
    with pytest.raises(InputError, match=f"line 302: .*--time-wrap {bits}"):
        read_log(log)
    truth = write_table("truth.csv", "time_us,p", [(step, 5)])
    result = read_log(log, time_wrap=bits, truth=truth)
    assert [row[:2] for row in result.rows] == [(t, t - 2 * step) for t in ticks]
    assert result.truth[0][0] == 2**bits + step
    with pytest.raises(InputError, match="does not fit in 8 bits"):
        read_log(log, time_wrap=8)


def test_rarely_sampled_counter_wrap_is_reported():
    ticks = [(50_000 + 1000 * k) % 2**16 for k in range(30)]
    with pytest.raises(InputError, match="--time-wrap 16"):
        read_log(write_table("log.csv", "time_ms,y", [(t, 1) for t in ticks]))


@pytest.mark.parametrize(
    ("dates", "time_format"),
    [(("03.04.2026", "03.05.2026"), "%m.%d.%Y"), (("26.03.14", "26.03.15"), "%y.%m.%d")],
)
def test_dotted_date_jump_suggests_format(dates, time_format):
    cells = [f"{dates[0]} 23:59:59", f"{dates[1]} 00:00:00"]
    with pytest.raises(InputError, match=f"ambiguous.*--time-format '{time_format} "):
        read_times(cells)
    assert np.diff(read_times(cells, time_format=f"{time_format} %H:%M:%S")) == [1]
    assert np.diff(read_times(["03.04.2026 23:59:59", "04.04.2026 00:00:00"])) == [1]


def test_dotted_dates_keep_inferred_order(monkeypatch):
    use_small_batches(monkeypatch)
    assert read_times(["03.04.1970"]) == [92 * 86400]
    with pytest.raises(InputError, match=r"line 52: the time '03\.13\.2026'"):
        read_times(["03.04.2026"] * 50 + ["03.13.2026"])


def test_local_dates_with_epoch_reference_warn():
    Path("truth.csv").write_text("time,p\n1773489599,1\n")
    with pytest.warns(LogWarning, match="taken as UTC"):
        read_times(["2026-03-14 11:59:59"], truth="truth.csv")
    read_times(["2026-03-14 11:59:59Z"], truth="truth.csv")


def test_iso_dates_are_read_beside_file_with_time_format():
    first = write_table("a.csv", "time,y", [("03/04/1970", 1)])
    second = write_table("b.csv", "time,z", [("1970-03-05", 2)])
    rows = read_log([first, second], time_format="%m/%d/%Y").rows
    assert [row[0] for row in rows] == [62 * 86400, 63 * 86400]


def test_date_column_is_not_used_as_time():
    with pytest.raises(InputError, match="Add --column time=COLUMN"):
        read_log(write_table("log.csv", "Date,Zeit,y", [("2026-03-14", "09:30:10", 1)]))
