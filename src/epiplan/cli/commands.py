"""The commands and their options."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import epiplan as ep
from epiplan.cli import terminal
from epiplan.cli.job import Command, open_problem, serve_page, update_weeks


def _examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  epiplan {line}" for line in lines)


app = typer.Typer(
    help="Find the cheapest plan that keeps an uncertain epidemic within limits, and verify it.",
    epilog=_examples("optimize covid-testing", "examples flatten-the-curve > mine.toml")
    + "\n\nExit status: 0 done, 2 bad input, 3 no acceptable plan, 130 interrupted.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Source = Annotated[str, Argument(metavar="PROBLEM", help="A problem file, or an example's name.")]
Output = Annotated[
    str | None,
    Option("-o", "--output", metavar="DIR", help="The result folder; NAME-result by default."),
]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Replace a parameter or a dotted key. Repeatable."),
]
Json = Annotated[bool, Option("--json", help="Print only the summary, as JSON.")]
NoReport = Annotated[bool, Option("--no-report", help="Do not write report.html.")]
Ahead = Annotated[
    float | None, Option(metavar="T", help="How far, in the units of [time]; 28 days by default.")
]
Workers = Annotated[
    int | None, Option(metavar="N", help="Local processes; one per core by default.")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
AsOf = Annotated[
    str | None, Option(metavar="DATE", help="Use only the data that were known by then.")
]
Quiet = Annotated[bool, Option("-q", "--quiet", help="Print no progress and no summary.")]


@app.callback(invoke_without_command=True)
def _start(
    context: typer.Context,
    version: Annotated[bool, Option("--version", help="Print the version.")] = False,
) -> None:
    if version or context.invoked_subcommand is None:
        terminal.say(f"epiplan {ep.__version__}" if version else context.get_help())
        raise typer.Exit


@app.command(
    epilog=_examples(
        "optimize covid-testing",
        "optimize covid-testing --set limit=0.007 -o loose",
        "optimize covid-testing --curve risk",
    )
)
def optimize(
    problem: Source,
    curve: Annotated[
        str | None,
        Option(
            metavar="risk|cap[:LIMIT]", help="Also the cost of a few stricter and looser limits."
        ),
    ] = None,
    output: Output = None,
    settings: Settings = None,
    as_json: Json = False,
    no_report: NoReport = False,
    quiet: Quiet = False,
) -> None:
    """Find the best plan, and verify it."""
    job = Command("optimize", problem, output, settings, as_json, not no_report, quiet)
    job.run(ep.optimize, curve=curve)


@app.command(epilog=_examples("simulate covid-testing", "simulate mine.toml --plan plan.csv"))
def simulate(
    problem: Source,
    plan: Annotated[
        str | None, Option(metavar="CSV", help="A table like plan.csv, or an option's name.")
    ] = None,
    output: Output = None,
    settings: Settings = None,
    as_json: Json = False,
    no_report: NoReport = False,
    quiet: Quiet = False,
) -> None:
    """Show what a plan, a policy, a feedback law or no action leads to."""
    job = Command("simulate", problem, output, settings, as_json, not no_report, quiet)
    job.run(ep.simulate, plan=plan)


@app.command(
    epilog=_examples(
        "compare endemic-programmes --cost cost --benefit qalys --price 1000,3000",
        "compare mine.toml --past",
    )
)
def compare(
    problem: Source,
    versus: Annotated[
        str | None, Option(metavar="OPTION", help="The reference; the first option by default.")
    ] = None,
    cost: Annotated[str | None, Option(metavar="OUTCOME", help="What is paid.")] = None,
    benefit: Annotated[str | None, Option(metavar="OUTCOME", help="What is gained.")] = None,
    price: Annotated[
        str | None, Option(metavar="A,B,C", help="What a unit of the benefit may be worth.")
    ] = None,
    past: Annotated[
        bool, Option("--past", help="Fit, then run the options along the fitted past.")
    ] = False,
    output: Output = None,
    settings: Settings = None,
    as_json: Json = False,
    no_report: NoReport = False,
    quiet: Quiet = False,
) -> None:
    """Run every option on the same epidemics, and compare their outcomes."""
    job = Command("compare", problem, output, settings, as_json, not no_report, quiet)
    job.run(ep.compare, versus=versus, cost=cost, benefit=benefit, price=price, past=past)


@app.command(epilog=_examples("fit outbreak.toml -o fit", "optimize fit/fitted.toml"))
def fit(
    problem: Source,
    as_of: AsOf = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    output: Output = None,
    settings: Settings = None,
    as_json: Json = False,
    no_report: NoReport = False,
    quiet: Quiet = False,
) -> None:
    """Estimate parameters from data."""
    job = Command("fit", problem, output, settings, as_json, not no_report, quiet)
    job.run(ep.fit, as_of=as_of, workers=workers, scheduler=scheduler)


@app.command(epilog=_examples("forecast outbreak.toml --ahead 14"))
def forecast(
    problem: Source,
    ahead: Ahead = None,
    as_of: AsOf = None,
    hub: Annotated[
        str | None, Option(metavar="TASKS.json", help="Also write a file for this forecast hub.")
    ] = None,
    model: Annotated[
        str | None, Option(metavar="TEAM-NAME", help="The name by which the hub knows you.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    output: Output = None,
    settings: Settings = None,
    as_json: Json = False,
    no_report: NoReport = False,
    quiet: Quiet = False,
) -> None:
    """Fit, then predict the next reports."""
    job = Command("forecast", problem, output, settings, as_json, not no_report, quiet)
    where = {"workers": workers, "scheduler": scheduler}
    job.run(ep.forecast, ahead=ahead, as_of=as_of, hub=hub, model=model, **where)


@app.command(epilog=_examples("update flu.toml -o season", "update flu.toml --did masks=0.2"))
def update(
    problem: Source,
    output: Annotated[
        str | None,
        Option("-o", "--output", metavar="DIR", help="The folder of weeks; NAME-weeks by default."),
    ] = None,
    as_of: AsOf = None,
    did: Annotated[
        list[str] | None,
        Option(metavar="CONTROL=LEVEL", help="What was in force since the last week. Repeatable."),
    ] = None,
    ahead: Ahead = None,
    horizon: Annotated[
        float | None,
        Option(metavar="T", help="How far to plan; to time.end, or 16 weeks if that is far off."),
    ] = None,
    workers: Workers = None,
    settings: Settings = None,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Forecast from this week's data, plan onward, and write a briefing."""
    from epiplan.problem import parse_setting

    options = {"as_of": as_of, "ahead": ahead, "horizon": horizon, "workers": workers}
    levels = dict(map(parse_setting, did or ()))
    update_weeks(problem, output, settings, as_json, quiet, did=levels, **options)


