"""Sweeps on real processes, and on a real Dask cluster on loopback."""

import csv
import errno
import json
import logging
import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

import netlmi
from netlmi import InputError
from netlmi.certificate import verify
from netlmi.spec import dump_spec
from netlmi.studies import cluster, local
from netlmi.sweep import sweep

GRID = {"sensors.gps.C": [1, 0], "sensors.gps.noise_rms": [0.5, 2]}  # C = 0 is undetectable
EXPECTED_STATUSES = ["designed", "designed", "infeasible", "infeasible"]
# A scheduler with no workers, which exits once it has received all jobs of GRID.
SCHEDULER_SCRIPT = """
import asyncio, os, distributed
async def serve():
    scheduler = await distributed.Scheduler(
        host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0"
    )
    print(scheduler.address, flush=True)
    while len(scheduler.tasks) < 4:
        await asyncio.sleep(0.01)
    os._exit(1)
asyncio.run(serve())
"""


def read_table(directory):
    with (Path(directory) / "table.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def assert_points_match_designs(points, directory, make_scalar_spec):
    """Assert that `points`, their banks and the table in `directory` match `netlmi.design`."""
    rows = read_table(directory)
    assert (
        [point.status for point in points] == [row["status"] for row in rows] == EXPECTED_STATUSES
    )
    for point, row, noise_rms in zip(points, rows, [0.5, 2], strict=False):
        bank = netlmi.Bank.load(directory / row["bank"])
        verify(bank)
        assert point.bank == directory / row["bank"]
        assert bank.spec == dump_spec(make_scalar_spec(noise_rms))
        assert point.rms == bank.rms == float(row["rms"])
        assert point.rms == pytest.approx(netlmi.design(make_scalar_spec(noise_rms)).rms, rel=1e-6)
    assert "undetectable" in points[2].message


def list_workers(parent_pid=None):
    """Return the live worker processes of `parent_pid`, by default of this process."""
    processes = []
    for child in psutil.Process(parent_pid).children(recursive=True):
        with suppress(psutil.Error):
            processes += [child] * ("LokyProcess" in " ".join(child.cmdline()))
    return processes


def wait_until(condition):
    """Poll `condition` until it returns a true value, and return that value."""
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return value


def has_exited(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_sweep_resumes_and_repairs_cached_points(make_scalar_spec, tmp_path):
    seen_workers = set()

    def record_workers(_):
        seen_workers.update(list_workers())

    first_run = sweep(
        make_scalar_spec(), GRID, tmp_path, banks=True, jobs=2, progress=record_workers
    )
    assert_points_match_designs(first_run, tmp_path, make_scalar_spec)
    assert first_run.to_frame()["sensors.gps.noise_rms"].tolist() == [0.5, 2, 0.5, 2]
    assert [has_exited(worker) for worker in seen_workers] == [True, True]

    second_run = sweep(make_scalar_spec(), GRID, tmp_path, banks=True, progress=record_workers)
    assert len(seen_workers) == 2
    assert [(point.rms, point.resumed) for point in second_run] == [
        (point.rms, True) for point in first_run
    ]

    first_run[0].bank.unlink()
    (tmp_path / "points" / f"{first_run[1].bank.stem}.json").write_text('{"status": "des')
    repaired = sweep(make_scalar_spec(), GRID, tmp_path, banks=True, jobs=1)
    assert [point.resumed for point in repaired] == [False, False, True, True]
    assert_points_match_designs(repaired, tmp_path, make_scalar_spec)

    (changed,) = sweep(make_scalar_spec(gaps=3), {"sensors.gps.noise_rms": [0.5]}, tmp_path)
    assert (changed.resumed, changed.bank) == (False, None)
    assert changed.rms > first_run[0].rms


def test_worker_crash_fails_one_point_and_rerun_retries(make_scalar_spec, tmp_path, monkeypatch):
    submit, killed_workers = local.Worker.submit, []

    def submit_and_kill_first_worker(worker, job):
        future = submit(worker, job)
        if not killed_workers:
            killed_workers.extend(wait_until(list_workers))
            killed_workers[0].kill()
        return future

    monkeypatch.setattr(local.Worker, "submit", submit_and_kill_first_worker)
    points = sweep(make_scalar_spec(), GRID, tmp_path, jobs=1)
    assert [point.status for point in points] == ["failed", *EXPECTED_STATUSES[1:]]
    assert "the worker process ended with SIGKILL" in points[0].message
    points = sweep(make_scalar_spec(), GRID, tmp_path, jobs=1)
    assert [point.status for point in points] == EXPECTED_STATUSES
    assert [point.resumed for point in points] == [False, True, True, True]


def test_interrupt_saves_finished_points_and_kills_workers(make_scalar_spec, tmp_path):
    seen_workers = []

    def interrupt(message):
        if message.startswith("1 of"):
            seen_workers.extend(list_workers())
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(make_scalar_spec(), GRID, tmp_path, jobs=1, progress=interrupt)
    assert [row["status"] for row in read_table(tmp_path)] == ["designed"]
    assert [has_exited(worker) for worker in seen_workers] == [True]


@pytest.mark.skipif(os.name != "posix", reason="signals")
@pytest.mark.parametrize("stop_method", ["Ctrl-C", "kill"])
def test_terminated_command_leaves_no_processes(make_scalar_spec, tmp_path, stop_method):
    (tmp_path / "a.json").write_text(dump_spec(make_scalar_spec()))
    (tmp_path / "signal.py").write_text("raise SystemExit('the working directory was searched')")
    arguments = ["sweep", "a.json", "-j", "2", "--set", f"plant.A={','.join(map(str, range(99)))}"]
    script = Path(sys.executable).with_name("netlmi")
    options = {"cwd": tmp_path, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    # A shell starts a job in the background with Ctrl-C ignored, and its children inherit that.
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen([script, *arguments], **options) as parent:
        try:
            wait_until(lambda: len(list_workers(parent.pid)) == 2)  # they are still starting
            if stop_method == "kill":
                wait_until((tmp_path / "sweeps/a/points").exists)
            descendants = psutil.Process(parent.pid).children(recursive=True)
            os.killpg(parent.pid, signal.SIGINT) if stop_method == "Ctrl-C" else parent.kill()
            stderr = parent.communicate(timeout=120)[1]
        finally:
            parent.kill()
    wait_until(lambda: all(map(has_exited, descendants)))
    assert not re.search("Traceback|Warning|searched", stderr)
    assert stop_method == "kill" or (parent.returncode, stderr.splitlines()[-1]) == (
        130,
        "Interrupted.",
    )


def test_failed_write_keeps_previous_table(make_scalar_spec, tmp_path, monkeypatch):
    (tmp_path / "table.csv").write_text("earlier")
    write_text = Path.write_text

    def fail_after_first_point(path, *arguments):
        if list((tmp_path / "points").glob("[!.]*.json")):
            raise OSError(errno.ENOSPC, "No space left")
        return write_text(path, *arguments)

    monkeypatch.setattr(Path, "write_text", fail_after_first_point)
    with pytest.raises(OSError, match="No space left"):
        sweep(make_scalar_spec(), {"sensors.gps.noise_rms": [0.5, 2]}, tmp_path, jobs=1)
    assert (tmp_path / "table.csv").read_text() == "earlier"
    assert len(list((tmp_path / "points").iterdir())) == 1


def test_sweep_command_output_and_exit_status(run_cli, make_scalar_spec):
    Path("car.json").write_text(dump_spec(make_scalar_spec()))
    arguments = ["sweep", "car.json", "-j", 1, "--set", "name==1+1"]
    result = run_cli(*arguments, "--set", "sensors.gps.C=1,0", "--gains", "constant", "--json")
    output = json.loads(result.stdout)
    assert (result.exit_code, Path(output["table"])) == (0, Path("sweeps/car/table.csv"))
    assert [point["status"] for point in output["points"]] == ["designed", "infeasible"]
    assert "values" not in output["points"][0]
    assert read_table("sweeps/car")[0]["name"] == "'=1+1"

    result = run_cli(*arguments, "--set", "sensors.gps.C=0", "--gains", "constant")
    assert result.exit_code == 1
    assert "undetectable" in result.stdout
    assert "1 of 1 points are from an earlier run" in result.stdout
    assert run_cli(*arguments, "--set", "sensors.gps.C=x").exit_code == 2


def test_dask_sweep_matches_local_designs(make_scalar_spec, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        host="127.0.0.1",
        n_workers=1,
        threads_per_worker=2,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as local_cluster:
        points = sweep(
            make_scalar_spec(),
            GRID,
            tmp_path,
            banks=True,
            scheduler=local_cluster.scheduler_address,
        )
        assert local_cluster.scheduler.n_tasks == 4
    assert_points_match_designs(points, tmp_path, make_scalar_spec)


def test_lost_scheduler_fails_points_without_logging(
    make_scalar_spec, tmp_path, caplog, monkeypatch
):
    pytest.importorskip("distributed")
    monkeypatch.setattr(logging.getLogger("distributed"), "propagate", True)
    with subprocess.Popen(
        [sys.executable, "-c", SCHEDULER_SCRIPT], stdout=subprocess.PIPE
    ) as scheduler_process:
        try:
            address = scheduler_process.stdout.readline().decode().strip()
            points = sweep(make_scalar_spec(), GRID, tmp_path, scheduler=address)
        finally:
            scheduler_process.kill()
    expected_message = f"the connection to the Dask scheduler at {address} was lost."
    assert [(point.status, point.message) for point in points] == [("failed", expected_message)] * 4
    assert not [record for record in caplog.records if record.name.startswith("distributed")]


def test_unreachable_scheduler_raises_input_error(make_scalar_spec, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_SECONDS", 0.3)
    with socket.socket() as reserved_socket:
        reserved_socket.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            sweep(
                make_scalar_spec(),
                GRID,
                tmp_path,
                scheduler=f"tcp://127.0.0.1:{reserved_socket.getsockname()[1]}",
            )


def test_missing_dask_error_has_install_command(make_scalar_spec, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with socket.socket() as reserved_socket:
        reserved_socket.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r'pip install "dask\[distributed\]"'):
            sweep(
                make_scalar_spec(),
                GRID,
                tmp_path,
                scheduler=f"tcp://127.0.0.1:{reserved_socket.getsockname()[1]}",
            )
