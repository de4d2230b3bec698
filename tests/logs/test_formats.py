"""Reading of generated ULog, MDF, Parquet and workbook files."""

import math
import struct
import sys
from datetime import UTC, datetime, time, timedelta
from pathlib import Path

import numpy as np
import pytest

from netlmi import InputError, LogWarning
from tests.logs.reading import read_log, use_small_batches

pytestmark = pytest.mark.filterwarnings("error::netlmi.LogWarning")

START = datetime(2026, 3, 14, 23, 59, 59, tzinfo=UTC)


def write_ulog():
    def pack_record(kind, payload):
        return struct.pack("<HB", len(payload), ord(kind)) + payload

    gps = "uint64_t timestamp_sample;int32_t lat;int32_t lon;int32_t alt;uint8_t fix_type;"
    data = b"ULog\x01\x12\x35\x01" + bytes(8)
    data += pack_record("F", b"attitude:uint64_t timestamp;float[4] q;")
    data += pack_record("F", f"gps:uint64_t timestamp;{gps}".encode())
    for key, (name, instance) in enumerate([(b"attitude", 0), (b"attitude", 1), (b"gps", 0)]):
        data += pack_record("A", struct.pack("<BH", instance, key) + name)
    for t in range(4):
        for key in (0, 1):
            half_angle = t / 8 + key / 2
            data += pack_record(
                "D",
                struct.pack(
                    "<HQ4f", key, 100 * t, math.cos(half_angle), math.sin(half_angle), 0, 0
                ),
            )
        fix = (10**4 * t, 10**7, 1000 * t, 3 * (t != 1))
        data += pack_record("D", struct.pack("<HQQ3iB", 2, 100 * t and 100 * t + 50, 100 * t, *fix))
    Path("flight.ulg").write_bytes(data)
    return "flight.ulg"


def test_ulog_provides_angles_positions_and_stamps():
    log = write_ulog()
    result = read_log(log, column={"y": "attitude:q.roll", "z": "attitude_1:roll"}, unit="ms")
    assert [row[:3] for row in result.rows[:3]] == [
        (0.1, 0.1, "y"),
        (0.1, 0.1, "z"),
        (0.2, 0.2, "y"),
    ]
    assert [row[3] for row in result.rows] == pytest.approx([0.25, 1.25, 0.5, 1.5, 0.75, 1.75])
    with pytest.warns(LogWarning, match="no fix: 1"):
        result = read_log(log, column={"y": "gps:north"})
    assert result.rows == [(250, 200, "y", 0), (350, 300, "y", pytest.approx(110.5743, abs=1e-3))]
    assert result.log.sources["y"].stamp == "gps:timestamp_sample"
    with pytest.raises(InputError, match=r"Add --column(.|\n)*attitude: q.roll(.|\n)*gps: east"):
        read_log(log)
    with pytest.raises(InputError, match=r"could be read from attitude, attitude_1"):
        read_log(log, column="y=q[0]")


def write_mdf(path, start=START, version="4.10"):
    from asammdf import MDF, Signal

    with MDF(version=version) as mdf:
        mdf.header.start_time = start
        times = np.array([0.5, 1.5, 2.5])
        invalid = {"invalidation_bits": np.array([False, True, False])} if version > "4" else {}
        speed = Signal(
            np.array([10, 20, 30], "u1"),
            times,
            name="Speed",
            conversion={"a": 0.5, "b": 1},
            **invalid,
        )
        mdf.append([speed, Signal(times, times, name="Counter")], acq_name="Wheel")
        mdf.append([Signal(np.array([7.0]), np.array([1.0]), name=n) for n in ("z", "Counter")])
        return mdf.save(path)


def test_mdf_converts_values_and_keeps_group_times(monkeypatch):
    use_small_batches(monkeypatch, 1)
    log = write_mdf("a.mf4")
    with pytest.warns(LogWarning, match="marked invalid: 1"):
        result = read_log(log, column="y=Speed")
    assert result.rows == [(0.5, 0.5, "y", 6), (1, 1, "z", 7), (2.5, 2.5, "y", 16)]
    later_log = write_mdf("b.mf4", START + timedelta(seconds=10))
    result = read_log([log, later_log], column=["y=group1:Counter", "z=Wheel:Counter"])
    assert [row[0] for row in result.rows] == [0.5, 1, 1.5, 2.5, 10.5, 11, 11.5, 12.5]
    with pytest.raises(InputError, match="y=Wheel:Counter"):
        read_log(log, column="y=Counter")
    with pytest.raises(InputError, match="Wheel: time, Speed, Counter"):
        read_log(log, column="y=Sped")
    assert len(read_log(write_mdf("c.mdf", version="3.30"), column="y=Speed").rows) == 4


