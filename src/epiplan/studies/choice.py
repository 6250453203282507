"""Where tasks run: in this process, in local ones, or on a cluster."""

from __future__ import annotations

import pickle
from numbers import Integral
from typing import Any

from epiplan.engine import thread_count
from epiplan.errors import InputError
from epiplan.studies.runners import Runner

# Starting processes costs about as much as solving this many small problems.
_TINY = 3


def choose_runner(
    payload: object, tasks: int, workers: int | None, client: Any, scheduler: str | None
) -> Runner:
    """`payload` is everything that workers would have to be sent."""
    if sum(option is not None for option in (workers, client, scheduler)) > 1:
        raise InputError("Give only one of workers, client and scheduler.")
    if workers is not None and not (isinstance(workers, Integral) and 1 <= workers <= 1024):
        raise InputError(f"workers is {workers!r}. Give a whole number from 1 to 1024.")
    if not tasks:
        return Runner()
    if client is not None or scheduler is not None:
        from epiplan.studies.cluster import Cluster

        return Cluster(client, scheduler)
    count = min(workers or (thread_count() if tasks > _TINY else 1), tasks)
    if count == 1 or not _travels(payload):
        return Runner()
    from epiplan.studies.processes import Processes

    return Processes(count)


def _travels(payload: object) -> bool:
    """A distribution whose class is defined in the user's script exists in this process only."""
    try:
        return b"__main__" not in pickle.dumps(payload)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
