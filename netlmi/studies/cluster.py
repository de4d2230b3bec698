"""Execution of sweep jobs on a Dask cluster, whose workers must have the same netlmi version."""

import logging
import multiprocessing
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from netlmi.core.extras import import_extra
from netlmi.core.option_names import format_option
from netlmi.errors import InputError
from netlmi.studies.local import JobResults, Worker, wait_for_result
from netlmi.studies.worker import Job, JobResult

CONNECT_TIMEOUT_SECONDS = 10

_thread_local = threading.local()


def run_on_cluster(
    jobs: Mapping[str, Job], scheduler: str, progress: Callable[[str], None]
) -> JobResults:
    """Run `jobs` on the cluster at `scheduler`, and yield each key and result on completion.

    Closing the generator cancels the jobs that have not started.
    """
    distributed = import_extra("distributed", "cluster")
    with _suppress_connection_logs():
        try:
            client = distributed.Client(
                scheduler, timeout=CONNECT_TIMEOUT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"no Dask scheduler answers at {scheduler} ({error}). Use the address that "
                f"`dask scheduler` prints, or omit {format_option('scheduler')} to run locally."
            ) from None
        pending_jobs = dict(jobs)
        try:
            if not client.nthreads():
                progress(f"waiting for a worker to join {scheduler}")
            key_by_future = {
                client.submit(_run_on_worker, job, pure=False): key for key, job in jobs.items()
            }
            for future in distributed.as_completed(list(key_by_future), loop=client.loop):
                result = _fetch_result(future, client)
                key = key_by_future.pop(future)
                del pending_jobs[key]
                yield key, result
        except Exception as error:
            if client.status == "running" and not isinstance(error, OSError):
                raise
            message = f"the connection to the Dask scheduler at {scheduler} was lost."
            yield from ((key, {"status": "failed", "message": message}) for key in pending_jobs)
        finally:
            with suppress(OSError):  # the scheduler may be unreachable
                client.close()


def _fetch_result(future: Any, client: Any) -> JobResult:
    try:
        return future.result()
    except Exception as error:  # the worker was lost, or netlmi is not installed on it
        if client.status != "running":
            raise
        return {"status": "failed", "message": f"{type(error).__name__}: {error}"}
    finally:
        future.release()


@contextmanager
def _suppress_connection_logs() -> Iterator[None]:
    """Suppress the traceback that Dask's client logs for each failed connection attempt."""
    loggers = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched", "core")]

    def drop_record(_: logging.LogRecord) -> bool:
        return False

    for logger in loggers:
        logger.addFilter(drop_record)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(drop_record)


def _run_on_worker(job: Job) -> JobResult:
    """Run `job` in a child process that belongs to this thread of a Dask worker.

    cvxpy's global state is not thread-safe, and a crash must not affect the worker's other jobs.
    """
    if not hasattr(_thread_local, "worker"):
        # Dask's nanny starts its worker as a daemon, which may not start child processes because
        # they could be orphaned. That cannot happen here: a Worker exits with its parent.
        multiprocessing.current_process().daemon = False
        _thread_local.worker = Worker()
    return wait_for_result(_thread_local.worker.submit(job))
