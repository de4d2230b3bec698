"""The log options: time windows, filters, scales, computed columns, titles and options files."""

import ast
import inspect
import math
import re
from pathlib import Path

import numpy as np
import pytest

import netlmi
from netlmi import InputError, LogWarning
from netlmi.cli.run import command as run_command
from netlmi.logs.options import OPTION_DECLARATIONS
from netlmi.logs.options_file import read_options
from tests.logs.reading import read_log
from tests.logs.synthetic import CART_SPEC, HEADER, parse_json_output, simulate_cart, write_table

pytestmark = pytest.mark.filterwarnings("error::netlmi.LogWarning")

CART_WITH_INPUT = (
    CART_SPEC.replace("  Bw:", "  B: [0.005, 0.1]\n  Bw:") + "inputs: {push: {known: true}}\n"
)


def write_text(content, name="log.csv"):
    Path(name).write_text(content, encoding="utf-8")
    return name


def get_values(rows):
    return [row[3] for row in rows]


@pytest.mark.parametrize("limit", ["50%", "0.3s", "3periods", 0.3])
def test_adjacent_windows_partition_rows(limit):
    log = write_table("log.csv", "time (s),y", [(f"1740830400.{k}", k) for k in range(1, 8)])
    assert get_values(read_log(log, 0.1, to=limit).rows) == [1, 2, 3]
    assert get_values(read_log(log, 0.1, from_=limit, to="100%").rows) == [4, 5, 6, 7]


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ({"from_": "2s", "to": "1s"}, "leaves nothing"),
        ({"from_": "1h"}, "--from 1h leaves no sample"),
        ({"to": "120%"}, "--to: '120%' is not a percentage"),
        ({"from_": "soon"}, "--from: 'soon' is not a duration"),
    ],
)
def test_invalid_window_is_rejected(limits, cause):
    with pytest.raises(InputError, match=cause):
        read_log(write_text("time,y\n1,1\n5,1\n"), **limits)


def test_window_matches_separate_log_with_held_inputs(get_bank_path):
    x, samples = simulate_cart(0, 80)
    rows = sorted([*samples, (3, 3, "push", 9), (7, 7, "push", 0.5), (60, 60, "push", -1)])
    window_rows = [
        (0, 0, "push", 0.5),
        *((a - 40, s - 40, n, v) for a, s, n, v in rows if 41 <= a < 71),
    ]
    truth = write_table("truth.csv", "time,p", enumerate(x[:, 0]))
    bank = get_bank_path(CART_WITH_INPUT)
    windowed = netlmi.replay(bank, write_table("a.csv", HEADER, rows), from_=40, to=70, truth=truth)
    expected = netlmi.replay(bank, write_table("b.csv", HEADER, window_rows)).estimates["p"]
    assert windowed.estimates["period"].tolist() == list(range(41, 71))
    assert windowed.estimates["p"].tolist() == expected.tolist()
    assert windowed.error.rms == pytest.approx(np.sqrt(np.mean((expected - x[41:71, 0]) ** 2)))


def test_time_shift_preserves_replay_and_fit(get_bank_path):
    rows = simulate_cart(0, 60)[1]
    late_log = write_table("late.csv", HEADER, [(a + 300, s + 300, n, v) for a, s, n, v in rows])
    early_log = write_table("early.csv", HEADER, rows)
    result, expected = (netlmi.replay(get_bank_path(), log) for log in (late_log, early_log))
    assert result.certified and result.estimates["period"][0] == 301
    assert result.estimates["p"].tolist() == expected.estimates["p"].tolist()
    for spec_text in (CART_SPEC, CART_SPEC.replace("network: {gaps: 1..2}", "")):
        fits = [
            netlmi.fit_spec(write_text(spec_text, "s.yaml"), log, no_bounds=True)
            for log in (late_log, early_log)
        ]
        assert fits[0].text == fits[1].text


def test_where_filters_log_and_reference():
    log = write_text("time,id,ok,y,p\n1,3,True,1,5\n2,3.0,false,2,6\n3,4,1,3,7\n4,5,1,junk,8\n")
    assert get_values(read_log(log, where="id=3").rows) == [1, 2]
    result = read_log(log, where={"ID": [3, 4], "ok": True}, truth=log, ignore="z")
    assert get_values(result.rows) == [1, 3] and get_values(result.truth) == [1, 5, 3, 7]
    with pytest.raises(InputError, match=r"no row with id=9\. id is: 3, 3.0, 4, 5"):
        read_log(log, where="id=9")
    with pytest.raises(InputError, match=r"--where ident=3: there is no such column.* id, ok"):
        read_log(write_text("time,id,ok,y\n1,3,1,1\n"), where="ident=3")
    with pytest.raises(InputError, match="write COLUMN=VALUE"):
        read_log(log, where="id!=3")


