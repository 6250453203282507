"""Text and progress for a terminal or a pipe. Users' text is never taken as markup."""

from __future__ import annotations

import contextlib
import re
import shutil
import sys
import textwrap
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TextIO

# The exit statuses.
FAULT = 1
BAD_INPUT = 2
NO_PLAN = 3
INTERRUPTED = 130

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
# In a log, a stage that only changes its numbers is repeated this often.
_REPEAT_SECONDS = 5
_LABEL_WIDTH = 17  # letters, which a passage's heading should not pass


def say(text: str = "", style: str = "") -> None:
    """Print to standard output. `style` is a colour or `bold`, and applies only on a terminal."""
    _print(sys.stdout, text, style)


def note(text: str, style: str = "") -> None:
    """Print to standard error."""
    _print(sys.stderr, text, style)


def field(label: str, lines: Sequence[str], style: str = "", is_wrapped: bool = True) -> None:
    """Print lines beside a label. They are wrapped on a terminal, and left whole in a pipe."""
    width = max(min(shutil.get_terminal_size().columns, 110), 40)
    for index, line in enumerate(lines):
        lead = f"{'' if index else label:<{_LABEL_WIDTH}} "
        if is_wrapped and sys.stdout.isatty() and len(lead + line) > width:
            indent = " " * (_LABEL_WIDTH + 3)
            wrapper = textwrap.TextWrapper(
                width, lead, indent, break_long_words=False, break_on_hyphens=False
            )
            say(wrapper.fill(line), style)
        else:
            say(lead + line, style)


def emit_file(text: str) -> None:
    """Print a problem file, which is UTF-8 whatever the terminal is."""
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode())
    sys.stdout.buffer.flush()


@contextlib.contextmanager
def progress(quiet: bool) -> Iterator[Callable[[str], None]]:
    """Give a function that shows progress: as a bar on a terminal, and else as lines of a log."""
    if quiet:
        yield lambda message: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        parts = BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        with Progress(*parts, console=Console(stderr=True), transient=True) as display:
            display.add_task("Starting", total=None)
            (task,) = display.tasks

            def show(message: str) -> None:
                # Where the end is not known, the bar only pulses. The clock runs on throughout.
                share = share_done(message)
                task.total, task.completed = None if share is None else 1, share or 0
                task.description = _CONTROL_CHARACTERS.sub("", message)

            yield show
    else:
        shown: dict[str, float] = {}

        def log(message: str) -> None:
            stage, now = re.sub(r"[\d.,]+", "", message), time.monotonic()
            if stage not in shown or now - shown[stage] > _REPEAT_SECONDS:
                shown[stage] = now
                note(message)

        yield log


def share_done(message: str) -> float | None:
    """Return the share done, if a message ends in "40%" or says "2 of 5"."""
    if found := re.search(r"(\d+)%$", message):
        return int(found[1]) / 100
    if found := re.search(r"\b(\d[\d,]*) of ([1-9][\d,]*)\b", message):
        done, total = (int(number.replace(",", "")) for number in found.groups())
        return done / total
    return None


@contextlib.contextmanager
def notices() -> Iterator[None]:
    """Print warnings as plain sentences afterwards."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        yield
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        note(f"Note: {message}", "yellow")


def _print(stream: TextIO, text: str, style: str) -> None:
    text = _CONTROL_CHARACTERS.sub("", text)
    if style and stream.isatty():
        from rich.console import Console
        from rich.text import Text

        Console(file=stream).print(Text(text, style), soft_wrap=True)
    else:
        print(text, file=stream, flush=True)
