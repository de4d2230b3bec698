"""Round trips of random logs through each format and time notation."""

import bz2
import csv
import gzip
import lzma
import random
import struct
from compression import zstd
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.logs.reading import read_log, use_small_batches

pytestmark = pytest.mark.filterwarnings(
    "error::netlmi.LogWarning", "ignore:.*marks them as invalid"
)

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
INDIA = timezone(timedelta(hours=5.5))
NAMES = ["arrival", "stamp", "y", "z"]


@pytest.fixture(autouse=True)
def limit_batch_size(monkeypatch):
    use_small_batches(monkeypatch, 13)


def generate_records(rng, first_time=None):
    """Return records (arrival, stamp, y, z) in ms. By default they span noon or midnight."""
    if first_time is None:
        start = datetime(rng.randint(1999, 2040), rng.choice([1, 5, 12]), rng.randint(14, 27))
        start += timedelta(hours=rng.choice([12, 24]), seconds=-9)
        first_time = (start.replace(tzinfo=UTC) - EPOCH) // timedelta(milliseconds=1)
    records = []
    arrival = first_time
    for k in range(70):
        arrival += rng.choice([1, 250, 1000 - arrival % 1000])
        y, z = (rng.gauss(0, 1) * 10.0 ** rng.randint(-6, 6) for _ in "yz")
        y, z = rng.choice([(y, z), (y, None), (None, z)]) if k else (y, z)
        records.append((arrival, arrival - rng.choice([0, 3, 500]), y, z))
    return records


def list_expected_rows(records):
    return [
        (arrival / 1000, stamp / 1000, name, value)
        for arrival, stamp, *values in records
        for name, value in zip("yz", values, strict=True)
        if value is not None
    ]


def to_date(milliseconds):
    return EPOCH + timedelta(milliseconds=milliseconds)


def build_date_formatter(codes, zone=UTC):
    return lambda time: to_date(time).astimezone(zone).strftime(codes)


def build_unit_formatter(digits):
    return lambda time: f"{Decimal(time).scaleb(digits):f}"


