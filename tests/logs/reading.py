"""Helpers that read a log as `run` and `fit` do, without running an estimator."""

from types import SimpleNamespace

from netlmi.core.option_names import is_command_line
from netlmi.logs.options_file import read_options
from netlmi.logs.recording import open_log, open_reference

PLANT = SimpleNamespace(sensors=("y", "z"), inputs=("u",), outputs=("y", "p"))


def list_rows(log):
    """Return (arrival, stamp, name, value) for each row of `log`, and each row's noise."""
    records = [record for block in log for record in block]
    to_absolute = log.times.to_absolute
    names = log.request.signals
    rows = [
        (
            float(to_absolute(record["arrival"])),
            float(to_absolute(record["stamp"])),
            names[record["signal"]],
            float(record["value"]),
        )
        for record in records
    ]
    return rows, [float(record["noise"]) for record in records]


def read_log(logs, plant_period=1.0, **keywords):
    """Read `logs`, and return its `rows` and `noise`, the reference rows `truth`, and the `log`."""
    with is_command_line.set(True):
        options = read_options(logs, **keywords)
        with (
            open_log(options, PLANT, plant_period, reads_noise=True, checks_clocks=True) as log,
            open_reference(log, PLANT) as reference,
        ):
            rows, noise = list_rows(log)
            truth = reference and list_rows(reference)[0]
        log.row_counts += 1  # a nonzero count suppresses the warning about a missing signal
        log.warn_about_missing_values()
    return SimpleNamespace(rows=rows, noise=noise, truth=truth, log=log)


def use_small_batches(monkeypatch, row_count=7):
    """Limit every format's batches to `row_count` rows, so that short logs span several."""
    for module in ("text", "dataframe", "parquet", "mdf", "ulog"):
        monkeypatch.setattr(f"netlmi.logs.formats.{module}.BATCH_ROWS", row_count)
    monkeypatch.setattr("netlmi.logs.formats.text._BLOCK_SIZE", 5 * row_count)
    monkeypatch.setattr("netlmi.logs.rows.LOOKAHEAD_ROWS", row_count)
