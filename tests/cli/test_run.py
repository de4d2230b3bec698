import csv
import io
import json
import math
import re
import sys
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import netlmi
from netlmi import filters
from netlmi.logs.options_file import build_click_options
from netlmi.runtime import Predictor

HEADER = "arrival,stamp,sensor,value\n"
CART = """
plant: {A: [[0.9, 0.1], [0, 0.8]], B: [[0], [1]], disturbance_rms: 0.1, period: 0.001}
inputs: {force: {known: true}}
outputs: {C: [[1, 0]], names: [position]}
sensors: {Füllstand: {C: [1, 0], noise_rms: 0.1, delays: 0..2}}
network: {gaps: 1..3}
"""
Y = "Füllstand"
ROWS = [(1, 0, Y, 0.5), (3, 1, Y, -0.25), (4, 4, Y, 1.5), (7, 6, Y, 2.0)]


@pytest.fixture(scope="module")
def cart(tmp_path_factory):
    """A bank with a period and a known input. Its spec is in the same directory."""
    spec = tmp_path_factory.mktemp("cart") / "cart.yaml"
    spec.write_text(CART, encoding="utf-8")
    netlmi.design(netlmi.load_spec(spec)).save(spec.with_suffix(".h5"))
    return spec.with_suffix(".h5")


@pytest.fixture
def run(run_cli, cart):
    """run(rows, flags) writes log.csv and replays it."""

    def replay(rows, *flags, source=cart, time=str, encoding="utf-8"):
        text = HEADER + "".join(f"{time(a)},{time(s)},{name},{v}\n" for a, s, name, v in rows)
        Path("log.csv").write_text(text, encoding=encoding)
        return run_cli("run", source, "log.csv", *flags)

    return replay


def read_column(result, column_name):
    assert result.exit_code == 0, result.stderr
    return [float(row[column_name]) for row in csv.DictReader(io.StringIO(result.stdout))]


def step_estimator(estimator, rows, inputs=None):
    """Return the first output for t = 1, 2, …, by calling `step` directly."""
    return [
        estimator.step([(n, v, a - s) for a, s, n, v in rows if a == t], inputs and inputs[t - 1])[
            0
        ]
        for t in range(1, rows[-1][0] + 1)
    ]


def test_example_log_matches_predictor(run_cli, design_bank, project_root):
    design_bank("example1").save("bank.h5")
    log = project_root / "configs" / "example1-log.csv"
    cells = list(csv.reader(log.read_text().splitlines()))[1:]
    rows = [(int(a), int(s), name, float(v)) for a, s, name, v in cells]
    printed = run_cli("run", "bank.h5", log)
    assert read_column(printed, "y1") == step_estimator(Predictor.load("bank.h5"), rows)
    assert "no error bound" in printed.stderr and "applied" in printed.stderr
    summary = json.loads(run_cli("run", "bank.h5", log, "-o", "out.csv", "--json").stdout)
    assert Path("out.csv").read_text() == printed.stdout
    assert summary["certified"] and summary["rows"] == summary["counters"]["applied"] == len(rows)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_run_detects_encoding(run, encoding):
    assert read_column(run(ROWS, encoding=encoding), "position") == read_column(
        run(ROWS), "position"
    )


def test_other_code_page_requires_option(run):
    assert "not text in the encoding" in run(ROWS, encoding="cp850").stderr
    assert run(ROWS, "--encoding", "cp850", encoding="cp850").stdout == run(ROWS).stdout


def format_iso_time(t):
    return (datetime(2025, 3, 1, 23, 59, 59, 997000) + timedelta(milliseconds=t)).isoformat() + "Z"


@pytest.mark.parametrize(
    "time, flags",
    [
        (lambda t: t + 5000, []),
        (lambda t: t - 50, []),
        (lambda t: t + 20, ["--start", 20]),
        (lambda t: t * 0.001, ["--seconds"]),
        (lambda t: f"{1_700_000_000 + t / 1000:.3f}", ["--seconds"]),
        (lambda t: 1_700_000_000.1234 + t * 0.001, ["--period", 0.001]),
        (format_iso_time, []),
        (format_iso_time, ["--start", format_iso_time(0)]),
    ],
)
def test_estimates_are_independent_of_clock(run, time, flags):
    assert read_column(run(ROWS, *flags, time=time), "position") == read_column(
        run(ROWS), "position"
    )


def test_output_times_use_log_clock(run):
    assert (
        run(ROWS, time=format_iso_time)
        .stdout.splitlines()[3]
        .startswith("3,2025-03-02T00:00:00.000000+00")
    )
    assert read_column(run(ROWS, time=lambda t: t + 5000), "period")[0] == 5001
    assert read_column(run(ROWS, "--seconds", time=lambda t: t / 1000), "time")[-1] == 0.007
    assert "Is --unit s missing" in run(ROWS, time=lambda t: t + 1_700_000_000).stderr


