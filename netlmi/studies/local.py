"""Execution of sweep jobs in local processes. A crash fails only the job that was running.

A crash breaks its whole pool, so each process has a separate pool. The pools are loky's, which can
kill a running job, and need no `if __name__ == "__main__"` guard in the user's script.
"""

import multiprocessing
import os
import re
import signal
import sys
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

from netlmi.core.option_names import format_option
from netlmi.studies.worker import Job, JobResult, prepare_worker, run_job

type JobResults = Generator[tuple[str, JobResult]]


class Worker:
    """One worker process, which is started on demand and restarted after a crash."""

    def __init__(self) -> None:
        self._pool: Any = None
        self._parent_pipe = multiprocessing.Pipe(duplex=False)

    def submit(self, job: Job) -> Future[JobResult]:
        """Start `job`, and return a future for `wait_for_result`."""
        if self._pool is not None:
            with suppress(BrokenExecutor):
                return self._pool.submit(run_job, job)
            self._pool.shutdown()
        from loky import ProcessPoolExecutor  # not needed if every point is resumed

        # The worker uses this process's import path, and one core.
        python_path = os.pathsep.join(map(str, sys.path))
        environment = {
            "PYTHONPATH": python_path,
            "PYTHONSAFEPATH": "1",
            "OPENBLAS_NUM_THREADS": "1",
        }
        with _block_sigint():
            self._pool = ProcessPoolExecutor(
                1, initializer=prepare_worker, initargs=self._parent_pipe[:1], env=environment
            )
            return self._pool.submit(run_job, job)

    def close(self) -> None:
        """Kill the process."""
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
        for connection in self._parent_pipe:
            connection.close()


def wait_for_result(future: Future[JobResult]) -> JobResult:
    """Return the result of `future`, or a failed result if its process died."""
    try:
        return future.result()
    except BrokenExecutor as error:
        exit_code_match = re.search(r"exit codes of the workers are \{(.+)\}", str(error))
        outcome = f"ended with {exit_code_match[1]}" if exit_code_match else "died"
        hint = f"It may have run out of memory: rerun with fewer {format_option('jobs')}."
        return {"status": "failed", "message": f"the worker process {outcome}. {hint}"}


class WorkerPool:
    """Up to `process_count` workers, by default one for each core, that serve many batches."""

    def __init__(self, process_count: int | None) -> None:
        from loky import cpu_count

        self._process_count = process_count or cpu_count()
        self._workers: list[Worker] = []

    def run(self, jobs: Mapping[str, Job]) -> JobResults:
        """Run `jobs`, and yield each key and result on completion."""
        pending_keys = list(jobs)[::-1]
        running: dict[Future[JobResult], tuple[str, Worker]] = {}

        def submit_next_job(worker: Worker) -> None:
            key = pending_keys.pop()
            running[worker.submit(jobs[key])] = key, worker

        while len(self._workers) < min(self._process_count, len(jobs)):
            self._workers.append(Worker())
        for worker in self._workers[: len(jobs)]:
            submit_next_job(worker)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                key, worker = running.pop(future)
                yield key, wait_for_result(future)
                if pending_keys:
                    submit_next_job(worker)

    def close(self) -> None:
        """Kill the processes."""
        with ExitStack() as stack:
            for worker in self._workers:
                stack.callback(worker.close)


def run_locally(jobs: Mapping[str, Job], process_count: int | None) -> JobResults:
    """Run `jobs` in `process_count` processes, and yield each key and result on completion.

    Closing the generator kills the processes.
    """
    with closing(WorkerPool(process_count)) as pool:
        yield from pool.run(jobs)


@contextmanager
def _block_sigint() -> Iterator[None]:
    """Block SIGINT, so that a child process inherits the mask and never receives Ctrl-C."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it later would unblock SIGINT
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)