@app.command(epilog=_examples("backtest flu.toml", "backtest outbreak.toml --origins 30..58/7"))
def backtest(
    problem: Source,
    ahead: Ahead = None,
    origins: Annotated[
        list[str] | None,
        Option(metavar="A,B,C", help="Times or dates, or FIRST..LAST/STEP; else each vintage."),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    output: Output = None,
    settings: Settings = None,
    as_json: Json = False,
    no_report: NoReport = False,
    quiet: Quiet = False,
) -> None:
    """Forecast from past origins, and score against what came."""
    job = Command("backtest", problem, output, settings, as_json, not no_report, quiet)
    given = ",".join(origins) if origins else None
    job.run(ep.backtest, ahead=ahead, origins=given, workers=workers, scheduler=scheduler)


@app.command(
    epilog=_examples(
        "sweep covid-testing --vary risk=0.01,0.05,0.2",
        "sweep covid-testing --vary limit=0.005:0.008:7 --vary risk=0.01,0.05",
        "sweep mine.toml --scenarios regions.csv",
    )
)
def sweep(
    problem: Source,
    vary: Annotated[
        list[str] | None,
        Option(metavar="NAME=A,B,C", help="Values, or A:B:N for N from A to B. Repeat for a grid."),
    ] = None,
    scenarios: Annotated[
        str | None, Option(metavar="CSV", help="A table with a row for each scenario.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    checkpoint: Annotated[
        str | None, Option(metavar="DIR", help="Keep finished points here, for later sweeps too.")
    ] = None,
    output: Output = None,
    settings: Settings = None,
    as_json: Json = False,
    no_report: NoReport = False,
    quiet: Quiet = False,
) -> None:
    """Find a plan for each value or scenario. Run it again to resume."""
    from epiplan.outcomes.verdict import Status
    from epiplan.studies import discard_checkpoint, parse_vary

    values = parse_vary(vary or [])
    job = Command("sweep", problem, output, settings, as_json, not no_report, quiet, values)
    temporary = Path(f"{job.folder.resolve()}-checkpoint")
    result = job.run(
        ep.sweep,
        vary=values,
        scenarios=scenarios,
        workers=workers,
        scheduler=scheduler,
        checkpoint=checkpoint or temporary,
    )
    if not checkpoint and Status.FAILED not in (result._outcome.points or {}):
        discard_checkpoint(temporary)


@app.command(epilog=_examples("advise hospital-alerts-result reports.csv"))
def advise(
    result: Annotated[str, Argument(metavar="RESULT", help="The result folder of a policy.")],
    reports: Annotated[
        str, Argument(metavar="REPORTS.csv", help="`time` or `date`, and a column for each signal.")
    ],
    at: Annotated[
        str | None, Option(metavar="TIME", help="Today; by default, after the last report.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="A key of the table, such as label=start."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Give the level to hold now, and the report that would change it."""
    from epiplan.cli.summary import print_advice, print_json
    from epiplan.problem import parse_setting
    from epiplan.reporting.topics.rule import with_doubts

    found = ep.load_result(result)
    if not hasattr(found, "policy"):
        raise ep.InputError(
            f"{result} has no policy. Add [signals] and [policy] to the problem, and optimise it."
        )
    keys: dict[str, Any] = {}
    for name, value in map(parse_setting, settings or ()):
        *outer, last = name.split(".")
        table = keys
        for part in outer:
            if not isinstance(table := table.setdefault(part, {}), dict):
                raise ep.InputError(f"cannot set {name}: {part} is already set, and is no table.")
        table[last] = value
    if misplaced := keys.keys() & {"reports", "at", "self"}:
        raise ep.InputError(f"cannot set {misplaced.pop()}: it is no key of a table.")
    advice = found.policy.advise(reports, at and parse_setting(f"--at={at}")[1], **keys)
    advice = with_doubts(advice, found._outcome)
    print_json(advice) if as_json else print_advice(advice, found.problem)


@app.command(epilog=_examples("worth influenza"))
def worth(
    problem: Source,
    output: Output = None,
    settings: Settings = None,
    as_json: Json = False,
    no_report: NoReport = False,
    quiet: Quiet = False,
) -> None:
    """Find what it would save to know each uncertain input first."""
    Command("worth", problem, output, settings, as_json, not no_report, quiet).run(ep.worth)


@app.command(epilog=_examples("serve covid-testing", "serve mine.toml --port 8000 --no-browser"))
def serve(
    problem: Annotated[
        str, Argument(metavar="PROBLEM", help="A problem file, an example, or a folder of weeks.")
    ],
    port: Annotated[
        int,
        Option(metavar="N", min=0, max=65535, help="Any free one by default.", show_default=False),
    ] = 0,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the address.")] = False,
    settings: Settings = None,
) -> None:
    """Open a live page: move a limit, and the plan follows. Or browse a folder of weeks."""
    serve_page(problem, settings, port, opens_browser=not no_browser)


@app.command(epilog=_examples("check mine.toml", "check covid-testing --set solver.points=3"))
def check(problem: Source, settings: Settings = None, as_json: Json = False) -> None:
    """Validate; print the equations, R0 and the size of the job."""
    from epiplan.api.checking import check
    from epiplan.cli.summary import print_check, print_json

    (print_json if as_json else print_check)(check(open_problem(problem, settings)))


@app.command("import", epilog=_examples("import model.xml > mine.toml"))
def import_model(model: Annotated[str, Argument(metavar="MODEL.xml", help="SBML.")]) -> None:
    """Print an SBML model as a problem file."""
    from epiplan.sbml import import_sbml

    terminal.emit_file(import_sbml(model))


@app.command(epilog=_examples("examples", "examples flatten-the-curve > mine.toml"))
def examples(
    name: Annotated[str | None, Argument(metavar="[NAME]", help="The one to print.")] = None,
) -> None:
    """List the examples, or print one to start from."""
    import tomllib

    from epiplan.problem import example_names, example_text

    if name is not None:
        terminal.emit_file(example_text(name))
        return
    names = example_names(with_data=True)
    rows = [(n, tomllib.loads(example_text(n)).get("title", "")) for n in names]
    width = max(map(len, names))
    terminal.say("\n".join(f"{name:<{width}}  {title}" for name, title in rows))


@app.command(epilog=_examples("schema > epiplan.schema.json"))
def schema() -> None:
    """Print the problem file's JSON Schema, for an editor."""
    import json

    from epiplan.problem.json_schema import json_schema

    terminal.emit_file(json.dumps(json_schema(), indent=2) + "\n")
