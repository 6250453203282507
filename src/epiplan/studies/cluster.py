"""Tasks on a Dask cluster. Each carries all that it needs, tables included."""

from __future__ import annotations

import pickle
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from epiplan.errors import EpiplanError, InputError
from epiplan.studies.runners import Runner, WorkerDied
from epiplan.version import __version__

_CONNECT_SECONDS = 10
# CasADi's symbols must not be built by two threads of a process at once.
_ONE_AT_A_TIME = threading.Lock()


class Cluster(Runner):
    capacity = 2048

    def __init__(self, client: Any, address: str | None) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                'A cluster needs Dask, the `cluster` extra: pip install "dask[distributed]"'
            ) from None
        self._borrowed, self._futures = client is not None, set[Any]()
        if self._borrowed and not isinstance(client, Client):
            raise InputError("client: pass a dask.distributed.Client, or an address as scheduler.")
        if not self._borrowed and not (isinstance(address, str) and address.strip()):
            raise InputError("scheduler: give its address, as in tcp://host:8786.")
        try:
            self._client = client or Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {address}: {error}. Give the address that "
                "`dask scheduler` printed, as in tcp://host:8786."
            ) from None
        self._check_connection()

    def submit(self, task: Callable[..., Any], *arguments: Any) -> Any:
        import cloudpickle

        self._check_connection()
        request = cloudpickle.dumps((task, arguments))
        future = self._client.submit(run_remotely, request, __version__, pure=False)
        self._futures.add(future)
        return future

    def result(self, future: Any) -> Any:
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            raise WorkerDied("Several workers died on this task. Give them more memory.") from None
        except (CancelledError, OSError):
            raise _lost() from None
        except EpiplanError:
            raise
        except Exception as error:
            raise EpiplanError(
                f"The cluster could not run a task: {error}. Install epiplan {__version__} for "
                "the scheduler and every worker."
            ) from None
        finally:
            self._futures.discard(future)

    def hindrance(self) -> str | None:
        self._check_connection()
        try:
            return None if self._client.nthreads() else "Waiting for the cluster to have a worker"
        except OSError:
            raise _lost() from None

    def close(self) -> None:
        for future in self._futures:
            future.release()
        if not self._borrowed:
            self._client.close(timeout=2)

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise _lost()


def run_remotely(request: bytes, version: str) -> Any:
    if version != __version__:
        raise RuntimeError(f"a worker has epiplan {__version__}")
    with _ONE_AT_A_TIME:
        task, arguments = pickle.loads(request)
        return task(*arguments)


def _lost() -> EpiplanError:
    return EpiplanError(
        "The connection to the Dask scheduler is lost. Start it again and repeat the sweep, which "
        "resumes from its checkpoint if it has one."
    )
