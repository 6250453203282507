import os
import threading
import time
from contextlib import closing

import pytest

from epiplan.errors import InputError
from epiplan.studies.runners import LocalPool, WorkerDied


@pytest.mark.slow
def test_processes_outlive_errors_and_deaths_and_blame_only_the_killer():
    with closing(LocalPool(2)) as runner:
        innocent, killer = runner.submit(time.sleep, 2), runner.submit(os._exit, 7)
        with pytest.raises(WorkerDied):
            runner.result(killer)
        assert runner.result(innocent) is None
        with pytest.raises(ZeroDivisionError):
            runner.result(runner.submit(divmod, 1, 0))
        with pytest.raises(InputError, match="workers=1"):
            runner.result(runner.submit(print, threading.Lock()))
        assert runner.result(runner.submit(os.getenv, "EPIPLAN_THREADS")) == "1"