def test_arrivals_round_up_and_stamps_keep_fraction(run, cart):
    jittered = [(0.2, 0.1, Y, 0.5), (2.1, 0.6, Y, -0.25), (3.9, 3.8, Y, 1.5), (6.5, 6.4, Y, 2.0)]
    result = run(jittered, "--seconds", time=lambda t: t / 1000)
    exact = [(math.ceil(arrival), *others) for arrival, *others in jittered]
    assert read_column(result, "position") == pytest.approx(
        step_estimator(Predictor.load(cart), exact)
    )
    result = run(jittered, "--seconds", "--estimator=kalman", time=lambda t: t / 1000)
    kalman = filters.TimestampedKalmanFilter.from_spec(netlmi.load_spec(cart.with_suffix(".yaml")))
    assert read_column(result, "position") == pytest.approx(step_estimator(kalman, exact))


def test_packet_at_start_is_applied_in_first_step(run):
    assert run([(0, 0, Y, 0.5), *ROWS[1:]]).stdout == run(ROWS).stdout


@pytest.mark.parametrize("late", [0, 1])
def test_known_input_is_held_from_stamp(run, cart, late):
    rows = sorted([*ROWS, (late, 0, "force", 1), (3 + late, 3, "force", -2)])
    u = [1, 1, 1, -2, -2, -2, -2]
    assert read_column(run(rows), "position") == step_estimator(Predictor.load(cart), ROWS, u)
    kalman = filters.TimestampedKalmanFilter.from_spec(netlmi.load_spec(cart.with_suffix(".yaml")))
    assert read_column(run(rows, "--estimator", "kalman"), "position") == step_estimator(
        kalman, ROWS, u
    )
    assert "no row for the known input force" in run(ROWS).stderr


def test_outage_ends_certificate(run):
    result = run([*ROWS, (12, 12, Y, 1)])
    assert read_column(result, "certified") == [1] * 9 + [0] * 3
    assert "no, from period 10 on" in result.stderr


def test_empty_value_is_dropped_with_warning(run):
    result = run([ROWS[0], (2, "", Y, ""), *ROWS[1:]], "-o", "out.csv", "--json")
    assert "line 3: the value is empty" in result.stderr
    assert json.loads(result.stdout)["counters"]["not_finite"] == 1
    assert Path("out.csv").read_text(encoding="utf-8") == run(ROWS).stdout


def test_sort_and_max_jump_accept_rejected_log(run):
    assert run(ROWS[::-1], "--sort").stdout == run(ROWS).stdout
    assert run(ROWS, "--max-jump", 2).exit_code == 2
    assert run(ROWS, "--max-jump", 3).exit_code == 0


@pytest.mark.parametrize(
    "last, flags, cause",
    [
        ((5, 5, Y, 1), [], "line 6: the arrival is before that of line 5"),
        ((10**12, 5, Y, 1), [], "line 6: the arrival is 999,999,999,993 periods after"),
        ((8.5, 8, Y, 1), [], "line 6: the time 8.5 is not a whole number"),
        ((8, 5, "force", 1), [], "line 6: the known input force has the delay 3"),
        ((8, 8, Y, 1), ["--start", 2], "line 2: the arrival is before the start"),
        ((8, 8, Y, 1), ["--start", "noon"], "--start: "),
        ((8, 8, Y, 1), ["--period", 2], "plant.period is 0.001"),
        ((8, 8, Y, 1), ["--period", "nan"], "positive number"),
        ((8, 8, Y, 1), ["--estimator", "flagged"], "line 3: period 3: .* 0 and 1, not 2"),
        ((8, 8, Y, 1), ["--estimator", "random-delay"], "period 0: .* has 0"),
        ((8, 8, Y, 1), ["--estimator", "unordered"], "period 5: .* lost"),
    ],
)
def test_failed_run_reports_cause_and_preserves_output(run, last, flags, cause):
    Path("out.csv").write_text("old")
    result = run([*ROWS, last], "-o", "out.csv", *flags)
    assert result.exit_code == 2
    assert re.search(cause, result.stderr)
    assert Path("out.csv").read_text() == "old"
    assert sorted(path.name for path in Path().iterdir()) == ["log.csv", "out.csv"]


def test_run_rejects_invalid_arguments(run, cart, get_config_path):
    assert "is an input" in run(ROWS, "-o", "log.csv").stderr
    assert "needs a bank" in run(ROWS, source=cart.with_suffix(".yaml")).stderr
    flags = ["--estimator", "kalman", "--seconds"]
    assert (
        "Pass --period" in run([(1, 1, "y", 1)], *flags, source=get_config_path("example1")).stderr
    )


def test_column_names_are_escaped_and_distinct(run):
    Path("odd.yaml").write_text(
        CART.replace("period: 0.001", "states: ['=1+1', certified]"), encoding="utf-8"
    )
    result = run(ROWS, "--estimator", "kalman", "--states", source="odd.yaml")
    assert result.stdout.splitlines()[0] == "period,'=1+1,certified_,certified"


