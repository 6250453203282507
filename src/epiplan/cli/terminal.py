"""This module prints text and progress, and hears Ctrl-C. Users' text is never taken as markup."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import signal
import socket
import sys
import textwrap
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator

import click

# These are the exit statuses of docs/command-line.md.
FAULT = 1
BAD_INPUT = 2
NO_PLAN = 3
INTERRUPTED = 130

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_CLEAR_STATUS_LINE = "\r\x1b[2K\x1b[?25h"
_LABEL_WIDTH = 17  # The longest usual heading, "What the data say", has this many letters.
_REPEAT_SECONDS = 5  # A log repeats a stage this often, which shows life without filling it.
_PATIENCE_SECONDS = 1  # Work that can hear Ctrl-C gets this long to stop in good order.


def say(text: str, style: str = "", *, is_note: bool = False) -> None:
    """Print to standard output. `style` is a colour or `bold`, and applies only on a terminal."""
    text = _CONTROL_CHARACTERS.sub("", text)
    if style and not os.environ.get("NO_COLOR"):
        text = click.style(text, bold=True) if style == "bold" else click.style(text, style)
    click.echo(text, sys.stderr if is_note else sys.stdout)


def note(text: str, style: str = "") -> None:
    """Print to standard error."""
    say(text, style, is_note=True)


def field(label: str, lines: Iterable[str], style: str = "", is_wrapped: bool = True) -> None:
    """Print lines beside a label. They are wrapped on a terminal, and left whole in a pipe."""
    width = max(min(shutil.get_terminal_size().columns, 110), 40)
    for index, line in enumerate(lines):
        lead = f"{'' if index else label:<{_LABEL_WIDTH}} "
        if is_wrapped and sys.stdout.isatty() and len(lead + line) > width:
            wrapper = textwrap.TextWrapper(width, lead, " " * (_LABEL_WIDTH + 3))
            wrapper.break_long_words = wrapper.break_on_hyphens = False
            say(wrapper.fill(line), style)
        else:
            say(lead + line, style)


def emit_file(text: str) -> None:
    """Print a file's text, which is UTF-8 whatever the terminal is."""
    click.echo(text.encode(), sys.stdout, nl=False)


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


@contextlib.contextmanager
def working(farewell: str, first: str = "") -> Iterator[None]:
    """Silence warnings, which the summary has, and end the process if the block outlasts Ctrl-C.

    One call of a native library can take a minute. Python runs signal handlers only between
    calls, but reports on its wake-up socket at once. `farewell` is printed as the process ends.
    With `first`, the first Ctrl-C only prints that text, since the block then finishes by itself.
    """
    heard, wake = socket.socketpair()
    left = threading.Event()

    def tell(text: str) -> None:
        with contextlib.suppress(OSError):
            os.write(2, f"{_CLEAR_STATUS_LINE if os.isatty(2) else ''}{text}\n".encode())

    def watch(notice: str) -> None:
        with heard:
            while number := heard.recv(1):
                if number[0] != signal.SIGINT:
                    continue
                if notice:
                    tell(notice)
                    notice = ""
                elif not left.wait(_PATIENCE_SECONDS):
                    tell(farewell)
                    os._exit(INTERRUPTED)

    with wake, warnings.catch_warnings(action="ignore"), contextlib.ExitStack() as at_the_end:
        wake.setblocking(False)
        if threading.current_thread() is threading.main_thread():  # No other hears signals.
            at_the_end.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(wake.fileno()))
        at_the_end.callback(left.set)
        threading.Thread(target=watch, args=[first], daemon=True).start()
        yield
