"""One recording gives the same estimates in every table layout."""

import re
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from netlmi.runtime import Predictor
from tests.logs.synthetic import (
    CART_SPEC,
    HEADER,
    parse_csv_output,
    parse_json_output,
    simulate_cart,
    write_table,
)

ROWS = simulate_cart(0, 150)[1]
EPOCH = 1_740_830_400_123_456_789


def to_nanoseconds(t):
    return EPOCH + t * 10**8


def select_rows(name):
    return [row for row in ROWS if row[2] == name]


def write_wide(separator=",", empty=None, time=str, titles="arrival,stamp,odo,gps"):
    rows = [(time(a), time(s), *((v, empty) if n == "odo" else (empty, v))) for a, s, n, v in ROWS]
    return [write_table("wide.txt", titles.replace(",", separator), rows, separator)]


def write_in_unit(unit, digits):
    rows = [
        (*(f"{Decimal(to_nanoseconds(t)).scaleb(-digits):f}" for t in row[:2]), *row[2:])
        for row in ROWS
    ]
    return [write_table("log.csv", HEADER, rows), "--unit", unit]


def write_per_sensor(header, stems=("odo", "gps")):
    rows = {
        name: [(to_nanoseconds(a), to_nanoseconds(s), v) for a, s, _, v in select_rows(name)]
        for name in ("odo", "gps")
    }
    return [
        write_table(f"{stem}.csv", header, rows[n]) for stem, n in zip(stems, rows, strict=True)
    ]


def write_trimmed():
    (path,) = write_wide()
    Path(path).write_text(Path(path).read_text().replace(",\n", "\n"))
    return [path]


def write_single_time():
    odometry = write_table(
        "a.csv", "timestamp,note,odo", [(a, "x", v) for a, _, _, v in select_rows("odo")]
    )
    return [odometry, write_table("b.csv", HEADER, select_rows("gps"))]


