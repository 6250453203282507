"""This topic gives the answer in brief, says how far to trust it, and explains a failure."""

from __future__ import annotations

import math
from collections.abc import Iterator

from epiplan.expressions import listed
from epiplan.outcomes.constraints import ChanceResult, worst_verdict
from epiplan.outcomes.formatting import apart, number, percent
from epiplan.outcomes.verdict import GOOD_STATUSES, Status, Verdict
from epiplan.outcomes.words import OBJECTIVE
from epiplan.reporting.blocks import Alert, Bullets, Note, Section, Topic, table
from epiplan.reporting.run import Run
from epiplan.reporting.topics.cost import compared_with, nearest_rival, verb_of
from epiplan.reporting.topics.limits import TONES, fixed_cap, limit_names, sides
from epiplan.reporting.topics.scenarios import stress_sentence

_UNFINISHED = {
    Verdict.KEPT: "Its plan keeps the limits, but may not be the best.",
    Verdict.NOT_CONFIRMED: "Its plan is not confirmed to keep the limits. Do not rely on it.",
    Verdict.BROKEN: "Its plan breaks a limit. Do not rely on it.",
}
_BADGES = {
    Status.INFEASIBLE: ("No plan found", "bad"),
    Status.UNVERIFIED: ("Unverified", "doubtful"),
    Status.NOT_CONVERGED: ("Search unfinished", "doubtful"),
}


def _say(run: Run) -> Iterator[Alert]:
    outcome, why = run.outcome, run.outcome.message or ""
    if outcome.status is Status.NOT_CONVERGED:
        standing = "Its result may not be the best."
        if outcome.command not in ("optimize", "worth"):
            standing = "Do not rely on this result."
        elif outcome.constraints:
            standing = _UNFINISHED[worst_verdict(outcome.constraints)]
        yield Alert(f"The search did not finish. {standing}", why)
    elif outcome.status is Status.INFEASIBLE:
        yield Alert(f"No {run.subject} was found that keeps the limits.", why)
    elif outcome.status not in GOOD_STATUSES:
        yield Alert("This result could not be verified. Do not rely on it as it stands.", why)


def badge(run: Run, name: str) -> tuple[str, str]:
    """Return a few words on a plan's standing, and their tone. `name` says whose plan it is."""
    outcome, verdict = run.outcome, worst_verdict(run.outcome.constraints)
    if outcome.status in _BADGES:
        return _BADGES[outcome.status]
    if verdict is not Verdict.KEPT:
        fails = "breaks" if verdict is Verdict.BROKEN else "too close to call on"
        return f"{name}: {fails} {limit_names(run, outcome.constraints, verdict)}", TONES[verdict]
    if outcome.status is Status.OPTIMAL:
        return f"Best {run.subject}, verified", "good"
    return f"{name}: keeps the limits" if outcome.constraints else name, "good"


def headline(run: Run, subject: str = "", rival: tuple[str, float] | None = None) -> str:
    """Return the answer and its worst stress, or an empty text if the result is not about a plan.

    `rival` names a plan and gives its cost. By default it is the nearest alternative.
    """
    outcome = run.outcome
    if run.is_fit or not (run.plan or outcome.decisions):
        return ""
    if outcome.status is Status.INFEASIBLE and outcome.constraints:
        return f"The closest {run.subject} found {limit_clause(run)}."
    clauses = [limit_clause(run)] if outcome.constraints else []
    rival = rival or nearest_rival(run)
    if outcome.objective is not None and (rival or not clauses):
        cost = (rival and compared_with(run, *rival)) or run.cost(outcome.objective)
        if run.words.is_labelled(OBJECTIVE):
            cost += f", counted in {run.words.name(OBJECTIVE)}"
        clauses.append(f"{verb_of(run)} {cost}")
    subject = subject or f"This {run.subject}"
    return f"{subject} {', and '.join(clauses)}. {stress_sentence(run)}".strip() if clauses else ""


def limit_clause(run: Run, name: str = "") -> str:
    """Say how a limit, or the worst, fares: `keeps I within 0.1 in 95% of the epidemics`."""
    name = name or run.worst_first[0]
    report, clause = run.outcome.constraints[name], _keeps_or_breaks(run, name)
    if report.scenario is None:
        return clause
    if report.holds:
        count = len(run.problem.planned_for)
        return f"{clause}, in {'the worst' if name in run.chances else 'each'} of {count} scenarios"
    return f"{clause}, in the scenario {run.words.quoted(report.scenario)}"


def _keeps_or_breaks(run: Run, name: str) -> str:
    words, report = run.words, run.outcome.constraints[name]
    keeps, breaks = f"keeps {words.quoted(name)}", f"breaks {words.quoted(name)}"
    if cap := fixed_cap(run, name):
        what, level = words.name(cap.variable), words.amount(cap.variable, cap.levels[0], 6)
        keeps, breaks = f"keeps {what} within {level}", f"takes {what} over {level}"
    is_alone = len(run.worst_first) == 1
    if not isinstance(report, ChanceResult):
        if report.holds:
            return keeps if is_alone else "keeps every limit"
        value, bound = sides(run, name, report)
        return f"{breaks}, to {value}" if cap else f"{breaks}, with {value} against {bound}"
    # A limit that applies at each time is broken at some time more often than at any one.
    among = "of the simulated epidemics"
    if report.risk_ever > report.risk:
        among += " at the worst time"
    if not report.holds:
        risk, allowed = apart(report.risk, report.allowed_risk)
        return f"{breaks} in {risk} {among}, where {allowed} is allowed"
    # The share is rounded down, so that it never claims more than was measured.
    share = percent(math.floor(1000 * (1 - report.risk) + 1e-9) / 1000) if report.risk else "all"
    return f"{keeps} in {share} {among}" + ("" if is_alone else " (the other limits hold too)")


def _show(run: Run) -> Iterator[Section]:
    words, found, rows = run.words, run.outcome.diagnosis, []
    if not found:
        return
    for name, report in run.outcome.constraints.items():
        if not (closest := report.closest):
            continue
        if isinstance(report, ChanceResult):
            cells = [f"{percent(x)} risk" for x in (report.allowed_risk, closest.lowest_risk)]
            cells.append(f"{number(100 * closest.shortfall)} percentage points")
        else:
            amounts = report.bound, closest.best_achievable, closest.shortfall
            cells = [words.amount(run.quantity_of(name), x, 4) for x in amounts]
        window = words.during(*closest.broken_during) if closest.broken_during else ""
        rows.append([words.opening(name), *cells, window])
    bounds = Bullets(
        f"{words.opening(x.control)} is held back by its {x.bound} of "
        f"{words.amount(x.control, x.value, 4)}, from {words.during(*x.during)}."
        for x in found.bounds[:12]
    )
    blamed = listed([words.quoted(name) for name in found.conflict], most=3) or "the limits"
    note = Note(f"The figures below are for the closest plan found, which fails on {blamed}.")
    shortfalls = table(["Limit", "Asked for", "Best found", "Short by", "Broken"], rows)
    yield Section("Why there is no plan", shortfalls, bounds, note)


TOPIC = Topic(say=_say, show=_show)