@pytest.mark.parametrize(
    "estimator, name, rows, x",
    [
        (
            "flagged",
            "khan-flagged",
            [(0, 0, 1), (1, 0, 1), (2, 1, 0.5), (3, 3, 0.8), (3, 2, 99), (5, 4, 0.3)],
            [0.532623, 0.505992, 0.478576, 0.571925, 0.543329, 0.448067],
        ),
        (
            "unordered",
            "khan-flagged",
            [(0, "", 1), (2, "", 0.5), (2, "", -0.2), (4, "", 0.8)],
            [0.532623, 0.505992, 0.290590, 0.276060, 0.402360],
        ),
        ("random-delay", "sun-random-delay", None, [0.590029]),
        ("random-delay-reduced", "sun-random-delay", None, [0.562939]),
    ],
)
def test_filters_match_reference_values(run, get_config_path, estimator, name, rows, x):
    rows = rows or [(t, "", y) for t, y in enumerate([4, 3, 3, 1.5])]
    rows = [(a, s, "y", v) for a, s, v in rows]
    result = run(rows, "--estimator", estimator, "--states", source=get_config_path(name))
    assert_allclose(read_column(result, "x1")[-len(x) :], x, 0, 1e-6)
    assert not any(read_column(result, "certified"))


def test_fixed_gain_filter_uses_known_input(run, cart):
    values = np.random.default_rng(0).normal(size=6)
    rows = [(0, 0, "force", 2), *((t, "", Y, v) for t, v in enumerate(values))]
    f = filters.FixedGainFilter.from_spec(netlmi.load_spec(cart.with_suffix(".yaml")))
    result = run(rows, "--estimator", "random-delay-fixed")
    assert_array_equal(read_column(result, "position"), [f.step(v, 2).x[0] for v in values])


@pytest.mark.parametrize("flags", [(), ("--states",)], ids=["outputs", "states"])
@pytest.mark.slow
def test_memory_is_constant(run, monkeypatch, flags):
    blocks, step = [], Predictor.step

    def count_blocks(predictor, packets, u, **signals):
        if packets[0][1] % 100 == 0:
            blocks.append(sys.getallocatedblocks())
        return step(predictor, packets, u, **signals)

    monkeypatch.setattr(Predictor, "step", count_blocks)
    rows = ((t, t - 1, Y, t) for t in range(1, 20_001))
    assert run(rows, "-o", "out.csv", *flags).exit_code == 0
    # Compare minima, since buffers fill and empty. One leaked object per row adds 10,000.
    assert min(blocks[150:]) - min(blocks[50:100]) < 1000


@pytest.mark.parametrize("estimator", ["predictor", "flagged"])
@pytest.mark.parametrize("order", [1, -1])
def test_later_stamp_supersedes_earlier_in_period(run, estimator, order):
    older, newer, last = (1, 0.6, Y, 50), (1, 0.9, Y, 1), (3, 3, Y, 2)
    flags, time = ["--seconds", "--estimator", estimator], lambda t: t / 1000
    both = run([*[older, newer][::order], last], *flags, time=time)
    assert read_column(both, "position") == read_column(
        run([newer, last], *flags, time=time), "position"
    )
    assert read_column(both, "position") != read_column(
        run([older, last], *flags, time=time), "position"
    )


@pytest.mark.parametrize("estimator", ["unordered", "random-delay"])
def test_late_log_suggests_start(run, estimator):
    rows = [(t, t, Y, 1) for t in range(50, 54)]
    assert "pass --start" in run(rows, "--estimator", estimator).stderr
    moved = run(rows, "--estimator", estimator, "--start", 50)
    assert moved.exit_code == 0 and "--start" not in moved.stderr
    assert "--start" not in run([*rows, (60, 60, Y, 1)], "--start", 50).stderr


@pytest.mark.parametrize("estimator", ["predictor", "kalman"])
@pytest.mark.parametrize("offset", [-100, 100])
def test_offset_stamps_cause_warning(run, estimator, offset):
    rows = [(a, s + offset, name, v) for a, s, name, v in ROWS]
    assert "4 of 4 samples were dropped" in run(rows, "--estimator", estimator).stderr
    assert "were dropped" not in run([rows[0], *ROWS[1:]], "--estimator", estimator).stderr


@pytest.mark.parametrize("name", ["run", "fit"])
def test_help_groups_options_and_ends_with_example(run_cli, name):
    help_text = run_cli(name, "--help").stdout
    sections = dict(re.findall(r"^(\w[\w ]*):\n((?:  .*\n)+)", help_text, re.MULTILINE))
    log_flags = re.findall(r"^  (--[\w-]+)", sections["Reading the log"], re.MULTILINE)
    assert log_flags == [option.opts[0] for option in build_click_options() if not option.hidden]
    assert "--json" in sections["Output"]
    assert help_text.splitlines()[-1].startswith(f"  netlmi {name} ")
