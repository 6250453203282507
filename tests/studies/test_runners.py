import os
from contextlib import closing

import pytest

from epiplan.studies.processes import Processes
from epiplan.studies.runners import WorkerDied


def test_processes_run_any_task_and_outlive_errors_and_deaths():
    with closing(Processes(1)) as runner:
        with pytest.raises(WorkerDied, match="exit status 7"):
            runner.result(runner.submit(os._exit, 7))
        with pytest.raises(ZeroDivisionError):
            runner.result(runner.submit(divmod, 1, 0))
        assert runner.result(runner.submit(print, "noise on standard output")) is None
        assert runner.result(runner.submit(divmod, 7, 2)) == (3, 1)
