"""`epiplan serve`: check the problem, print the page's address, and answer until Ctrl-C."""

from __future__ import annotations

import contextlib
import importlib.util
import sys
import threading
import warnings
import webbrowser

from epiplan.api.checking import check
from epiplan.cli import terminal
from epiplan.errors import InputError
from epiplan.problem import Problem


def serve(problem: Problem, port: int, *, opens_browser: bool) -> None:
    if not all(importlib.util.find_spec(name) for name in ("starlette", "uvicorn")):
        raise InputError("The live page needs the `web` extra: pip install starlette uvicorn")
    from epiplan.web.server import Server

    check(problem)
    server = Server(problem, port)
    terminal.say(server.address)
    terminal.say("The page is open to this computer only. Press Ctrl-C to stop.")
    sys.stdout.flush()
    if opens_browser:  # which may not return until the browser is closed
        threading.Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
    warnings.filterwarnings("ignore", "The plan is unverified")  # the page says so
    with contextlib.suppress(KeyboardInterrupt):
        server.run()
