"""Against a real scheduler and workers, which these tests start on 127.0.0.1."""

import json
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import epiplan as ep
from tests.small_problem import small_problem

pytestmark = pytest.mark.slow
VARY = {"cap": np.linspace(0.06, 0.12, 16)}


@pytest.fixture
def cluster(tmp_path):
    """The address, the scheduler and two workers."""
    distributed = pytest.importorskip("distributed")
    home, processes = tmp_path / "cluster", []
    home.mkdir()

    def start(*arguments):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *arguments, *local]
        processes.append(subprocess.Popen(command, cwd=home, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        address = None
        while address is None:
            assert processes[0].poll() is None
            try:
                address = json.loads((home / "scheduler.json").read_text())["address"]
            except (OSError, ValueError):
                time.sleep(0.1)
        for threads in "12":
            start("worker", address, "--nthreads", threads, "--no-nanny", "--local-directory", ".")
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, *processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_killed_worker_loses_nothing(cluster, tmp_path):
    from distributed import Client

    address, _, victim, _ = cluster
    data = tmp_path / "beta.csv"
    data.write_text("day,rate\n0,0.5\n60,0.5\n")
    problem = small_problem(beta={"file": data, "time": "day", "column": "rate"})
    data.unlink()  # workers get the table from the task

    def kill(message):
        if message.startswith("Solved 3 "):
            victim.kill()

    remote = ep.sweep(problem, VARY, scheduler=address, progress=kill)
    assert victim.wait(10) != 0
    assert remote.summary["points"] == {"optimal": 16}
    local = ep.sweep(problem, VARY, workers=1)
    pd.testing.assert_frame_equal(remote.tables["sweep"], local.tables["sweep"], rtol=1e-6)
    pd.testing.assert_frame_equal(remote.tables["plans"], local.tables["plans"], atol=1e-5)

    with Client(address, set_as_default=False) as client:
        assert ep.sweep(problem, {"cap": [0.1]}, client=client).summary["points"] == {"optimal": 1}
        assert client.status == "running"


def test_an_unreachable_scheduler_is_bad_input(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("epiplan.studies.runners._CONNECT_SECONDS", 1)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(ep.InputError, match="Cannot reach"):
            ep.sweep(small_problem(), VARY, scheduler=f"127.0.0.1:{deaf.getsockname()[1]}")


def test_a_lost_scheduler_is_an_error_and_the_sweep_resumes(cluster, tmp_path):
    address, scheduler, *_ = cluster
    options = {"vary": VARY, "checkpoint": tmp_path / "points"}

    def kill(message):
        if message.startswith("Solved 3 "):
            scheduler.kill()

    with pytest.raises(ep.EpiplanError, match="scheduler is lost"):
        ep.sweep(small_problem(), scheduler=address, progress=kill, **options)
    summary = ep.sweep(small_problem(), workers=1, **options).summary
    assert summary["resumed"] >= 3 and summary["points"] == {"optimal": 16}
