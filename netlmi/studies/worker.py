"""The code that runs in a sweep's worker process: one design per job."""

import base64
import os
import signal
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from threading import Thread
from time import monotonic
from typing import Any

from netlmi import __version__
from netlmi.bank import Bank
from netlmi.bank.layout import to_content
from netlmi.bank.write import serialize_content
from netlmi.errors import InputError, NoDesignError, SolverError
from netlmi.spec import parse_spec

type JobResult = dict[str, Any]  # JSON-serialisable fields of Point, with the bank in Base64


@dataclass(frozen=True)
class Job:
    """A request to design one spec."""

    spec: str  # the output of dump_spec
    send_bank: bool
    version: str  # the netlmi version that the worker must have


def run_job(job: Job) -> JobResult:
    """Design the spec of `job`. An exception becomes the result's status and message."""
    if job.version != __version__:
        message = f"the worker has netlmi {__version__}, not {job.version}."
        return {"status": "failed", "message": message}
    from netlmi.synthesis.settings import ignore_message  # only workers need the solver
    from netlmi.synthesis.structures import design_bank

    start_time = monotonic()
    try:
        # Suppress warnings, which would be repeated for every point of the grid.
        bank = design_bank(parse_spec(job.spec), progress=ignore_message, warn=ignore_message).bank
        result = _serialize_bank(bank, with_bank=job.send_bank)
    except NoDesignError as error:
        result = {"status": "infeasible", "message": str(error)}
    except InputError as error:
        result = {"status": "invalid", "message": str(error)}
    except SolverError as error:
        result = {"status": "failed", "message": str(error)}
    except Exception as error:
        result = {"status": "failed", "message": f"{type(error).__name__}: {error}"}
    return result | {"seconds": round(monotonic() - start_time, 3)}


def _serialize_bank(bank: Bank, with_bank: bool) -> JobResult:
    result = {
        "status": "designed",
        "rms": bank.rms if bank.has_rms else None,
        "guaranteed": bank.guaranteed,
        "std": bank.std,
        "lower_bound": bank.lower_bound,
        "scenarios": bank.schedule.scenarios,
        "stored_gains": bank.design.stored_gain_count,
    }
    if with_bank:  # send the bytes: a cluster's workers may not share a file system
        result["bank"] = base64.b64encode(serialize_content(to_content(bank))).decode()
    return result


def prepare_worker(parent_pipe: Connection) -> None:
    """Initialise a worker process, which exits when the other end of `parent_pipe` closes."""

    def exit_with_parent() -> None:
        with suppress(EOFError, OSError):
            parent_pipe.recv_bytes()
        os._exit(0)  # the parent was killed, so abandon any running design

    Thread(target=exit_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C
    os.dup2(2, 1)  # keep the solver's output out of the parent's standard output
