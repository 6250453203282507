"""A result, or a checked problem, in a screenful."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epiplan.cli.terminal import columns, field, say

if TYPE_CHECKING:
    from epiplan.results import Result

_MOST_LINES, _MOST_POINTS = 12, 30


def print_json(summary: Mapping[str, Any]) -> None:
    say(json.dumps(summary, indent=2))


def print_result(result: Result, folder: Path) -> None:
    from epiplan.outcomes.record import GOOD_STATUSES
    from epiplan.reporting.wording import calming, plan_phrases

    summary, problem, tables = result.summary, result.problem, result.tables
    good = result.status in GOOD_STATUSES
    if problem.title:
        say(problem.title, "bold")
    seconds = sum(summary.get("seconds", {}).values())
    field("Status", [f"{result.status} ({seconds:.1f} s)"], "green" if good else "red")
    field("Why", [summary["message"]] if summary.get("message") else [])
    if result.objective is not None:
        maximised = problem.objective is not None and problem.objective.maximize
        field("Objective" if maximised else "Cost", [_number(result.objective, 5)])
    field("R0", _reproduction(summary))
    if "plan" in tables:
        phrases = [f"{name}: {phrase}" for name, phrase in plan_phrases(result).items()]
        field("Closest plan" if result.status == "infeasible" else "Plan", _few(phrases))
    field("Calming", calming(result))
    field("Feedback", [law["law"] for law in summary.get("feedback", {}).values()])
    limits = sorted(summary["constraints"].items(), key=lambda item: bool(item[1].get("holds")))
    field("Limits", _few([line for name, x in limits for line in _limit(name, x, result)]))
    field("Alternatives", _alternatives(summary.get("alternatives", {}), result.objective))
    estimates = [(name, _estimate(x)) for name, x in summary.get("estimates", {}).items()]
    field("Estimates", _few(columns(estimates), _MOST_POINTS))
    fixed = [(text, _estimate(x)) for text, x in summary.get("combinations", {}).items()]
    field("Combinations", _few(columns(fixed)))
    if sampler := summary.get("sampler"):
        effective, rhat = _number(round(sampler["ess"] or 0)), _number(sampler["rhat"])
        field("Posterior", [f"{sampler['draws']} draws, {effective} effective; R-hat {rhat}"])
    field("Next", [summary["fitted"]["message"]] if "fitted" in summary else [])
    if penalty := summary.get("penalty"):
        field(
            "Penalty", [f"fitted in {penalty['windows']} windows, last {_number(penalty['last'])}"]
        )
    if "sweep" in tables:
        field("Points", [", ".join(f"{n} {status}" for status, n in summary["points"].items())])
        table = tables["sweep"].drop(columns="message")
        rows = [list(table.columns), *(list(map(_cell, row)) for row in table.to_numpy(object))]
        for line in _few(columns(rows), _MOST_POINTS + 1, "sweep.csv"):
            say(f"  {line}")
    field("Warnings", _few(result.warnings), "yellow")
    main = ("report.html", "plan.csv", "sweep.csv", "fitted.toml", "summary.json")
    field("Files", [f"{folder}: " + ", ".join(name for name in main if (folder / name).exists())])


def print_check(report: Mapping[str, Any]) -> None:
    size = report["size"]
    if report["title"]:
        say(report["title"], "bold")
    field("Equations", report["equations"])
    field("Objective", [report["objective"]] if report["objective"] else [])
    field("Limits", _few([f"{name}: {text}" for name, text in report["constraints"].items()]))
    taken = [f"taken in {report['R0']['at']}"] if report["R0"] else []
    field("R0", _reproduction(report) + taken)
    lines = [f"{size['states']:,} states at {size['grid_times']:,} grid times"]
    if size["uncertain_inputs"]:
        lines += [
            f"{size['uncertain_inputs']} uncertain inputs: {size['nodes']:,} nodes to begin with "
            f"({size['rule']}), {size['samples']:,} samples to verify"
        ]
    if "method" in size:
        lines += [
            f"{size['control_values']:,} control values, {size['constraint_rows']:,} constraint "
            f"rows; about {max(size['memory_bytes'] / 1e6, 1):,.0f} MB of working memory "
            f"({size['method']})"
        ]
    field("Size", lines)
    field("Warnings", report["warnings"], "yellow")
    field("Valid for", [", ".join(report["commands"])], "green")


def _reproduction(summary: Mapping[str, Any]) -> list[str]:
    if not (basic := summary.get("R0")):
        return [f"not defined: {summary['R0_undefined']}"] if "R0_undefined" in summary else []
    ends = " to ".join(_number(end, 3) for end in basic.get("range", []))
    return [_estimate(basic) + (f"; from {ends} over time" if ends else "")]


def _limit(name: str, report: Mapping[str, Any], result: Result) -> Iterator[str]:
    from epiplan.reporting.wording import percent, verdict

    when = result.problem.time.label(report["worst_time"])
    opening = f"{name} {verdict(report)}: {report['require']}"
    if "risk" not in report:
        value, bound = _number(report["value"]), _number(report["bound"])
        yield f"{opening} ({value} against {bound} at time {when})"
        return
    low, high = map(percent, report["risk_interval"])
    yield opening
    yield (
        f"  risk {percent(report['risk'])} at worst (time {when}; 95% interval {low} to {high}), "
        f"{percent(report['allowed_risk'])} allowed; risk ever {percent(report['risk_ever'])}"
    )


def _alternatives(alternatives: Mapping[str, Any], objective: float | None) -> list[str]:
    from epiplan.outcomes.verdict import Verdict
    from epiplan.reporting.wording import percent

    rows = []
    for name, other in alternatives.items():
        change = ""
        if objective and other["objective"] is not None:
            share = (other["objective"] - objective) / abs(objective)
            change = f"{percent(-share)} less" if -1 < share < -0.999 else f"{share:+.1%}"
        reports = other["constraints"]
        worst = Verdict.of_all(reports.values())
        names = ", ".join(_few([x for x in reports if Verdict.of(reports[x]) is worst], 3, ""))
        verdict = {
            Verdict.KEPT: "keeps the limits" if reports else "",
            Verdict.NOT_CONFIRMED: f"is not confirmed to keep {names}",
            Verdict.BROKEN: f"breaks {names}",
        }[worst]
        if risks := [report["risk"] for report in reports.values() if "risk" in report]:
            verdict += f" ({'highest ' if len(risks) > 1 else ''}risk {percent(max(risks))})"
        rows.append((name, _number(other["objective"], 5), change, verdict))
    return columns(rows)


def _estimate(entry: Mapping[str, Any]) -> str:
    low, high = entry.get("interval") or (None, None)
    interval = f" (95% interval {_number(low)} to {_number(high)})" if low != high else ""
    return _number(entry["value"]) + interval


def _few(lines: Sequence[str], most: int = _MOST_LINES, home: str = "the result") -> list[str]:
    if len(lines) <= most + 1:
        return list(lines)
    return [*lines[:most], f"and {len(lines) - most} more" + (f" in {home}" if home else "")]


def _cell(value: Any) -> str:
    if value is None or value != value:
        return "-"
    return _number(value, 5) if isinstance(value, float) else str(value)


def _number(value: Any, digits: int = 4) -> str:
    if not isinstance(value, int | float):
        return "undefined" if value is None else str(value)
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"
