"""Verified designs of trial specs, in parallel and with a cache."""

import math
from collections.abc import Sequence
from contextlib import closing

from netlmi import __version__
from netlmi.spec import Spec, dump_spec
from netlmi.studies.cluster import run_on_cluster
from netlmi.studies.local import JobResults, WorkerPool
from netlmi.studies.worker import Job, JobResult, run_job
from netlmi.synthesis.settings import ProgressCallback


class TrialDesigner:
    """Designs specs on the sweep's workers, or in this process if `jobs` is 1."""

    def __init__(self, jobs: int | None, scheduler: str | None, progress: ProgressCallback) -> None:
        self._pool = None if jobs == 1 or scheduler else WorkerPool(jobs)
        self._scheduler = scheduler
        self._progress = progress
        self.results: dict[str, JobResult] = {}  # by the output of dump_spec

    def compute_bounds(self, specs: Sequence[Spec | None], stage: str) -> list[float]:
        """Return the verified bound of each of `specs`; infinity if it is None or has no design.

        `stage` starts the progress messages.
        """
        keys = [None if spec is None else dump_spec(spec) for spec in specs]
        jobs = {
            key: Job(key, send_bank=False, version=__version__)
            for key in keys
            if key and key not in self.results
        }
        if jobs:
            self._progress(f"{stage}: {len(self.results)} designs done")
            with closing(self._run_jobs(jobs)) as results:
                for key, result in results:
                    self.results[key] = result
                    self._progress(f"{stage}: {len(self.results)} designs done")
        return [_get_bound(self.results[key]) if key else math.inf for key in keys]

    def close(self) -> None:
        """Kill the local workers."""
        if self._pool:
            self._pool.close()

    def _run_jobs(self, jobs: dict[str, Job]) -> JobResults:
        if self._scheduler:
            return run_on_cluster(jobs, self._scheduler, self._progress)
        if self._pool:
            return self._pool.run(jobs)
        return ((key, run_job(job)) for key, job in jobs.items())


def _get_bound(result: JobResult) -> float:
    if result["status"] != "designed":
        return math.inf
    return float(result["rms"] if result["std"] is None else result["std"])
