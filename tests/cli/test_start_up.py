import subprocess
import sys

import pytest

from tests.small_problem import TEXT

SLOW_TO_IMPORT = {"matplotlib", "dask", "loky"}
# Sobol' points come from scipy.stats, which imports the others.
FOR_UNCERTAINTY = {"scipy.stats", "scipy.optimize", "scipy.interpolate"}


@pytest.mark.parametrize(
    ("beta", "unneeded"),
    [
        ("0.5", SLOW_TO_IMPORT | FOR_UNCERTAINTY),
        ("Gamma(shape=400, scale=0.00125)", SLOW_TO_IMPORT),
    ],
)
@pytest.mark.slow
def test_a_plan_and_its_report_need_none_of_the_slow_imports(tmp_path, beta, unneeded):
    (tmp_path / "sir.toml").write_text(TEXT, encoding="utf-8")
    script = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules)); "
        "from epiplan.cli import main; main()"
    )
    command = ["optimize", "sir.toml", "-q", f"--set=beta={beta}"]
    command.append("--set=constraints.beds=mean(I) <= cap")
    done = subprocess.run(
        [sys.executable, "-c", script, *command], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "<svg" in (tmp_path / "sir-result" / "report.html").read_text(encoding="utf-8")
    loaded = set(done.stdout.split())
    assert "numpy" in loaded and not loaded & unneeded
