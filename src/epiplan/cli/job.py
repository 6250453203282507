"""A long command opens its problem, checks its folder, does the work, saves it and prints it."""

from __future__ import annotations

import contextlib
import importlib.util
import json
import os
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epiplan.cli import terminal
from epiplan.errors import InputError, Interrupted, NoPlanError
from epiplan.outcomes.verdict import GOOD_STATUSES
from epiplan.spelling import suggestion

if TYPE_CHECKING:
    from epiplan.problem import Problem
    from epiplan.results import Result

_FINISHING = "Verifying the best plan so far. Press Ctrl-C again to quit without it."


def open_problem(
    source: str, settings: Sequence[str], varied: Mapping[str, list[Any]] | None = None
) -> Problem:
    """Open a file or else the example of that name, and apply each `--set`.

    A problem that does not open as it stands is opened with the first of each `varied` value.
    """
    from epiplan.problem import example, example_names, load, parse_setting

    changes = dict(map(parse_setting, settings))
    is_example = source in example_names(with_data=True) and not os.path.isfile(source)
    if not is_example and not os.path.exists(source) and Path(source).stem == source:
        names = [*(path.name for path in Path().glob("*.toml")), *example_names()]
        raise InputError(f"there is no file or example {source!r}. {suggestion(source, names)}")
    read = example if is_example else load
    try:
        return read(source, changes)
    except InputError:
        if not varied:
            raise
    firsts = {name: x for name, values in varied.items() for x in values[::-1] if x is not None}
    return read(source, changes | firsts)


@dataclass
class Job:
    """A Job is a command that writes a folder, with the options that all such commands share."""

    command: str
    problem: str
    output: str | None
    settings: Sequence[str]
    as_json: bool
    quiet: bool
    no_report: bool = False

    @cached_property
    def folder(self) -> Path:
        """Return the result's folder, after checking that it may be written."""
        from epiplan.results.folder import check_destination

        name = Path(self.problem).stem
        folder = Path(os.path.expanduser(self.output or f"{name}-result"))
        earlier = check_destination(folder)
        # Unless asked to, a simulation does not replace the plan that it tries out.
        if not self.output and earlier and earlier.get("command", self.command) != self.command:
            check_destination(folder := Path(f"{name}-{self.command}-result"))
        return folder

    def run(self, verb: Callable[..., Result], **options: Any) -> Result:
        """Call a verb, save and print its result, and exit unless its status is good."""
        from epiplan.cli.summary import print_result

        problem = open_problem(self.problem, self.settings, options.get("vary"))
        folder, interrupted, farewell = self.folder, False, "Interrupted."
        if "checkpoint" in options:
            farewell += " Finished points are kept: the same command resumes."
        first = _FINISHING if self.command == "optimize" else ""
        try:
            with terminal.notices(), terminal.progress(self.quiet) as progress:
                try:
                    with terminal.working(farewell, first):
                        result = verb(problem, progress=progress, **options)
                except (NoPlanError, Interrupted) as error:
                    result, interrupted = error.result, isinstance(error, Interrupted)
                progress("Writing the result")
                folder = self._save(result)
        except KeyboardInterrupt:
            terminal.note(farewell)
            raise
        self._print(result, lambda: print_result(result, folder))
        if interrupted:
            terminal.note(f"Interrupted. The best plan so far is in {folder}.")
            raise SystemExit(terminal.INTERRUPTED)
        self._exit_unless_good(result)
        return result

    def add_week(self, **options: Any) -> None:
        """Add a week to a folder of weeks, print it, and exit unless its status is good."""
        from epiplan.api.updating import update
        from epiplan.cli.summary import print_week
        from epiplan.results.season import Season

        season = Season(self.output or f"{Path(self.problem).stem}-weeks")
        try:
            problem = open_problem(self.problem, self.settings)
        except InputError as error:  # This week's table may be unreadable.
            if season.weeks:
                with season.locked():
                    season.mark_stale(None, str(error))
            raise
        with terminal.progress(self.quiet) as progress, terminal.working("Interrupted."):
            result = update(problem, season.folder, progress=progress, **options)
        self._print(result, lambda: print_week(result, season))
        self._exit_unless_good(result)

    def _save(self, result: Result) -> Path:
        try:
            return result.save(self.folder, report=not self.no_report)
        except Exception as error:
            if not (self.no_report or isinstance(error, InputError)):
                # A fault in drawing must not cost the numbers.
                folder = result.save(self.folder, report=False)
                terminal.note(f"The result is in {folder}, without its report.")
            raise

    def _print(self, result: Result, in_words: Callable[[], None]) -> None:
        if self.as_json:
            terminal.say(json.dumps(result.summary, indent=2))
        elif not self.quiet:
            in_words()

    def _exit_unless_good(self, result: Result) -> None:
        if result.status not in GOOD_STATUSES:
            if self.as_json or self.quiet:
                terminal.note(f"{result.status}: {result._outcome.message or ''}", "red")
            raise SystemExit(terminal.NO_PLAN)


def serve_page(source: str, settings: Sequence[str], port: int, *, opens_browser: bool) -> None:
    """Check the problem or the folder of weeks, print the address, and answer until Ctrl-C."""
    if not all(importlib.util.find_spec(name) for name in ("starlette", "uvicorn")):
        raise InputError("The live page needs the `web` extra: pip install starlette uvicorn")
    import webbrowser

    from epiplan.api.checking import check
    from epiplan.problem import example_names
    from epiplan.results.season import Season
    from epiplan.web.server import Server

    if os.path.isdir(source) and (Season(source).weeks or source not in example_names()):
        if settings or not Season(source).weeks:
            raise InputError(
                f"{source}: give a folder that `epiplan update` wrote, without --set, or else a "
                "problem file."
            )
        server = Server(Season(source), port)
    else:
        check(problem := open_problem(source, settings))
        server = Server(problem, port)
    terminal.say(server.address)
    terminal.say("The page is open to this computer only. Press Ctrl-C to stop.")
    if opens_browser:  # Opening it may not return until the browser is closed.
        threading.Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
    warnings.filterwarnings("ignore", "The plan is unverified")  # The page says so.
    with contextlib.suppress(KeyboardInterrupt):
        server.run()
