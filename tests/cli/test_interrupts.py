import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import pandas as pd
import pytest

import epiplan as ep
from tests.processes import workers_of
from tests.small_problem import TEXT, small_problem

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


@pytest.fixture(autouse=True)
def _ctrl_c_is_heard():
    """A test run started in the background ignores it, and so would its children."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def start(folder, line):
    command = [sys.executable, "-m", "epiplan", *line.split(), "--no-report"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=folder, text=True, **pipes)


@pytest.mark.parametrize("method", ["auto", "collocation"])
def test_ctrl_c_stops_a_solve_within_an_iteration(method):
    problem, heard = small_problem().set({"solver.method": method}), []
    before = ep.optimize(problem)

    def progress(message):
        heard.append(message)
        if message.endswith("iteration 2"):
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt) as caught:
        ep.optimize(problem, progress=progress)
    assert [text for text in heard if "iteration" in text][-1].endswith("iteration 2")
    so_far = caught.value.result
    assert so_far.status == "not-converged" and "interrupted" in so_far.summary["message"]
    assert so_far.summary["verdict"] == "kept" and so_far.objective > before.objective
    assert ep.optimize(problem).objective == before.objective


def test_a_second_ctrl_c_does_not_wait_for_the_plan():
    def progress(message):
        if "iteration 2" in message or "Verifying" in message:
            signal.raise_signal(signal.SIGINT)

    problem = small_problem().set(
        {"constraints.beds": "P(I <= 0.1) >= 0.9", "gamma": "Uniform(0.2, 0.3)"}
    )
    with pytest.raises(KeyboardInterrupt) as caught:
        ep.optimize(problem, progress=progress)
    assert not hasattr(caught.value, "result")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "collocation"])
def test_ctrl_c_is_status_130_and_spares_the_earlier_result(tmp_path, method):
    earlier = ep.simulate(small_problem())
    earlier.save(tmp_path / "out", report=False)
    line = f"optimize covid-testing -o out --set solver.method={method} --set solver.points=2"
    with start(tmp_path, line) as job:
        next(line for line in job.stderr if "Optimising" in line)
        job.send_signal(signal.SIGINT)
        out, err = job.communicate(timeout=60)
    assert job.returncode == 130 and "not-converged" in out
    assert err.endswith("Interrupted. The best plan so far is in out-failed.\n")
    assert "cap" in ep.load_result(tmp_path / "out-failed").constraints
    assert ep.load_result(tmp_path / "out").summary == earlier.summary


def test_ctrl_c_ends_a_native_call_that_never_returns():
    script = """
import hashlib, signal
from epiplan.cli.terminal import working
with working("Interrupted."):
    signal.signal(signal.SIGINT, lambda *_: None)  # as while IPOPT runs
    print(flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as job:
        try:
            job.stdout.readline()
            job.send_signal(signal.SIGINT)
            assert job.wait(60) == 130
        finally:
            job.kill()


@pytest.mark.slow
@pytest.mark.parametrize(("stop", "code"), [("SIGINT", 130), ("SIGKILL", -9)])
def test_a_stopped_sweep_resumes(tmp_path, stop, code):
    psutil = pytest.importorskip("psutil")
    (tmp_path / "sir.toml").write_text(TEXT)
    line = "sweep sir.toml --vary cap=0.06:0.12:40 --workers 2 -o out"

    def finished():
        return list(tmp_path.glob("out-checkpoint/*.json"))

    with start(tmp_path, line) as job:
        while len(finished()) < 3 and job.poll() is None:
            time.sleep(0.01)
        workers = workers_of(psutil.Process(job.pid))
        job.send_signal(getattr(signal, stop))
        _, err = job.communicate(timeout=60)
    assert (job.returncode, len(workers)) == (code, 2)
    assert "Traceback" not in err and not (tmp_path / "out").exists()
    survivors = psutil.wait_procs(workers, timeout=10)[1]
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in survivors)

    kept = len(finished())
    with start(tmp_path, line) as job:
        job.communicate(timeout=300)
    summary = ep.load_result(tmp_path / "out").summary
    assert 3 <= kept == summary["resumed"] < 40
    assert summary["points"] == {"optimal": 40}


@pytest.mark.slow
def test_a_problem_and_a_result_pass_through_a_spawn_pool():
    problem = small_problem()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result = pool.submit(ep.optimize, problem).result()
        replayed = pool.submit(ep.simulate, problem, result).result()
        with pytest.raises(ep.InfeasibleError) as failure:
            pool.submit(ep.optimize, problem.set(cap=0.001)).result()
    pd.testing.assert_frame_equal(result.plan, ep.optimize(problem).plan, atol=1e-6)
    assert replayed.objective == pytest.approx(result.objective)
    assert failure.value.diagnosis["conflict"] == ["beds"]
