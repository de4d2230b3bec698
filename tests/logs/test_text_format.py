"""Reading of delimited text: dialects, malformed rows, decimal marks and exact times."""

import math
import random
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import pytest

from netlmi import InputError
from netlmi.core.option_names import is_command_line
from netlmi.logs.options import LogOptions
from netlmi.logs.recording import open_log
from tests.logs.reading import use_small_batches

HEADER = "arrival,stamp,sensor,value\n"
PLAIN_CSV = HEADER + "2,1,Füllstand,-0.5\n4,4,y,1234.25\n"
EXPECTED_ROWS = [(2, 1, "Füllstand", -0.5), (4, 4, "y", 1234.25)]
GERMAN_CSV = PLAIN_CSV.replace(",", ";").replace(".", ",")


PLANT = SimpleNamespace(sensors=("Füllstand", "y"), inputs=("pump",))


def read_texts(*texts, reads_stamps=True, **keywords):
    """Write `texts` to files, and return their rows (arrival, stamp, name, value), exactly."""
    paths = [Path(f"log{k or ''}.csv") for k in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_bytes(text.encode())
    options = LogOptions(logs=paths, **keywords)
    with is_command_line.set(True), open_log(options, PLANT, 1, reads_stamps=reads_stamps) as log:
        rows = [r for block in log for r in block[["arrival", "stamp", "signal", "value"]].tolist()]
    names = log.request.signals
    return [(*map(log.times.to_absolute, times), names[k], value) for *times, k, value in rows]


def read_values(separator, *cells, **options):
    rows = "".join(f'1,1,y,"{{{k}}}"\n' for k in range(len(cells)))
    text = (HEADER + rows).replace(",", separator).format(*cells)
    return [row[-1] for row in read_texts(text, **options)]


DIALECTS = {
    "plain": PLAIN_CSV,
    "semicolons": PLAIN_CSV.replace(",", ";"),
    "decimal commas": GERMAN_CSV,
    "tabs": PLAIN_CSV.replace(",", "\t"),
    "tabs and decimal commas": GERMAN_CSV.replace(";", "\t"),
    "CRLF": PLAIN_CSV.replace("\n", "\r\n"),
    "CR": PLAIN_CSV.replace("\n", "\r"),
    "no last line end": PLAIN_CSV.strip(),
    "spaces": PLAIN_CSV.replace(",", " , "),
    "spaces alone": PLAIN_CSV.replace(",", "   "),
    "numpy's spaces": "# " + PLAIN_CSV.replace(",", " "),
    "spaces, tabs and a comment": PLAIN_CSV.replace(",", " \t").replace("\n", " \n# so far\n", 2),
    "a sentence with the titles": "arrival stamp sensor value\n\nat this time y was new\n"
    + PLAIN_CSV,
    "title": 'Run 7, "tank; sensor y\n\nsep=,\n' + PLAIN_CSV,
    "numpy header": "# " + PLAIN_CSV,
    "empty rows": PLAIN_CSV.replace("\n", "\n\n,,,\n"),
    "empty columns": "".join(f",{line},,\n" for line in PLAIN_CSV.splitlines()),
    "comments": PLAIN_CSV.replace("\n", "\n# a, b, c, d, e\n"),
    "joined": PLAIN_CSV.replace("4,4", "\ufeff" + HEADER + "4,4"),
    "pasted": PLAIN_CSV.replace("-", "−").replace("1234", "1\u00a0234").replace("ü", "u\u0308"),
    "thousands": GERMAN_CSV.replace("1234", "1.234"),
    "times left as text": GERMAN_CSV.replace("4;4", "4.0;4.0"),
    "floats": PLAIN_CSV.replace("4,4", "4.0,4e0").replace("-0.5", "-.5"),
    "columns": 'Note,VALUE,Sensor,Stamp,ARRIVAL\n# 1,-0.5,Füllstand,1,2\n"a,\nb",1234.25,y,4,4\n',
}


@pytest.mark.parametrize("text", DIALECTS.values(), ids=DIALECTS)
def test_dialect_gives_expected_rows(text):
    assert read_texts(text) == EXPECTED_ROWS


@pytest.mark.parametrize("name", DIALECTS)
def test_rows_are_independent_of_block_boundaries(name, monkeypatch):
    """Repeat the rows so that they extend beyond the lines read for header detection."""
    text = DIALECTS[name].removesuffix("\n") + "\n"
    start = text.rindex("\n" if name != "CR" else "\r", 0, text.index("llstand")) + 1
    use_small_batches(monkeypatch)
    assert read_texts(text + text[start:] * 120) == EXPECTED_ROWS * 121


@pytest.mark.parametrize(
    "row, cause",
    [
        ("5,4,y,0,5", "line 4: .* this row has 5. Is a decimal comma"),
        ("5,4,y", "line 4: .* this row has 3"),
        (",4,y,1", "line 4: the arrival is empty"),
        ("5,,y,1", "line 4: the stamp is empty"),
        ("5,4,,1", "line 4: the sensor is empty"),
        ("5,4,Y,1", "line 4: 'Y' is not one of .* Did you mean y"),
        ("5,4,y,1_0", "line 4: the value '1_0' is not a number"),
        ("5,4,y,3 m", "line 4: the value '3 m' is not a number"),
        ('5,4,y,"1,234"', "line 4: '1,234' has a comma, but"),
        ("5,4,pump,", "line 4: the known input pump needs a finite value"),
        ("nan,4,y,1", "line 4: the arrival 'nan' is not a valid time"),
        ("#N/A,4,y,1", "line 4: the arrival '#N/A' is not a valid time"),
        ("1e99999999999999999999,4,y,1", "line 4: .* too large"),
        ("soon,4,y,1", "line 4: .* in the notation of the first one, '2'"),
        ("5,2025-01-02T03:04:05,y,1", "line 4: the stamp .* is not a valid time"),
        ('5,4,y,"1\n6,5,y,2', "line 4: a quotation mark"),
        ("\0\0\0\n6,5,y,2", "line 4: this is not a line of text"),
        pytest.param("9" * 200_000, "line 4: this is not a line of text", id="overlong line"),
    ],
)
def test_malformed_row_error_reports_line(row, cause):
    with pytest.raises(InputError, match="log.csv, " + cause):
        read_texts(PLAIN_CSV + row + "\n")


@pytest.mark.parametrize(
    "text, cause",
    [
        ("", "no header"),
        (HEADER, "no rows"),
        (HEADER + "1,1,y,\n", "no number"),
        ("title\narrival,time,sensor,value\n", "line 2: no column is named stamp"),
        ("T,a,b\n1,2,3\n", "The columns are: T, a, b. Add --column time=COLUMN"),
        ("time,a\n1,2\n", "any of Füllstand, y, pump. The columns are: time, a. Add --column"),
        ("time,timestamp,y\n1,2,3\n", "Add --column time=COLUMN"),
        ("arrival_ms,stamp_s,y\n1,2,3\n", "the arrival is in ms, but the stamp in s"),
        ("time y Füllstand\n1 2\n", "line 2: the header has 3 cells, but this row has 2"),
        ("time,y\n1.74083E+12,2\n", "has lost its last digits"),
        ("1,2,3\n4,5,6\n", "no header"),
        ("arrival,stamp,sensor,value,Value\n", "two columns are named value"),
    ],
)
def test_malformed_file_error_reports_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        read_texts(text)


def test_decimal_mark_is_inferred_only_if_unambiguous():
    assert (
        read_values(";", "1,234")
        == read_values(",", "1.234")
        == read_values("\t", "1.234")
        == [1.234]
    )
    assert read_values(";", "1.234", "0.5") == read_values("\t", "1,234", "0,5") == [1.234, 0.5]
    assert read_values(";", "1.234", decimal="point") == [1.234]
    assert read_values(";", *["1"] * 1500, "0.5")[-1] == 0.5
    assert read_values(",", "1,234,567", "1,234.567") == [1234567, 1234.567]
    for separator, cell in [(";", "1.234"), ("\t", "1,234"), (",", "1,234"), ("\t", "−1,234")]:
        with pytest.raises(InputError, match="decimals or thousands"):
            read_values(separator, cell)


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#N/A", "NULL"])
def test_missing_value_is_nan(cell):
    assert math.isnan(read_values(",", cell, "1")[0])


def test_iso_times_are_exact_in_any_zone():
    rows = read_texts(HEADER + "2025-03-01T13:00:00.001+01:00,2025/03/01 12:00:00Z,y,1\n")
    assert rows == [(Decimal("1740830400.001"), 1740830400, "y", 1)]
    with pytest.raises(InputError, match="without a timezone"):
        read_texts(HEADER + "2025-03-01T12:00:01Z,2025-03-01T12:00:00,y,1\n")


def test_stamps_are_optional_if_unused():
    assert read_texts("arrival,sensor,value\n3,y,1\n", reads_stamps=False) == [(3, 3, "y", 1)]


@pytest.mark.parametrize("seed", range(12))
def test_times_keep_all_digits(seed):
    rng, decimals = random.Random(seed), [0, 3, 6, 9][seed % 4]
    first = rng.choice([10**9 - 50, 1_740_830_400]) * 10**9 + rng.randrange(10**9)
    times = [Decimal(first + k * 333_333_331).scaleb(-decimals) for k in range(300)]
    format_time = ["{:f}", "{:.18e}", "{:f}"][seed % 3].format
    text = "time;y\n" + "".join(f"{format_time(time)};1\n" for time in times)
    text = text.replace(".", ",") if seed % 3 == 2 else text
    assert [row[0] for row in read_texts(text)] == times


def test_sorting_and_merging_are_stable(monkeypatch):
    rng = random.Random(0)
    use_small_batches(monkeypatch)
    rows = [(rng.randrange(-5, 400), k, "y", rng.random()) for k in range(900)]

    def format_csv(selected_rows):
        return HEADER + "".join(",".join(map(str, row)) + "\n" for row in selected_rows)

    sorted_rows = sorted(rows, key=lambda row: row[0])
    assert read_texts(format_csv(rows), sort=True) == sorted_rows
    merged = read_texts(*(format_csv(sorted_rows[k::3]) for k in range(3)))
    assert sorted(merged) == sorted(rows)
    assert [row[0] for row in merged] == [row[0] for row in sorted_rows]
