"""Installed outside the checkout, with no compiler on PATH, the main job runs."""

import json
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="uses bin/")]
ROOT = Path(__file__).parent.parent


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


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
    sources = {"wheel": next(tmp_path.glob("epiplan-*.whl")), "git": f"git+{ROOT.as_uri()}"}
    for name, source in sources.items():
        run(*pip, "install", "--no-compile", source, **outside)
        command = (home / "bin" / "epiplan", "optimize", "covid-testing", "-o", name, "--json")
        summary = json.loads(run(*command, **outside))
        assert summary["status"] == "optimal"
        assert summary["objective"] == pytest.approx(0.0811, rel=0.01)
        assert "<html" in (tmp_path / name / "report.html").read_text(encoding="utf-8")
        run(*pip, "uninstall", "--yes", "epiplan", **outside)
    shutil.rmtree(home)
