"""A sweep's output directory: table.csv, a cached result for each point, and the banks."""

import base64
import csv
import hashlib
import json
import re
from collections.abc import Sequence
from pathlib import Path

from netlmi.core.atomic import replace_atomically
from netlmi.studies.sweep_result import Point
from netlmi.studies.worker import Job, JobResult

_METRICS = ("rms", "guaranteed", "lower_bound", "scenarios", "stored_gains", "seconds")
TABLE_FILENAME = "table.csv"

_NUMBER_PATTERN = re.compile(r"[+-]?[0-9.]+([eE][+-]?[0-9]+)?")


def compute_job_key(job: Job) -> str:
    """Return the cache key of `job`: a hash of its spec and of netlmi's version."""
    return hashlib.sha256(f"{job.version} {job.spec}".encode()).hexdigest()[:16]


def get_bank_path(directory: Path, key: str) -> Path:
    """Return the path in `directory` of the bank of the job `key`."""
    return directory / "banks" / f"{key}.h5"


def save_result(directory: Path, key: str, result: JobResult) -> JobResult:
    """Save the bank of `result`, and return its other fields.

    Those fields are cached only if the status is final, so that a rerun retries the other jobs.
    """
    metadata = {name: value for name, value in result.items() if name != "bank"}
    if "bank" in result:
        with replace_atomically(get_bank_path(directory, key)) as path:
            path.write_bytes(base64.b64decode(result["bank"]))
    if result["status"] in ("designed", "infeasible"):
        with replace_atomically(directory / "points" / f"{key}.json") as path:
            path.write_text(json.dumps(metadata), "utf-8")
    return metadata


def load_result(directory: Path, key: str, with_bank: bool) -> JobResult | None:
    """Return the cached result of the job `key`, or None if it is missing or corrupt.

    If `with_bank` is true, a design whose bank file is missing counts as missing.
    """
    try:
        result = json.loads((directory / "points" / f"{key}.json").read_text("utf-8"))
    except OSError, ValueError:
        return None
    match result:
        case {"status": "infeasible", "message": str(message), "seconds": float(seconds)}:
            return {"status": "infeasible", "message": message, "seconds": seconds}
        case {"status": "designed"} if _has_metrics(result):
            if not with_bank or get_bank_path(directory, key).is_file():
                std = {"std": result["std"]} if isinstance(result.get("std"), float) else {}
                return {name: result[name] for name in ("status", *_METRICS)} | std
    return None


def _has_metrics(result: JobResult) -> bool:
    """Return whether `result` has every metric. A design with `std` may have no `rms`."""
    has_only_std = isinstance(result.get("std"), float) and result.get("rms", 0) is None
    required_names = set(_METRICS) - ({"rms"} if has_only_std else set())
    return all(isinstance(result.get(name), int | float) for name in required_names)


def write_table(directory: Path, keys: Sequence[str], points: Sequence[Point]) -> None:
    """Write one row for each of `points`, with the swept `keys` first and relative bank paths."""
    with (
        replace_atomically(directory / TABLE_FILENAME) as path,
        path.open("w", encoding="utf-8", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(
            [*map(_escape_formula, keys), "status", *_METRICS, "bank", "message", "std"]
        )
        for point in points:
            metrics = (getattr(point, name) for name in _METRICS)
            writer.writerow(
                [
                    *map(_escape_formula, point.settings.values()),
                    point.status,
                    *("" if metric is None else json.dumps(metric) for metric in metrics),
                    point.bank.relative_to(directory).as_posix() if point.bank else "",
                    _escape_formula(" ".join(point.message.split())),
                    "" if point.std is None else json.dumps(point.std),
                ]
            )


def _escape_formula(cell: str) -> str:
    """Prefix `cell` with an apostrophe if a spreadsheet would evaluate it as a formula."""
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER_PATTERN.fullmatch(
        cell
    )
    return f"'{cell}" if is_formula else cell
