"""One thread does the jobs in the order of asking. A tab's newer job cancels its older one."""

from __future__ import annotations

import queue
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from epiplan.errors import Cancelled, EpiplanError

Event = dict[str, Any]


@dataclass(eq=False)
class PageJob:
    """A PageJob is the work that one request asks for."""

    work: Callable[[PageJob], None]
    listener: Callable[[Event | None], None]  # None ends the events.
    tab: float = 0  # This identifies the browser's tab that asked.
    cancelled: threading.Event = field(default_factory=threading.Event)

    def emit(self, **event: Any) -> None:
        """Send an event to the page, or stop the work if the job was cancelled."""
        if self.cancelled.is_set():
            raise Cancelled("Nobody waits for this answer any more.")
        self.listener(event)

    def cancel(self) -> None:
        """End the events at once. The work stops when it next looks."""
        if not self.cancelled.is_set():
            self.cancelled.set()
            self.listener(None)


class Worker:
    """A Worker does jobs on a thread of its own. Only one other thread may call its methods."""

    def __init__(self) -> None:
        self._waiting: queue.SimpleQueue[PageJob | None] = queue.SimpleQueue()
        self._unfinished: list[PageJob] = []
        self._thread = threading.Thread(target=self._serve, name="epiplan-page", daemon=True)
        self._thread.start()

    def submit(self, job: PageJob) -> None:
        """Put a job in line."""
        for older in self._unfinished:
            if older.tab == job.tab:
                older.cancel()
        self._unfinished = [x for x in self._unfinished if not x.cancelled.is_set()]
        if self._unfinished:
            job.emit(progress="Waiting for another tab")
        self._unfinished.append(job)
        self._waiting.put(job)

    def close(self, seconds: float = 0) -> None:
        """Cancel every job, and wait so long for the one that runs to notice."""
        for job in self._unfinished:
            job.cancel()
        self._waiting.put(None)
        self._thread.join(seconds)

    def _serve(self) -> None:
        while job := self._waiting.get():
            try:
                if not job.cancelled.is_set():
                    job.work(job)
            except Cancelled:
                pass
            except EpiplanError as error:
                job.listener({"error": str(error)})
            except Exception:  # The page must outlive a fault in one answer.
                traceback.print_exc()
                job.listener({"error": "epiplan failed on this setting. The terminal says why."})
            finally:
                job.cancel()
