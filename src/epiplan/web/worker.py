"""One job at a time. A newer job cancels the one that runs, and takes the only place in line."""

from __future__ import annotations

import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import epiplan as ep

Event = dict[str, Any]


class Superseded(Exception):
    """Nobody waits for this job any more."""


@dataclass(eq=False)
class Job:
    work: Callable[[Job], None]
    listener: Callable[[Event | None], None]  # None ends the events
    cancelled: threading.Event = field(default_factory=threading.Event)

    def emit(self, **event: Any) -> None:
        if self.cancelled.is_set():
            raise Superseded
        self.listener(event)

    def cancel(self) -> None:
        if not self.cancelled.is_set():
            self.cancelled.set()
            self.listener({"superseded": True})
            self.listener(None)


class Worker:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._running: Job | None = None
        self._waiting: Job | None = None
        self._closed = False
        self._thread = threading.Thread(target=self._serve, name="epiplan-page", daemon=True)
        self._thread.start()

    def submit(self, job: Job | None) -> None:
        with self._changed:
            for older in filter(None, (self._running, self._waiting)):
                older.cancel()
            self._waiting = job
            self._changed.notify()

    def close(self, seconds: float) -> None:
        """Waits so long for the job that runs to notice."""
        self._closed = True
        self.submit(None)
        self._thread.join(seconds)

    def _serve(self) -> None:
        while not self._closed:
            with self._changed:
                self._running = None
                self._changed.wait_for(lambda: self._waiting or self._closed)
                job = self._running = self._waiting
                self._waiting = None
            if job and not job.cancelled.is_set():
                self._run(job)

    def _run(self, job: Job) -> None:
        try:
            job.work(job)
        except (Superseded, ep.Cancelled):
            pass
        except ep.EpiplanError as error:
            job.listener({"error": str(error)})
        except Exception:  # the page must outlive a fault in one answer
            traceback.print_exc()
            job.listener({"error": "epiplan failed on this setting. The terminal has the details."})
        finally:
            job.listener(None)
