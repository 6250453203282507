"""The command line parses, calls and prints. It imports nothing heavy until a job starts."""

from __future__ import annotations

import atexit
import gc
import io
import os
import sys

from epiplan.cli import terminal
from epiplan.errors import EpiplanError, InputError

__all__ = ["main"]

# Garbage is collected after this many new objects. Python's own 700 makes imports a sixth slower,
# and a short command, which keeps fewer objects than this, never stops to collect.
_OBJECTS_PER_COLLECTION = 500_000


def _own_the_process() -> None:
    """Make the settings that shorten a command, which a library must not make."""
    # BLAS is held to one thread anyway, and its others would spin as it loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)  # Nothing need be collected on the way out.


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and leave with its exit status."""
    if arguments is None:
        _own_the_process()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        from epiplan.cli.commands import app

        app(arguments, prog_name="epiplan")
    except KeyboardInterrupt:
        sys.exit(terminal.INTERRUPTED)
    except EpiplanError as error:
        terminal.note(f"Error: {error}", "red")
        sys.exit(terminal.BAD_INPUT if isinstance(error, InputError) else terminal.FAULT)
    except MemoryError:
        terminal.note(
            "Error: memory ran out. Raise time.step, give the controls a `period`, or lower "
            "solver.points; `epiplan check` gives the size of the job.",
            "red",
        )
        sys.exit(terminal.BAD_INPUT)
    except Exception as error:
        if os.environ.get("EPIPLAN_TRACEBACK"):
            raise
        cause = " ".join(str(error).split())[:300]
        terminal.note(f"Internal error: {type(error).__name__}: {cause}", "red")
        terminal.note("Run again with EPIPLAN_TRACEBACK=1 to see where it happened.")
        sys.exit(terminal.FAULT)
