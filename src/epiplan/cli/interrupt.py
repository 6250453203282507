"""Ctrl-C that works even inside one long call of a native library."""

from __future__ import annotations

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator

from epiplan.cli.terminal import INTERRUPTED

_PATIENCE_SECONDS = 1
_CLEAR_STATUS_LINE = "\r\x1b[2K\x1b[?25h"


@contextlib.contextmanager
def prompt_interrupt(farewell: str, first: str = "") -> Iterator[None]:
    """End the process if the block outlasts Ctrl-C, as IPOPT's factorisations can by a minute.

    Python runs signal handlers only between calls, but reports on its wake-up socket at once.
    With `first`, the first Ctrl-C only prints that, since the block then finishes by itself.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    heard, wake = socket.socketpair()
    left = threading.Event()

    def say(text: str) -> None:
        with contextlib.suppress(OSError):
            os.write(2, f"{_CLEAR_STATUS_LINE if os.isatty(2) else ''}{text}\n".encode())

    def watch() -> None:
        notice = first
        with heard:
            while number := heard.recv(1):
                if number[0] != signal.SIGINT:
                    continue
                if notice:
                    say(notice)
                    notice = ""
                elif not left.wait(_PATIENCE_SECONDS):
                    say(farewell)
                    os._exit(INTERRUPTED)

    with wake:
        wake.setblocking(False)
        before = signal.set_wakeup_fd(wake.fileno())
        try:
            threading.Thread(target=watch, daemon=True).start()
            yield
        finally:
            left.set()
            signal.set_wakeup_fd(before)
