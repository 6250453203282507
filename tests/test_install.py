"""Installed outside the checkout, with no compiler: the main job, a forecast and the page."""

import json
import os
import re
import shutil
import subprocess
import sys
import venv
from pathlib import Path
from urllib.parse import urljoin
from urllib.request import ProxyHandler, build_opener

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="uses bin/")]
ROOT = Path(__file__).parent.parent


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def check_main_job(epiplan, folder, **options):
    summary = json.loads(
        run(epiplan, "optimize", "safe-distancing", "-o", folder, "--json", **options)
    )
    assert summary["status"] == "optimal"
    assert summary["warnings"] == []
    assert len(summary["scenarios"]) == 3
    assert summary["objective"] < 0.6 * summary["alternatives"]["fixed plan"]["objective"]
    assert summary["constraints"]["capacity"]["risk"] < 0.05
    assert "<html" in (folder / "report.html").read_text(encoding="utf-8")


def check_forecast(epiplan, folder, **options):
    run(epiplan, "forecast", "outbreak", "--ahead", "7", "-o", folder, **options)
    rows = (folder / "forecast.csv").read_text(encoding="utf-8").splitlines()[1:]
    assert len(rows) == (7 + 1) * 23  # quantiles of seven daily reports and a weekly one


def check_page(epiplan, **options):
    """The page, and each script and style that it names, came with the package."""
    fetch = build_opener(ProxyHandler({})).open
    command = (epiplan, "serve", "flatten-the-curve", "--no-browser")
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as server:
        try:
            address = server.stdout.readline().strip()
            page = fetch(address, timeout=120).read().decode()
            parts = re.findall(r'(?:src|href)="([^":]+\.(?:js|css))"', page)
            assert parts
            for part in parts:
                assert fetch(urljoin(address, part), timeout=120).read()
        finally:
            server.terminate()


def test_from_a_wheel_and_from_a_git_url(tmp_path):
    """One new environment serves both, so only the declared dependencies are there."""
    home, tools = tmp_path / "environment", tmp_path / "tools"
    venv.create(home, with_pip=True)
    tools.mkdir()
    (tools / "git").symlink_to(shutil.which("git"))
    bare = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    outside = {"cwd": tmp_path, "env": bare | {"PATH": str(tools)}}
    pip = (home / "bin" / "python", "-m", "pip")

    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    wheel, epiplan = next(tmp_path.glob("epiplan-*.whl")), home / "bin" / "epiplan"
    # The extra's packages stay when epiplan is uninstalled.
    sources = {"wheel": f"{wheel}[web]", "git": f"git+{ROOT.as_uri()}"}
    for name, source in sources.items():
        run(*pip, "install", "--no-compile", source, **outside)
        check_main_job(epiplan, tmp_path / f"{name}-rule", **outside)
        check_forecast(epiplan, tmp_path / f"{name}-forecast", **outside)
        check_page(epiplan, **outside)
        run(*pip, "uninstall", "--yes", "epiplan", **outside)
    shutil.rmtree(home)
