"""This module declares the commands and their options. Each imports what it needs when it runs."""

from __future__ import annotations

import functools
import json
import tomllib
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click
from click import argument, option

import epiplan as ep
from epiplan.cli import terminal
from epiplan.cli.job import Job, open_problem, serve_page

_PROBLEM = "PROBLEM is a problem file, or an example's name."


def _examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  epiplan {line}" for line in lines)


class _Commands(click.Group):
    """This group lists its commands in the order of this file, and gives Ctrl-C its own status."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            raise SystemExit(terminal.INTERRUPTED) from None


@click.group(
    cls=_Commands,
    invoke_without_command=True,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog=_examples("optimize covid-testing", "examples flatten-the-curve > mine.toml")
    + "\n\nExit status: 0 done, 2 bad input, 3 no acceptable plan, 130 interrupted.",
)
@click.version_option(ep.__version__, message="epiplan %(version)s", help="Print the version.")
@click.pass_context
def app(context: click.Context) -> None:
    """Find the cheapest plan that keeps an uncertain epidemic within limits, and verify it."""
    if context.invoked_subcommand is None:
        terminal.say(context.get_help())


_flag = functools.partial(option, is_flag=True)
_repeated = functools.partial(option, multiple=True)
_settings = _repeated(
    "--set",
    "settings",
    metavar="NAME=VALUE",
    help="Replace a parameter or a dotted key. Repeatable.",
)
_json = _flag("--json", "as_json", help="Print only the summary, as JSON.")
_ahead = option(
    "--ahead", type=float, metavar="T", help="How far, in the units of [time]; 28 days by default."
)
_as_of = option("--as-of", metavar="DATE", help="Use only the data that were known by then.")
_workers = option(
    "--workers", type=int, metavar="N", help="Local processes; one per core by default."
)
_scheduler = option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")


def _job(function: Callable[..., Any], is_weekly: bool = False) -> Callable[..., None]:
    """Give a command the options of all those that write a folder. It gets them as one `Job`."""

    @functools.wraps(function)
    def command(**given: Any) -> None:
        shared = {x.name: given.pop(x.name) for x in fields(Job) if x.name in given}
        function(Job(function.__name__, **shared), **given)

    command.__doc__ = f"{function.__doc__}\n\n{_PROBLEM}"
    _flag("-q", "--quiet", help="Print no progress and no summary.")(command)
    folder = "The folder of weeks; NAME-weeks by default."
    if not is_weekly:
        folder = "The result folder; NAME-result by default."
        _flag("--no-report", help="Do not write report.html.")(command)
    output = option("-o", "--output", metavar="DIR", help=folder)
    return argument("problem")(output(_settings(_json(command))))


@app.command(
    epilog=_examples(
        "optimize covid-testing",
        "optimize covid-testing --set limit=0.007 -o loose",
        "optimize covid-testing --curve risk",
    )
)
@option(
    "--curve", metavar="risk|cap[:LIMIT]", help="Also the cost of a few stricter and looser limits."
)
@_job
def optimize(job: Job, **options: Any) -> None:
    """Find the best plan, and verify it."""
    job.run(ep.optimize, **options)


@app.command(epilog=_examples("simulate covid-testing", "simulate mine.toml --plan plan.csv"))
@option("--plan", metavar="CSV", help="A table like plan.csv, or an option's name.")
@_job
def simulate(job: Job, **options: Any) -> None:
    """Show what a plan, a rule, a feedback law or no action leads to."""
    job.run(ep.simulate, **options)


@app.command(
    epilog=_examples(
        "compare endemic-programmes --cost cost --benefit qalys --price 1000,3000",
        "compare mine.toml --past",
    )
)
@option("--versus", metavar="OPTION", help="The reference; the first option by default.")
@option("--cost", metavar="OUTCOME", help="What is paid.")
@option("--benefit", metavar="OUTCOME", help="What is gained.")
@option("--price", metavar="A,B,C", help="What a unit of the benefit may be worth.")
@_flag("--past", help="Fit, then run the options along the fitted past.")
@_job
def compare(job: Job, **options: Any) -> None:
    """Compare the outcomes of every option, on the same epidemics."""
    job.run(ep.compare, **options)


@app.command(epilog=_examples("fit outbreak.toml -o fit", "optimize fit/fitted.toml"))
@_as_of
@_workers
@_scheduler
@_job
def fit(job: Job, **options: Any) -> None:
    """Estimate parameters from data."""
    job.run(ep.fit, **options)


@app.command(
    epilog=_examples("forecast outbreak.toml --ahead 14", "forecast flu.toml --start last-week")
)
@_ahead
@_as_of
@option(
    "--start", metavar="DIR", help="An earlier forecast's folder, from which the filters go on."
)
@option("--hub", metavar="TASKS.json", help="Also write a file for this forecast hub.")
@option("--model", metavar="TEAM-NAME", help="The name by which the hub knows you.")
@_workers
@_scheduler
@_job
def forecast(job: Job, **options: Any) -> None:
    """Fit, then predict the next reports."""
    job.run(ep.forecast, **options)


@app.command(epilog=_examples("update flu.toml -o season", "update flu.toml --did masks=0.2"))
@_as_of
@_repeated(
    "--did", metavar="CONTROL=LEVEL", help="What was in force since the last week. Repeatable."
)
@_ahead
@option(
    "--horizon",
    type=float,
    metavar="T",
    help="How far to plan; to time.end, or 16 weeks if that is far off.",
)
@_workers
@functools.partial(_job, is_weekly=True)
def update(job: Job, did: tuple[str, ...], **options: Any) -> None:
    """Forecast from this week's data, plan, and write a briefing."""
    from epiplan.problem import parse_setting

    job.add_week(did=dict(map(parse_setting, did)), **options)