def test_scale_applies_to_signal_noise_and_column():
    log = write_text("time,y,raw,var\n1,36,2,81\n2,72,4,0\n")
    truth = write_text("time,y,p\n1,10,1000\n", "truth.csv")
    scale = ["y=1/3.6", "raw=-pi/180", "p=1e-3"]
    result = read_log(log, column=["z=raw", "variance=var"], scale=scale, truth=truth)
    assert get_values(result.rows) == pytest.approx([10, -math.radians(2), 20, -math.radians(4)])
    assert result.noise == pytest.approx([2.5, 9, math.nan, math.nan], nan_ok=True)
    assert get_values(result.truth) == [10, 1]
    assert get_values(read_log(log, scale="truth.csv:y=2", truth=truth).truth) == [20, 1000]
    assert get_values(
        read_log(write_text(f"{HEADER}\n1,1,y,2\n1,1,z,2\n", "b.csv"), scale={"z": 3}).rows
    ) == [
        2,
        6,
    ]
    cause_by_option = {"y=0": "other than 0", "w=2": "no such column", "time=2": "cannot be scaled"}
    for option, cause in cause_by_option.items():
        with pytest.raises(InputError, match=cause):
            read_log(log, scale=option)


def test_geodetic_origin_is_shared_with_reference():
    log = write_text("time;lat;lon\n0;0;0\n1;;\n2;0,001;10\n3;0,002;10,001\n")
    truth = write_text("time,B,L\n2,20000,100000000\n", "truth.csv")
    keywords = {"column": {"y": "east", "z": "north"}, "geodetic": "lat,lon"}
    north, east = 110.5743, 111.3195  # a thousandth of a degree, at the equator
    with pytest.warns(LogWarning, match="no fix: 1"):
        result = read_log(
            log,
            **keywords | {"geodetic": ["lat,lon", "B,L"]},
            truth=truth,
            truth_column="p=north",
            scale={"B": 1e-7, "L": 1e-7},
        )
    assert get_values(result.rows) == pytest.approx([0, 0, east, north], abs=1e-3)
    assert get_values(result.truth) == pytest.approx([north], abs=1e-3)
    assert result.log.origin == (0.001, 10, 0)
    result = read_log(log, **keywords, origin=(0, 10), from_=3)
    assert get_values(result.rows) == pytest.approx([east, 2 * north], abs=1e-3)
    with pytest.raises(InputError, match=r"line 2: B is 20000 .*1e-7"):
        read_log(truth, **keywords | {"geodetic": "B,L"})
    with pytest.raises(InputError, match="needs all the columns of --geodetic lat,long"):
        read_log(log, **keywords | {"geodetic": "lat,long"})


@pytest.mark.parametrize(
    ("names", "column"),
    [
        ("qw,qx,qy,qz", "q.yaw"),
        ("Q_W,Q_X,Q_Y,Q_Z", "yaw"),
        ("q[0],q[1],q[2],q[3]", "q.yaw"),
        ("q0,q1,q2,q3", "log.csv:yaw"),
        (
            "pose.orientation.w,pose.orientation.x,pose.orientation.y,pose.orientation.z",
            "pose.orientation.yaw",
        ),
    ],
)
def test_quaternion_columns_provide_euler_angles(names, column):
    log = write_text(f"time,{names}\n1,{math.cos(1)},0,0,{math.sin(1)}\n2,,,,\n")
    assert get_values(read_log(log, column={"z": column}).rows) == pytest.approx([2])


def test_rostopic_csv_applies_message_rules():
    log = write_text(
        "%time,field.header.stamp,field.status.status,field.latitude,field.longitude,field.altitude\n"
        "10,8,-1,1,1,99\n20,18,0,1,1,5\n30,0,0,1,1,7\n"
    )
    with pytest.warns(LogWarning) as caught:
        assert read_log(log, column="y=up").rows == [
            (20, 18, "y", 0),
            (30, 30, "y", pytest.approx(2)),
        ]
    assert ["no fix: 1" in str(w.message) for w in caught] == [True, False]
    names = [f"field.transforms0.{n}" for n in ("header.stamp", "child_frame_id", "transform.x")]
    log = write_text(f"%time,{','.join(names)}\n10,8,a,1\n20,18,b,2\n")
    with pytest.raises(InputError, match=f"line 3: .*the filter {names[1]}=a"):
        read_log(log, column={"y": names[2]})
    assert read_log(log, column={"y": names[2]}, where="child_frame_id=b").rows == [
        (20, 18, "y", 2)
    ]
    log = write_text("%time,field.a_covariance0,field.a.x\n1,-1,0\n2,4,3\n")
    with pytest.warns(LogWarning, match="not measured: 1"):
        assert get_values(read_log(log, column="y=field.a.x").rows) == [3]
    with pytest.raises(InputError, match=r"variance=field\.a_covariance0"):
        read_log(log, column=["y=field.a.x", "noise_rms=field.a_covariance0"])


