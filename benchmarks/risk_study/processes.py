"""Each trial in a process of its own, so that a stall or a hard crash costs one row."""

import multiprocessing
import time
from multiprocessing.connection import wait

from benchmarks.risk_study.rows import Row
from benchmarks.risk_study.trial import trial


def _work(sender, case, method):
    sender.send(trial(case, method))


def run_trials(jobs, workers, timeout):
    """A row for each (case, method), as it ends."""
    # A fork inherits the imports and the compiled simulators.
    context, jobs, running = multiprocessing.get_context("fork"), iter(jobs), {}
    try:
        while True:
            while len(running) < workers and (job := next(jobs, None)):
                receiver, sender = context.Pipe(duplex=False)
                process = context.Process(target=_work, args=(sender, *job))
                process.start()
                sender.close()
                running[receiver] = process, job, time.monotonic()
            if not running:
                return
            oldest = min(started for *_, started in running.values())
            ready = wait(list(running), max(oldest + timeout - time.monotonic(), 0))
            for receiver, (process, job, started) in list(running.items()):
                seconds = time.monotonic() - started
                if receiver not in ready and seconds < timeout:
                    continue
                try:
                    row = receiver.recv() if receiver.poll() else Row.of(*job, "timed-out", seconds)
                except EOFError:
                    process.join()
                    row = Row.of(*job, "crashed", seconds, message=f"exit code {process.exitcode}")
                process.kill()
                process.join()
                del running[receiver]
                yield row
    finally:
        for process, *_ in running.values():
            process.kill()
