"""The opening of the report: what is wrong, if anything, and then the answer in sentences."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.constraints import Risk, worst_verdict
from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.plans import Alternative
from epiplan.outcomes.verdict import GOOD_STATUSES, Status, Verdict
from epiplan.reporting.choices import decision_phrases, worth_phrases
from epiplan.reporting.figures import Run, families, point_labels
from epiplan.reporting.forecasts import forecast_sentences
from epiplan.reporting.outbreak import outbreak_sentences
from epiplan.reporting.plan_wording import plan_in_words
from epiplan.reporting.policy_wording import cost_spread, rule_in_words, worse_reports
from epiplan.reporting.report.blocks import few
from epiplan.reporting.report.limits import after_the_end, chance, limit_sentences
from epiplan.reporting.wording import calming, estimate, on, tracked_sentences

_HEADLINES = {
    Status.INFEASIBLE: "No plan keeps the limits.",
    Status.UNVERIFIED: "This result could not be verified. Do not rely on it as it stands.",
}
_UNFINISHED = {
    Verdict.KEPT: "Its plan keeps the limits, but may not be the best.",
    Verdict.NOT_CONFIRMED: "Its plan is not confirmed to keep the limits. Do not rely on it.",
    Verdict.BROKEN: "Its plan breaks a limit. Do not rely on it.",
}
ALTERNATIVES = {
    "no action": "Doing nothing",
    "best constant": "The best constant plan",
    "mean parameters": "The plan made for average parameters",
    "fixed plan": "The best fixed plan",
    "perfect information": "Knowing each epidemic beforehand",
}
_MOST_SENTENCES, MOST_STEPS = 6, 14  # under a heading; and of a plan


def alerts(run: Run) -> list[tuple[str, str]]:
    """A headline and its detail for each thing that the reader must not miss."""
    outcome, found = run.outcome, []
    status = outcome.status
    if status is Status.NOT_CONVERGED:
        standing = "Its result may not be the best."
        if outcome.constraints:
            standing = _UNFINISHED[worst_verdict(outcome.constraints)]
        elif outcome.command not in ("optimize", "worth"):
            standing = "Do not rely on this result."
        found.append((f"The search did not finish. {standing}", outcome.message or ""))
    elif status not in GOOD_STATUSES:
        found.append((_HEADLINES.get(status, f"Status: {status}."), outcome.message or ""))
    if outcome.sampler and not outcome.sampler.converged:
        found.append(("The sampler did not converge. Do not rely on the intervals.", ""))
    broken = [name for name, report in outcome.constraints.items() if report.verdict == "broken"]
    if broken and status is not Status.INFEASIBLE:
        names = list(families(broken)) if len(broken) > 3 else broken
        headline = "A limit does not hold" if len(names) == 1 else "Limits do not hold"
        found.append((f"{headline}: {_quoted(names)}.", ""))
    if "sweep" in run.tables:
        statuses = run.tables["sweep"]["status"]
        if failed := int((~statuses.isin(GOOD_STATUSES)).sum()):
            verb = "has" if failed == 1 else "have"
            found.append((f"{failed} of {len(statuses)} points {verb} no acceptable plan.", ""))
    return found


def _quoted(names: list[str]) -> str:
    return listed([f"“{name}”" for name in names], most=3)


def answer(run: Run) -> dict[str, list[str]]:
    """Sentences under headings."""
    outcome = run.outcome
    if outcome.command == "sweep":
        parts = _sweep(run)
    elif outcome.command in ("fit", "forecast"):
        parts = {"What to expect": forecast_sentences(run.record)} | _fit(run)
    elif outcome.command == "backtest":
        parts = {"How the forecasts did": forecast_sentences(run.record)}
    else:
        headings = {Status.OPTIMAL: "What to do", Status.INFEASIBLE: "The closest plan"}
        heading = headings.get(outcome.status, "The plan found")
        if outcome.command == "simulate":
            heading = "The response" if outcome.feedback else "The plan followed"
        steps = few([f"{phrase}." for phrase in decision_phrases(run.record)], _MOST_SENTENCES)
        steps += few(plan_sentences(run), _MOST_SENTENCES if outcome.policy else MOST_STEPS)
        parts = {
            "What knowing first would gain": few(
                [f"{x}." for x in worth_phrases(run.record)], _MOST_SENTENCES
            ),
            heading.replace("plan", run.subject): steps + calming(run.record),
            "The search": [outcome.search.message] if outcome.search else [],
            "The outbreak": outbreak_sentences(outcome.outbreak)[:2],
            "What happens": _outcomes(run)
            if not outcome.constraints or outcome.command == "simulate"
            else [],
            "What it achieves" if run.maximises else "What it costs": _cost(run),
            "The limits": few(limit_sentences(run), _MOST_SENTENCES),
            "If the reports are worse": worse_reports(run.record),
            "After the end": after_the_end(run),
            "The alternatives": [
                _alternative(run, *item) for item in (outcome.alternatives or {}).items()
            ],
        }
    return {heading: sentences for heading, sentences in parts.items() if sentences}


def plan_sentences(run: Run) -> list[str]:
    return (rule_in_words if run.outcome.policy else plan_in_words)(run.record)


def _cost(run: Run) -> list[str]:
    objective, value = run.problem.objective, run.outcome.objective
    if objective is None or value is None:
        return []
    return [
        f"{number(value, 4)}, measured as {objective.expression.text}.",
        *cost_spread(run.record),
    ]


def _alternative(run: Run, name: str, other: Alternative) -> str:
    own, value = run.outcome.objective, other.objective
    verb = "achieves" if run.maximises else "costs"
    text = f"{ALTERNATIVES.get(name, name)} {verb} {number(value, 4)}"
    reports = other.constraints
    verdict = other.verdict
    broken = {limit: report for limit, report in reports.items() if report.verdict is verdict}
    gains = own is not None and value is not None and (own > value) == run.maximises
    if verdict is not Verdict.KEPT:
        fails = "breaks" if verdict is Verdict.BROKEN else "is not confirmed to keep"
        text += f"{' and' if gains else ', but'} {fails} {_quoted(list(families(broken)))}"
        risks = [report for report in broken.values() if isinstance(report, Risk)]
        if len(risks) == len(broken):
            worst = max(risks, key=lambda report: report.risk)
            up_to = "up to " * (len(broken) > 1)
            text += f", with a risk of {up_to}{chance(worst.risk, worst.samples)}"
    elif reports:
        text += " and keeps the limits"
    if not value or own is None:
        return f"{text}."
    change = (own - value) / abs(value)
    if abs(change) < 5e-4:
        return f"{text}. This {run.subject} {verb} the same."
    if change > 2 and value > 0:
        return f"{text}. This {run.subject} {verb} {number(own / value, 2)} times as much."
    size = percent(abs(change), 3 if abs(change) > 0.99 else 2)
    return f"{text}. This {run.subject} {verb} {size} {'more' if change > 0 else 'less'}."


def _outcomes(run: Run) -> list[str]:
    """The outputs that peak on the way, or else where the first ones end."""
    span, peaks, ends = run.problem.time, [], []
    for name in run.focus:
        series = run.series[name]
        if not np.isfinite(series["q50"]).all():
            continue
        top = int(series["q50"].argmax())
        if series["q50"][top] > max(series["q50"][[0, -1]]) + 0.02 * abs(series["q50"][top]):
            subject = (
                name if series["q025"][top] == series["q975"][top] else f"The median of {name}"
            )
            moment = on(span, series["time"][top])
            peaks.append(f"{subject} is highest {moment}, at {spread(series, top)}.")
        else:
            ends.append(f"{name} ends at {spread(series, run.end_row(series))}.")
    return peaks[:3] or ends[:3]


def spread(series: Mapping[str, np.ndarray], row: int, words: str = "95% range ") -> str:
    middle, low, high = (number(float(series[key][row])) for key in ("q50", "q025", "q975"))
    return middle if low == high else f"{middle} ({words}{low} to {high})"


def _fit(run: Run) -> dict[str, list[str]]:
    outcome = run.outcome
    found = {**(outcome.combinations or {}), **(outcome.estimates or {})}
    estimates = few([f"{name} is {estimate(entry)}." for name, entry in found.items()], 8)
    if penalty := outcome.penalty:
        estimates.append(
            f"The penalty on {listed(penalty.controls)} was fitted in {penalty.windows} "
            f"sliding windows. In the last it is {number(penalty.last)}."
        )
    matches = []
    for name, part in run.parts("predictive", "series").items():
        seen = np.isfinite(part["observed"]) & np.isfinite(part["q025"])
        inside = (part["q025"] <= part["observed"]) & (part["observed"] <= part["q975"])
        if seen.any():
            matches.append(
                f"{name}: {inside.sum():,} of {seen.sum():,} observations lie within the band "
                "that should hold about 95% of them."
            )
    return {
        "What the data say": [*few(tracked_sentences(outcome.tracking), 8), *estimates],
        "How well it fits": few(matches, _MOST_SENTENCES),
        "To plan from it": [outcome.fitted.message] if outcome.fitted else [],
    }


def _sweep(run: Run) -> dict[str, list[str]]:
    table, labels = run.tables["sweep"], np.array(point_labels(run), object)
    statuses, costs = table["status"].to_numpy(object), table["objective"].to_numpy(float)
    counts = listed([f"{n} {status}" for status, n in Counter(statuses).most_common()])
    solved = np.flatnonzero(np.isin(statuses, GOOD_STATUSES) & np.isfinite(costs))
    ranked, extremes = solved[np.argsort(costs[solved])], []
    if ranked.size:
        low, high = (f"{number(costs[k], 4)}, with {labels[k]}" for k in ranked[[0, -1]])
        extremes = [f"From {low}, to {high}." if ranked.size > 1 else f"{low}."]
        if run.problem.objective:
            extremes[0] += f" It is measured as {run.problem.objective.expression.text}."
    points = "point" if len(table) == 1 else "points"
    failed = [
        f"With {label}, the status is {status}."
        for label, status in zip(labels, statuses, strict=True)
        if status not in GOOD_STATUSES
    ]
    return {
        "What was varied": [f"{listed(run.varied)}, giving {len(table):,} {points}: {counts}."],
        "What it achieves" if run.maximises else "What it costs": extremes,
        "Without a plan": few(failed, 4),
    }