ROSTOPIC = "%time,field.header.stamp,field.data"
LAYOUTS = {
    "wide": write_wide,
    "wide, with NaN": lambda: write_wide(empty="NaN"),
    "wide, without the last empty cells": write_trimmed,
    "spaces": lambda: write_wide(" ", "nan"),
    "units in the titles": lambda: write_wide(
        "\t", time=to_nanoseconds, titles="Arrival [ns],Stamp [ns],ODO,gps (m)"
    ),
    "other titles": lambda: [
        *write_wide(" ", "nan", lambda t: 100 * t, "rx(ms),tx(ms),v=dp/dt,X"),
        *("--column=arrival=rx(ms)", "--column=stamp=tx(ms)"),
        *("--column=odo=v=dp/dt", "--column=gps=x"),
    ],
    "other names in the rows": lambda: [
        write_table("log.csv", HEADER, [(a, s, 3 if n == "gps" else n, v) for a, s, n, v in ROWS]),
        "--column=gps=3",
    ],
    "s": lambda: write_in_unit("s", 9),
    "ms": lambda: write_in_unit("ms", 6),
    "µs": lambda: write_in_unit("µs", 3),
    "ns": lambda: write_in_unit("ns", 0),
    "files named after the sensors": lambda: [
        *write_per_sensor("arrival,stamp,value"),
        "--unit=ns",
    ],
    "rostopic": lambda: [*write_per_sensor(ROSTOPIC), "--column=value=field.data"],
    "rostopic, in capitals": lambda: [
        *write_per_sensor(ROSTOPIC.upper()),
        "--column=value=field.data",
    ],
    "rostopic, by sensor": lambda: [
        *write_per_sensor(ROSTOPIC),
        *("--column=odo=field.data", "--column=gps=field.data"),
    ],
    "rostopic, by file": lambda: [
        *write_per_sensor(ROSTOPIC, "ab"),
        *("--column=odo=a.csv:field.data", "--column=gps=b:field.data"),
    ],
    "a single time column": write_single_time,
    "two halves": lambda: [
        write_table("2.csv", HEADER, ROWS[90:]),
        write_table("1.csv", HEADER, ROWS[:90]),
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_matches_predictor(run_cli, get_bank_path, layout):
    predictor = Predictor.load(get_bank_path())
    packets = [[(n, v, a - s) for a, s, n, v in ROWS if a == t] for t in range(1, 151)]
    result = run_cli("run", get_bank_path(), *LAYOUTS[layout]())
    assert_array_equal(
        parse_csv_output(result)["p"], [predictor.step(step_packets)[0] for step_packets in packets]
    )
    assert "Warning" not in result.stderr


def test_output_keeps_all_epoch_digits(run_cli, get_bank_path):
    lines = run_cli("run", get_bank_path(), *write_in_unit("ns", 0)).stdout.splitlines()
    assert [int(line.split(",")[1]) for line in lines[1:]] == [
        to_nanoseconds(t) for t in range(1, 151)
    ]


@pytest.mark.parametrize(
    "build_arguments, cause",
    [
        (
            lambda: [*write_wide(), "--column=gps=lat"],
            "no such column. wide.txt has: arrival, stamp, odo",
        ),
        (lambda: [*write_wide(), "--column=gsp=odo"], "NAME is one of odo, gps, arrival"),
        (lambda: [*write_wide(), *write_wide()], "given twice"),
        (lambda: [*write_wide(), "--seconds", "--unit=ms"], "Drop one"),
        (lambda: [*write_wide(), "--gate=-5"], "positive number of standard deviations"),
        (lambda: [*write_wide(), "--online", "--estimator=kalman"], "needs the predictor"),
        (lambda: [*write_wide(), "--innovations=wide.txt"], "is an input"),
        (lambda: [*write_wide(), "-o", "a.png", "--plot=a.png"], "different files"),
        (lambda: [*write_wide(), "--plot=a.bmp"], "must end in"),
        (lambda: [*write_wide(), "--skip=soon"], "--skip: 'soon' is not a duration"),
        (lambda: [*write_in_unit("ns", 0), "--skip=50"], "Add a unit, as in 50s"),
        (lambda: write_in_unit("ns", 0)[:1], "Is --unit ns missing"),
        (
            lambda: [write_table("a.csv", HEADER, select_rows("odo") + select_rows("gps"))],
            "pass --sort",
        ),
        (
            lambda: [write_table("a.csv", HEADER, ROWS + ROWS), *write_wide()],
            "a.csv, line 189: .* runs on",
        ),
        (
            lambda: [
                *write_per_sensor(ROSTOPIC, "ab"),
                "--column=odo=field.data",
                "--column=gps=field.data",
            ],
            "Name each one's file",
        ),
    ],
)
def test_invalid_arguments_are_rejected(run_cli, get_bank_path, build_arguments, cause):
    result = run_cli("run", get_bank_path(), *build_arguments())
    assert result.exit_code == 2 and re.search(cause, result.stderr)


def test_sensor_without_column_warns(run_cli, get_bank_path):
    stderr = run_cli("run", get_bank_path(), *write_wide(titles="arrival,stamp,odo,lat")).stderr
    assert "no sample of the sensor gps. The columns are: arrival, stamp, odo, lat" in stderr


@pytest.mark.parametrize("start_time", [0, 1_740_830_400])
def test_arrivals_just_after_steps_are_applied(run_cli, get_bank_path, start_time):
    latencies = np.random.default_rng(start_time).uniform(0.001, 0.02, 151)
    rows = [
        (f"{start_time + a / 10 + latencies[a]:.6f}", f"{start_time + s / 10:.6f}", *r)
        for a, s, *r in ROWS
    ]
    arguments = write_table("log.csv", HEADER, rows), "--seconds", "-o", "out.csv", "--json"
    result = parse_json_output(run_cli("run", get_bank_path(), *arguments))
    assert result["certified"] and result["counters"]["applied"] == len(ROWS)


@pytest.mark.parametrize("estimator", ["predictor", "kalman"])
@pytest.mark.parametrize("scale, unit", [(1, "periods"), (100, "ms")])
def test_clock_offset_corrects_shifted_stamps(run_cli, get_bank_path, estimator, scale, unit):
    bank = get_bank_path(CART_SPEC.replace("max_silence", "clock_offset: 0.7, max_silence"))
    rows = [(a * scale, (s - 7 * (n == "gps")) * scale, n, v) for a, s, n, v in ROWS]
    flags = "--estimator", estimator
    corrected = run_cli("run", bank, write_table("a.csv", HEADER, rows), "--unit", unit, *flags)
    expected = run_cli("run", get_bank_path(), write_table("b.csv", HEADER, ROWS), *flags)
    assert_array_equal(parse_csv_output(corrected)["p"], parse_csv_output(expected)["p"])
