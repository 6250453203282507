"""What every long command does: open the problem, check the destination, work, save, print."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import sys
import threading
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epiplan.cli import terminal
from epiplan.cli.interrupt import prompt_interrupt
from epiplan.errors import InputError, Interrupted, NoPlanError

if TYPE_CHECKING:
    from epiplan.problem import Problem
    from epiplan.results import Result

_FINISHING = "Verifying the best plan so far. Press Ctrl-C again to quit without it."


def open_problem(
    source: str, settings: list[str] | None, varied: Mapping[str, list[Any]] | None = None
) -> Problem:
    """Open a file or else the example of that name, and apply each `--set`.

    A problem that does not open as it stands is opened with the first of each `varied` value.
    """
    from epiplan.problem import example, example_names, load, parse_setting
    from epiplan.spelling import suggestion

    changes = dict(map(parse_setting, settings or []))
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


class Command:
    """A command that writes a result. It opens its problem and checks its folder at once."""

    def __init__(
        self,
        command: str,
        source: str,
        output: str | None,
        settings: list[str] | None,
        as_json: bool,
        report: bool,
        quiet: bool,
        varied: Mapping[str, list[Any]] | None = None,
    ) -> None:
        from epiplan.results.folder import check_destination

        self.command = command
        self.as_json, self.report, self.quiet = as_json, report, quiet
        self.problem = open_problem(source, settings, varied)
        name = Path(source).stem
        self.folder = Path(os.path.expanduser(output or f"{name}-result"))
        earlier = check_destination(self.folder)
        # Unless asked to, a simulation does not replace the plan that it tries out.
        if not output and earlier and earlier.get("command", command) != command:
            self.folder = Path(f"{name}-{command}-result")
            check_destination(self.folder)

    def run(self, verb: Callable[..., Result], **options: Any) -> Result:
        """Do the work, save and print its result, and exit unless its status is good."""
        from epiplan.cli.summary import print_json, print_result

        farewell = "Interrupted."
        if "checkpoint" in options:
            farewell += " Finished points are kept: the same command resumes."
        first = _FINISHING if self.command == "optimize" else ""
        interrupted = False
        try:
            with terminal.notices(), terminal.progress(self.quiet) as progress:
                # The summary has the warnings.
                with prompt_interrupt(farewell, first), warnings.catch_warnings(action="ignore"):
                    try:
                        result = verb(self.problem, progress=progress, **options)
                    except (NoPlanError, Interrupted) as error:
                        result, interrupted = error.result, isinstance(error, Interrupted)
                progress("Writing the result")
                folder = self._save(result)
        except KeyboardInterrupt:
            terminal.note(farewell)
            raise SystemExit(terminal.INTERRUPTED) from None
        if self.as_json:
            print_json(result.summary)
        elif not self.quiet:
            print_result(result, folder)
        if interrupted:
            terminal.note(f"Interrupted. The best plan so far is in {folder}.")
            raise SystemExit(terminal.INTERRUPTED)
        _exit_unless_good(result, is_told=not (self.as_json or self.quiet))
        return result

    def _save(self, result: Result) -> Path:
        try:
            return result.save(self.folder, report=self.report)
        except Exception as error:
            if self.report and not isinstance(error, InputError):
                # A fault in drawing must not cost the numbers.
                folder = result.save(self.folder, report=False)
                terminal.note(f"The result is in {folder}, without its report.")
            raise


def _exit_unless_good(result: Result, *, is_told: bool) -> None:
    from epiplan.outcomes.verdict import GOOD_STATUSES

    if result.status not in GOOD_STATUSES:
        if not is_told:
            terminal.note(f"{result.status}: {result._outcome.message or ''}", "red")
        raise SystemExit(terminal.NO_PLAN)


def update_weeks(
    source: str,
    output: str | None,
    settings: list[str] | None,
    as_json: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Add a week to a folder of weeks, print it, and exit unless its status is good."""
    from epiplan.api.updating import update
    from epiplan.cli.summary import print_json, print_week
    from epiplan.results.season import Season

    season = Season(output or f"{Path(source).stem}-weeks")
    try:
        problem = open_problem(source, settings)
    except InputError as error:  # as when this week's table cannot be read
        if season.weeks:
            with season.locked():
                season.mark_stale(None, str(error))
        raise
    with (
        terminal.progress(quiet) as progress,
        prompt_interrupt("Interrupted.", ""),
        warnings.catch_warnings(action="ignore"),  # the summary has them
    ):
        result = update(problem, season.folder, progress=progress, **options)
    if as_json:
        print_json(result.summary)
    elif not quiet:
        print_week(result, season)
    _exit_unless_good(result, is_told=not (as_json or quiet))


def serve_page(source: str, settings: list[str] | None, port: int, *, opens_browser: bool) -> None:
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
    sys.stdout.flush()
    if opens_browser:  # which may not return until the browser is closed
        threading.Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
    warnings.filterwarnings("ignore", "The plan is unverified")  # the page says so
    with contextlib.suppress(KeyboardInterrupt):
        server.run()