@app.command(epilog=_examples("backtest flu.toml", "backtest outbreak.toml --origins 30..58/7"))
@_ahead
@_repeated(
    "--origins", metavar="A,B,C", help="Times or dates, or FIRST..LAST/STEP; else each vintage."
)
@_workers
@_scheduler
@_job
def backtest(job: Job, origins: tuple[str, ...], **options: Any) -> None:
    """Forecast from past origins, and score against what came."""
    job.run(ep.backtest, origins=",".join(origins) if origins else None, **options)


@app.command(
    epilog=_examples(
        "sweep covid-testing --vary risk=0.01,0.05,0.2",
        "sweep covid-testing --vary limit=0.005:0.008:7 --vary risk=0.01,0.05",
        "sweep mine.toml --scenarios regions.csv",
    )
)
@_repeated(
    "--vary", metavar="NAME=A,B,C", help="Values, or A:B:N for N from A to B. Repeat for a grid."
)
@option("--scenarios", metavar="CSV", help="A table with a row for each scenario.")
@_workers
@_scheduler
@option("--checkpoint", metavar="DIR", help="Keep finished points here, for later sweeps too.")
@_job
def sweep(job: Job, vary: tuple[str, ...], checkpoint: str | None, **options: Any) -> None:
    """Find a plan for each value or scenario. Run it again to resume."""
    from epiplan.outcomes.verdict import Status
    from epiplan.studies.design import parse_vary
    from epiplan.studies.sweep import discard_checkpoint

    values, temporary = parse_vary(vary), Path(f"{job.folder.resolve()}-checkpoint")
    result = job.run(ep.sweep, vary=values, checkpoint=checkpoint or temporary, **options)
    if not checkpoint and Status.FAILED not in (result._outcome.points or {}):
        discard_checkpoint(temporary)


@app.command(epilog=_examples("advise hospital-alerts-result reports.csv"))
@argument("result")
@argument("reports", metavar="REPORTS.csv")
@option("--at", metavar="TIME", help="Today; by default, after the last report.")
@_repeated(
    "--set", "settings", metavar="KEY=VALUE", help="A key of the table, such as label=start."
)
@_json
def advise(result: str, reports: str, at: str | None, settings: list[str], as_json: bool) -> None:
    """Give the level to hold now, and the report that would change it.

    RESULT is the result folder of a policy. REPORTS.csv has `time` or `date`, and a column for
    each signal.
    """
    from epiplan.cli.summary import print_advice
    from epiplan.problem import parse_setting

    found = ep.load_result(result)
    if not hasattr(found, "policy"):
        raise ep.InputError(
            f"{result} has no policy. Add [signals] and [policy] to the problem, and optimise it."
        )
    keys: dict[str, Any] = {}
    for name, value in map(parse_setting, settings):
        *outer, last = name.split(".")
        table = keys
        for part in outer:
            if not isinstance(table := table.setdefault(part, {}), dict):
                raise ep.InputError(f"cannot set {name}: {part} is already set, and is no table.")
        table[last] = value
    if misplaced := keys.keys() & {"reports", "at", "self"}:
        raise ep.InputError(f"cannot set {misplaced.pop()}: it is no key of a table.")
    advice = found.policy.advise(reports, at and parse_setting(f"--at={at}")[1], **keys)
    print_advice(advice, found, as_json)


@app.command(epilog=_examples("worth influenza"))
@_job
def worth(job: Job) -> None:
    """Find what it would save to know each uncertain input first."""
    job.run(ep.worth)


@app.command(epilog=_examples("serve covid-testing", "serve mine.toml --port 8000 --no-browser"))
@argument("problem")
@option("--port", type=click.IntRange(0, 65535), metavar="N", help="Any free one by default.")
@_flag("--no-browser", help="Only print the address.")
@_settings
def serve(problem: str, port: int | None, no_browser: bool, settings: list[str]) -> None:
    """Open a live page: move a limit, and the plan follows. Or browse a folder of weeks.

    PROBLEM is a problem file, an example's name, or a folder of weeks.
    """
    serve_page(problem, settings, port or 0, opens_browser=not no_browser)


@app.command(epilog=_examples("check mine.toml", "check covid-testing --set solver.points=3"))
@argument("problem")
@_settings
@_json
def check(problem: str, settings: list[str], as_json: bool) -> None:
    """Validate; print the equations, R0 and the size of the job.

    PROBLEM is a problem file, or an example's name.
    """
    from epiplan.api.checking import check
    from epiplan.cli.summary import print_check, print_json

    (print_json if as_json else print_check)(check(open_problem(problem, settings)))


@app.command("import", epilog=_examples("import model.xml > mine.toml"))
@argument("model", metavar="MODEL.xml")
def import_model(model: str) -> None:
    """Print an SBML model as a problem file."""
    terminal.emit_file(ep.sbml.import_sbml(model))


@app.command(epilog=_examples("examples", "examples flatten-the-curve > mine.toml"))
@argument("name", required=False)
def examples(name: str | None) -> None:
    """List the examples, or print one to start from."""
    from epiplan.outcomes.formatting import aligned
    from epiplan.problem import example_names, example_text

    if name is not None:
        terminal.emit_file(example_text(name))
        return
    names = example_names(with_data=True)
    rows = [(x, tomllib.loads(example_text(x)).get("title", "")) for x in names]
    terminal.say("\n".join(aligned(rows)))


@app.command(epilog=_examples("schema > epiplan.schema.json"))
def schema() -> None:
    """Print the problem file's JSON Schema, for an editor."""
    from epiplan.problem.json_schema import json_schema

    terminal.emit_file(json.dumps(json_schema(), indent=2) + "\n")