def test_raw_can_frames_are_rejected():
    from asammdf import MDF, Signal

    with MDF() as mdf:
        mdf.append([Signal(np.array([1]), np.array([0.0]), name="CAN_DataFrame.ID")])
        mdf.groups[0].channel_group.flags |= 2
        mdf.save("bus.mf4")
    Path("bus.log").write_text("(1436509052.249713) vcan0 044#2A366C2BBA\n")
    Path("bus.asc").write_text("date Sat Mar 14 09:30:10 2026\nbase hex  timestamps absolute\n")
    for log in ("bus.mf4", "bus.log", "bus.asc"):
        with pytest.raises(InputError, match="Decode them first"):
            read_log(log)


def write_parquet(**columns):
    import pyarrow
    import pyarrow.parquet

    pyarrow.parquet.write_table(pyarrow.table(columns), "log.parquet", row_group_size=2)
    return "log.parquet"


def test_parquet_reads_dates_durations_structs_and_nulls():
    timestamps = [START + timedelta(seconds=k / 4) for k in range(3)]
    poses = [{"x": 0.1, "w": "a"}, None, {"x": 1e-20, "w": "b"}]
    log = write_parquet(time=timestamps, pose=poses, z=[None, True, False], tags=[[1], [], [2]])
    start = START.timestamp()
    expected = [
        (start, "y", 0.1),
        (start + 0.25, "z", 1),
        (start + 0.5, "y", 1e-20),
        (start + 0.5, "z", 0),
    ]
    assert [row[1:] for row in read_log(log, column="y=pose.x").rows] == expected
    with pytest.raises(InputError, match="tags holds lists"):
        read_log(log, column="y=tags")
    with pytest.raises(InputError, match=r"time, pose\.x, pose\.w, z"):
        read_log(log, column="y=pose")
    log = write_parquet(time=[timedelta(milliseconds=1500)], sensor=["y"], value=[2])
    assert read_log(log).rows == [(1.5, 1.5, "y", 2)]


def write_workbook(**sheets):
    import openpyxl

    workbook = openpyxl.Workbook()
    workbook.active.append(["Notes on the 2nd run"])
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
    workbook.save("log.xlsx")
    return "log.xlsx"


def test_workbook_reads_selected_sheets():
    timestamps = [START.replace(tzinfo=None) + timedelta(seconds=k / 2) for k in range(3)]
    first_rows = [[], ["A title"], ["time", "y"], *zip(timestamps, [1.234, None, 3], strict=True)]
    second_rows = [["Date", "Time", "y"], [START.date(), time(23, 59, 59), 9], [None, "Total", 9]]
    log = write_workbook(First=first_rows, Second=second_rows)
    start = START.timestamp()
    with pytest.warns(LogWarning, match="sheet Second is not read"):
        assert [row[1:] for row in read_log(log).rows] == [(start, "y", 1.234), (start + 1, "y", 3)]
    with pytest.warns(LogWarning, match="sheet Second, row 3: the row 'Total'"):
        result = read_log(log, column=["y=First:y", "z=Second:y"])
    assert [row[1:] for row in result.rows] == [
        (start, "y", 1.234),
        (start, "z", 9),
        (start + 1, "y", 3),
    ]
    log = write_workbook(A=[["time", "y"], [1, 2]], B=[["time", "y", "w"], [1, 3, 4]])
    assert read_log(log, column=["y=A:y", "z=B:w"]).rows == [(1, 1, "y", 2), (1, 1, "z", 4)]
    with pytest.raises(InputError, match="sheet Data, row 3: the value 'x'"):
        read_log(write_workbook(Data=[["time", "y"], [1, 2], [2, "x"]]))
    Path("text.xls").write_text("time\ty\n1\t2\n")
    assert read_log("text.xls").rows == [(1, 1, "y", 2)]


@pytest.mark.parametrize(
    ("extra", "module", "write_log"),
    [
        ("ulog", "pyulog", write_ulog),
        ("mdf", "asammdf", lambda: write_mdf("a.mf4")),
        ("parquet", "pyarrow", lambda: write_parquet(time=[1], y=[1])),
        ("excel", "python_calamine", write_workbook),
    ],
)
def test_corrupt_file_and_missing_extra_are_reported(extra, module, write_log, monkeypatch):
    log = Path(write_log())
    log.write_bytes(log.read_bytes()[:12])
    with pytest.raises(InputError, match=r"cannot read .* as a"):
        read_log(log)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"the extra `{extra}`"):
        read_log(log)