@pytest.mark.parametrize(
    "content",
    ["1,2.5\n2,3\n", "1;2,5\n2;3\n", "Booting v1.2\n\n1\t2.5\t\n2\t3\t\n", " 1  2.5\n 2  3\n"],
)
def test_titles_replace_missing_header(content):
    assert read_log(write_text(content), titles="time,y").rows == [(1, 1, "y", 2.5), (2, 2, "y", 3)]
    with pytest.raises(InputError, match=r"4 titles are given, but its rows have [23] cells"):
        read_log("log.csv", titles=["time", "y", "z", "u"])


def test_unit_and_summary_rows_are_skipped_with_warning():
    with pytest.warns(LogWarning) as caught:
        result = read_log(write_text("time,y\n[ms],1/s\n,Avg\n1,2\n2,3\nTotal,5\nMean,2.5\n"))
    assert get_values(result.rows) == [2, 3] and result.log.unit == "ms" and len(caught) == 4
    with pytest.raises(InputError, match="line 3: the time 'oops'"):
        read_log(write_text("time,y\n1,2\noops,3\n"))


@pytest.mark.parametrize(
    "token", ["unavailable", "Unknown", "#DIV/0!", "-nan(ind)", "1.#QNAN", "---", "Offline"]
)
def test_failure_token_is_dropped_and_counted(token, get_bank_path):
    with pytest.warns(LogWarning, match="line 3: .* dropped"):
        result = netlmi.replay(get_bank_path(), write_text(f"time,odo,gps\n1,0,0\n2,{token},0\n"))
    assert result.counters["not_finite"] == 1


def test_unmatched_choice_error_omits_add_hint():
    with pytest.raises(InputError, match="--column time=t: there is no such column") as caught:
        read_log(write_text("clock,y\n1,2\n"), column="time=t")
    assert "Add" not in str(caught.value)


def test_options_file_matches_command_line(run_cli, get_bank_path):
    x, rows = simulate_cart(0, 40)
    Path("drive").mkdir()
    write_table("drive/truth.csv", "time,pos (m)", enumerate(x[:, 0]))
    log = write_table("log.csv", "rx,tx #2,sensor,value", rows)
    Path("drive/a.flags").write_text(
        "# How it's logged\n--column arrival=rx --column='stamp=tx #2' \\\n"
        "–truth truth.csv  # beside this file\n--truth-column “p=pos (m)”\n"
        "--scale gps=5\n--skip 30 --sort --initial first --from 1s\n",
        encoding="utf-16",
        newline="\r\n",
    )
    arguments = "run", get_bank_path(), log, "--json", "-o", "out.csv", "--skip=5", "--scale=gps=1"
    explicit_options = ["--column=arrival=rx", "--column=stamp=tx #2", "--truth=drive/truth.csv"]
    explicit_options += ["--truth-column=p=pos (m)", "--initial=first", "--from=1s"]
    expected = parse_json_output(run_cli(*arguments, *explicit_options))
    assert parse_json_output(run_cli(*arguments, "--options=drive/a.flags")) == expected
    result = netlmi.replay(get_bank_path(), log, options="drive/a.flags", skip=5, scale={"gps": 1})
    assert result.error.rms == expected["error"]["rms"]
    assert (
        "is an input"
        in run_cli(*arguments, "--options=drive/a.flags", "-o", "drive/a.flags").stderr
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--colum y=a", "Did you mean.*'--column'"),
        ("--online", "No such option '--online'"),
        ("--column y=level (m)", r"extra argument \(\(m\)\)"),
        ("--column 'y=a", "No closing quotation"),
        ("--unit", "requires an argument"),
        ("--sort=no", "does not take a value"),
        ("--period fast", "not a valid float"),
    ],
)
def test_options_file_error_reports_line(line, cause):
    with pytest.raises(InputError, match=f"a.flags, line 2: .*{cause}"):
        read_options("log.csv", options=write_text(f"\n{line}\n", "a.flags"))


def test_options_appear_in_command_and_signatures():
    keywords = {option.name for option in OPTION_DECLARATIONS}
    assert keywords <= {parameter.name for parameter in run_command.params}
    for function in (netlmi.replay, netlmi.fit_spec):
        assert keywords <= inspect.signature(function).parameters.keys()
    with pytest.raises(TypeError, match="colum"):
        netlmi.replay("bank.h5", "log.csv", colum={})


def test_messages_contain_no_literal_flags(project_root):
    """Messages build option names with `format_option`, so no string may hold a literal flag."""
    for package in ("logs", "replay", "fit"):
        for path in (project_root / "netlmi" / package).rglob("*.py"):
            nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
            docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
            strings = [
                n.value for n in nodes if isinstance(n, ast.Constant) and n not in docstrings
            ]
            assert not [s for s in strings if re.search(r"--[a-z]{2}", str(s))], path