NOTATIONS = {
    "s": (build_unit_formatter(-3), {"unit": "s"}),
    "ms": (build_unit_formatter(0), {"unit": "ms"}),
    "ns": (build_unit_formatter(6), {"unit": "ns"}),
    "ISO": (lambda time: to_date(time).replace(tzinfo=None).isoformat(), {}),
    "ISO with offset": (lambda time: str(to_date(time).astimezone(INDIA)), {}),
    "ISO in timezone": (build_date_formatter("%F %T.%f", INDIA), {"timezone": "Asia/Kolkata"}),
    "German": (build_date_formatter("%d.%m.%Y %T,%f"), {}),
    "German, optional fraction": (
        lambda time: f"{to_date(time):%d.%m.%y %T.%f}".removesuffix(".000000"),
        {},
    ),
    "British": (build_date_formatter("%d/%m/%Y %T.%f %z", INDIA), {}),
    "American": (build_date_formatter("%m/%d/%Y %I:%M:%S.%f %p"), {}),
    "month name": (build_date_formatter("%d %b %Y %T.%f"), {}),
    "long month name": (build_date_formatter("%B %d, %Y %T.%f"), {}),
    "MATLAB date": (build_date_formatter("%d-%b-%y %T.%f"), {}),
    "given format": (
        build_date_formatter("%Y/%j %Hh%M %S %f"),
        {"time_format": "%Y/%j %Hh%M %S %f"},
    ),
    "serial": (lambda time: repr(25569 + time / 86_400_000), {"time_format": "serial"}),
    "timedelta": (lambda time: str(pd.Timedelta(milliseconds=time)), {}),
    "MATLAB duration": (lambda time: f"{Decimal(time).scaleb(-3)} sec", {}),
}
OPENERS = {"": open, ".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open, ".zst": zstd.open}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("notation", NOTATIONS)
def test_text_round_trip(notation, seed):
    rng = random.Random(f"{notation}{seed}")
    format_time, options = NOTATIONS[notation]
    records = generate_records(rng)
    separator = rng.choice(",;\t|")
    decimal_mark = "." if separator == "," else rng.choice(".,")
    empty = rng.choice(["", "NaN", "NA"])
    if rng.random() < 0.5:
        header = ["arrival", "stamp", "Gerät", "value"]
        options = options | {"column": "sensor=Gerät"}
        pairs = [(r, name, v) for r in records for name, v in zip("yz", r[2:], strict=True) if v]
        rows = [
            (*map(format_time, r[:2]), n, repr(v).replace(".", decimal_mark)) for r, n, v in pairs
        ]
    else:
        header = [*NAMES[:3], "z (°C)"]
        rows = [
            (
                *map(format_time, r[:2]),
                *(repr(v).replace(".", decimal_mark) if v else empty for v in r[2:]),
            )
            for r in records
        ]
    suffix = rng.choice(list(OPENERS))
    encoding = rng.choice(["utf-8", "utf-8-sig", "cp1252", "utf-16"])
    with OPENERS[suffix](f"log.csv{suffix}", "wt", encoding=encoding, newline="") as file:
        quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        line_end = rng.choice(["\n", "\r\n", "\r"])
        writer = csv.writer(file, delimiter=separator, quoting=quoting, lineterminator=line_end)
        writer.writerows([["Run 7"], []] * rng.randint(0, 1) + [header, *rows])
    log = read_log(f"log.csv{suffix}", **options)
    scale = {"ms": 1e3, "ns": 1e9}.get(options.get("unit"), 1)
    assert_rows_equal([(a / scale, s / scale, *rest) for a, s, *rest in log.rows], records)


def assert_rows_equal(rows, records):
    expected = list_expected_rows(records)
    assert [row[2:] for row in rows] == [row[2:] for row in expected]
    times = [[row[:2] for row in table] for table in (rows, expected)]
    np.testing.assert_allclose(*times, rtol=0, atol=1e-6)


TYPED_TIMES = {
    "float": lambda times: times / 1000,
    "date": lambda times: pd.to_datetime(times, unit="ms"),
    "zoned date": lambda times: pd.to_datetime(times * 10**6, utc=True).dt.tz_convert("Asia/Tokyo"),
    "duration": lambda times: pd.to_timedelta(times, unit="ms"),
    "decimal": lambda times: times.map(lambda time: Decimal(time).scaleb(-3)),
    "string": lambda times: pd.to_datetime(times, unit="ms").astype(str),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("container", ["DataFrame", "nullable DataFrame", "Arrow", "Parquet"])
@pytest.mark.parametrize("time_type", TYPED_TIMES)
def test_typed_table_round_trip(time_type, container, seed):
    records = generate_records(random.Random(f"{time_type}{container}{seed}"))
    log = pd.DataFrame(records, columns=NAMES)
    log = log.assign(**{name: TYPED_TIMES[time_type](log[name]) for name in NAMES[:2]})
    if container == "nullable DataFrame":
        log = log.convert_dtypes()
    elif container != "DataFrame":
        log.set_index("arrival").to_parquet("log.parquet", row_group_size=17)
        log = pd.read_parquet("log.parquet", dtype_backend="pyarrow")
    assert_rows_equal(
        read_log("log.parquet" if container == "Parquet" else log, unit="s").rows, records
    )


def test_float_times_are_read_as_shortest_decimals():
    for dtype, first_time in (("f8", 1_740_830_400), ("f4", 5000)):
        texts = [f"{first_time + k // 10}.{k % 10}" for k in range(1, 50)]
        times = np.array(texts, dtype=float).astype(dtype)
        log = read_log(pd.DataFrame({"time": times, "y": 1}), unit="s")
        assert [row[0] for row in log.rows] == list(map(float, texts))


@pytest.mark.parametrize("seed", range(3))
def test_workbook_round_trip(seed):
    import openpyxl

    records = generate_records(random.Random(seed))
    records = [(*r[:2], *(v and float(f"{v:.12g}") for v in r[2:])) for r in records]
    workbook = openpyxl.Workbook()
    workbook.active.append([*NAMES, "unused"])
    for record in records:
        dates = [to_date(time).replace(tzinfo=None) for time in record[:2]]
        workbook.active.append([*dates, *record[2:], "=C2+1"])
    workbook.save("log.xlsx")
    assert_rows_equal(read_log("log.xlsx").rows, records)


@pytest.mark.parametrize(("version", "compression"), [("4.10", 0), ("4.10", 2), ("3.30", 0)])
def test_mdf_round_trip(version, compression):
    from asammdf import MDF, Signal

    records = generate_records(random.Random(compression), first_time=0) * 3
    records = [(k * 250, k * 250, *record[2:]) for k, record in enumerate(records)]
    times, _, *columns = np.array(records, dtype=float).T
    with MDF(version=version) as mdf:
        signals = [Signal(v, times / 1000, name=n) for n, v in zip("yz", columns, strict=True)]
        for signal in signals if version > "4" else ():
            signal.invalidation_bits = np.isnan(signal.samples)
            signal.samples = np.nan_to_num(signal.samples)
        mdf.append(signals)
        path = mdf.save("log.mf4", compression=compression)
    assert_rows_equal(read_log(path).rows, records)


@pytest.mark.parametrize("seed", range(3))
def test_ulog_round_trip(seed):
    def pack_record(kind, payload):
        return struct.pack("<HB", len(payload), ord(kind)) + payload

    records = generate_records(random.Random(seed), first_time=1000)
    fields = "uint64_t timestamp;uint64_t timestamp_sample;double y;double z;"
    data = b"ULog\x01\x12\x35\x01" + bytes(8)
    data += pack_record("F", f"position:{fields}bool xy_valid;bool z_valid;".encode())
    data += pack_record("A", struct.pack("<BH", 0, 0) + b"position")
    for arrival, stamp, y, z in records:
        message = (1000 * arrival, 1000 * stamp, y or 0, z or 0, y is not None, z is not None)
        data += pack_record("D", struct.pack("<HQQdd??", 0, *message))
    Path("log.ulg").write_bytes(data)
    assert_rows_equal(read_log("log.ulg", unit="s").rows, records)
