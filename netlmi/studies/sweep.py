"""`sweep`: design a spec with every combination of some values."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any

from netlmi import __version__
from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.spec import Spec
from netlmi.studies.cluster import run_on_cluster
from netlmi.studies.grid import GridPoint, expand_grid
from netlmi.studies.local import run_locally
from netlmi.studies.storage import (
    TABLE_FILENAME,
    compute_job_key,
    get_bank_path,
    load_result,
    save_result,
    write_table,
)
from netlmi.studies.sweep_result import Point, SweepResult
from netlmi.studies.worker import Job, JobResult


def sweep(
    spec: Spec,
    settings: Mapping[str, Iterable[Any]],
    folder: str | PathLike[str],
    *,
    banks: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
) -> SweepResult:
    """Design a spec with every combination of some values.

    A point that has no design does not raise, and no point issues a warning.

    Parameters
    ----------
    spec : Spec
        From `netlmi.load_spec` or `netlmi.build_spec`.
    settings : mapping of str to list
        Keys of the spec, such as "sensors.gps.noise_rms", and the values to try for each. A value
        is anything that `netlmi.build_spec` takes, or text as in a file.
    folder : str or path
        The output directory, for table.csv. Points that are cached in it are not designed again.
    banks : bool, optional
        Also save each verified bank in `folder`.
    jobs : int, optional
        The number of local worker processes; by default one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers are used instead of local processes.
    progress : callable, optional
        It is called with a progress message as points finish.

    Returns
    -------
    SweepResult
        A list with one `Point` for each combination, with the last key changing fastest.

    Raises
    ------
    InputError
        If a key is unknown, a value is valid in no combination, or no scheduler answers.

    Examples
    --------
    >>> import netlmi
    >>> spec = netlmi.load_spec("configs/tracker.yaml")
    >>> points = netlmi.sweep(spec, {"network.gaps": ["1..2", "1..5"]}, "sweeps/gaps", jobs=1)
    >>> [point.status for point in points]
    ['designed', 'designed']
    >>> points[0].rms < points[1].rms
    True
    """
    _check_arguments(spec, settings)
    check_worker_arguments(jobs, scheduler)
    output_directory = Path(folder)
    report_progress = progress or (lambda _: None)
    grid = expand_grid(spec, settings)

    job_keys: list[str | None] = []  # for each grid point; None if its spec is invalid
    results: dict[str, JobResult] = {}
    pending_jobs: dict[str, Job] = {}
    for grid_point in grid:
        if grid_point.spec is None:
            job_keys.append(None)
            continue
        job = Job(grid_point.spec, send_bank=banks, version=__version__)
        key = compute_job_key(job)
        job_keys.append(key)
        if cached_result := load_result(output_directory, key, with_bank=banks):
            results[key] = cached_result | {"resumed": True}
        else:
            pending_jobs[key] = job

    resumed_count = len(results)
    total_count = resumed_count + len(pending_jobs)
    output_directory.mkdir(parents=True, exist_ok=True)  # fail before any design starts
    has_write_failed = False
    try:
        if pending_jobs:
            report_progress(f"{resumed_count} of {total_count} designs done")
            if scheduler:
                job_results = run_on_cluster(pending_jobs, scheduler, report_progress)
            else:
                job_results = run_locally(pending_jobs, jobs)
            with closing(job_results):
                for key, result in job_results:
                    results[key] = save_result(output_directory, key, result)
                    report_progress(f"{len(results)} of {total_count} designs done")
    except OSError:
        has_write_failed = True
        raise
    finally:
        points = _collect_points(
            grid, job_keys, results, bank_directory=output_directory if banks else None
        )
        # After Ctrl-C, write the finished points. After a failed write, keep the earlier table.
        if not has_write_failed and (len(results) > resumed_count or not pending_jobs):
            write_table(output_directory, list(settings), points)
    warnings = dict.fromkeys(message for grid_point in grid for message in grid_point.warnings)
    return SweepResult(points, output_directory / TABLE_FILENAME, warnings)


def _collect_points(
    grid: Sequence[GridPoint],
    job_keys: Sequence[str | None],
    results: Mapping[str, JobResult],
    bank_directory: Path | None,
) -> list[Point]:
    """Return the points of `grid` that are invalid or have a result, in grid order."""
    points = []
    for key, grid_point in zip(job_keys, grid, strict=True):
        settings, values = grid_point.settings, grid_point.values
        if key is None:
            points.append(Point(settings, "invalid", grid_point.error, values=values))
        elif key in results:
            is_designed = results[key]["status"] == "designed"
            bank = get_bank_path(bank_directory, key) if bank_directory and is_designed else None
            points.append(Point(settings, values=values, bank=bank, **results[key]))
    return points


def _check_arguments(spec: Any, settings: Any) -> None:
    if not isinstance(spec, Spec):
        raise InputError("sweep() takes a Spec: call netlmi.load_spec or netlmi.build_spec first.")
    if not (
        isinstance(settings, Mapping) and settings and all(type(key) is str for key in settings)
    ):
        raise InputError(
            "settings must map at least one key to its values, as in {'plant.period': [1, 2]}."
        )


def check_worker_arguments(jobs: Any, scheduler: Any) -> None:
    """Raise InputError unless `jobs` and `scheduler` select either local workers or a cluster."""
    if jobs is not None and not (isinstance(jobs, int) and jobs >= 1):
        raise InputError(f"jobs must be an integer of at least 1, not {jobs!r}.")
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError("scheduler must be an address, such as tcp://127.0.0.1:8786.")
    if jobs and scheduler:
        raise InputError(
            f"{format_option('jobs')} sets the number of local processes, so it cannot be "
            f"combined with {format_option('scheduler')}."
        )
