"""The sections that show what was found."""

from __future__ import annotations

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.constraints import ChanceResult, Risk, Window
from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.outcome import Numerics
from epiplan.outcomes.plans import Alternative, Rebound
from epiplan.outcomes.verdict import GOOD_STATUSES, Status, Verdict
from epiplan.problem import Element
from epiplan.reporting.figures import Run, families, panels_of, shown, total_indices
from epiplan.reporting.report.answer import ALTERNATIVES, MOST_STEPS, plan_sentences, spread
from epiplan.reporting.report.blocks import (
    Block,
    Bullets,
    Code,
    Columns,
    Note,
    Section,
    figures,
    table,
)
from epiplan.reporting.report.limits import limit_tables
from epiplan.reporting.wording import estimate, on, tracked_sentences, when

BANDS = "The bands hold the middle 50% and 95% of simulated epidemics at each time."
_KEEPS = {Verdict.KEPT: "yes", Verdict.NOT_CONFIRMED: "not confirmed", Verdict.BROKEN: "no"}


def is_uncertain(run: Run) -> bool:
    """Whether anything uncertain was simulated."""
    used = run.outcome.numerics or Numerics()
    return any((count or 1) > 1 for count in (used.band_samples, used.nodes, used.samples))


def diagnosis(run: Run) -> Section:
    span, found = run.problem.time, run.outcome.diagnosis
    if not found:
        return Section("")

    def window(ends: Window | None) -> str:
        return " to ".join(dict.fromkeys(when(span, time) for time in ends or []))

    rows = []
    for name, report in run.outcome.constraints.items():
        if not (closest := report.closest):
            continue
        if isinstance(report, ChanceResult):
            asked, best = (f"{percent(x)} risk" for x in (report.allowed_risk, closest.lowest_risk))
            short = f"{number(100 * closest.shortfall)} percentage points"
        else:
            asked, best, short = (
                number(x, 4) for x in (report.bound, closest.best_achievable, closest.shortfall)
            )
        rows.append([name, asked, best, short, window(closest.broken_during)])
    bounds = [
        f"{x.control} is held back by {x.bound} = {number(x.value, 4)}, from {window(x.during)}."
        for x in found.bounds
    ]
    head = ["Limit", "Asked for", "Best achievable", "Short by", "Broken"]
    blocks = table(head, rows, "summary.json") + [Bullets(bounds[:12])] * bool(bounds)
    note = Note("The figures below are for the closest plan found, which breaks the limits.")
    return Section("Why there is no plan", [*blocks, note])


def plan(run: Run) -> Section:
    blocks = figures(panels_of(run, "plan"), 9, "plan")
    if run.outcome.policy:
        note = "Each epidemic gets its own levels. Their mean, in plan.csv, is no plan to follow."
        return Section("The levels that it sets", [*blocks, Note(note)])
    if len(sentences := plan_sentences(run)) > MOST_STEPS + 1:
        blocks.append(Bullets(sentences))
    if blocks:
        blocks.append(Note("plan.csv has the exact values. Each holds until the next row's time."))
    return Section(
        "The closest plan" if run.outcome.status is Status.INFEASIBLE else "The plan", blocks
    )


def feedback(run: Run) -> Section:
    span, blocks = run.problem.time, list[Block]()
    for name, law in (run.outcome.feedback or {}).items():
        values = [f"{key} = {number(x, 4)}" for key, x in (law.scenario or {}).items()]
        seen = f", as it is when {listed(values)}" if values else ""
        if law.acts_on == "mean" and is_uncertain(run):
            seen = ", averaged over the simulated epidemics"
        first, last = (when(span, time) for time in law.during or (span.start, span.end))
        columns = families(run.plan)[name]
        moves = np.array([run.plan[column] - run.rests[column] for column in columns])
        reach, side = f"reaches {number(law.largest)}", "upper"
        if -moves.min() > moves.max():
            lowest = min(run.plan[column].min() for column in columns)
            reach, side = f"falls to {number(lowest)}", "lower"
        text = (
            f"From {first} to {last}, {name} acts to lower {law.perception}{seen}, with a "
            f"penalty of {law.penalty} on its use. It {reach}"
        )
        if share := law.time_at_max / (span.end - span.start):
            text += f", and is at its {side} bound for {percent(share, 2)} of the time"
        blocks += [f"{text}. Within its bounds, the law is:", Code(law.law.splitlines())]
    note = Note("One course of the control serves all the simulated epidemics.")
    return Section("The feedback law", blocks and blocks + [note] * is_uncertain(run))


def trajectories(run: Run) -> Section:
    panels = panels_of(run, "trajectories")
    blocks = figures(panels, 12, "trajectories")
    if any(mark.label == "median" for panel in panels for mark in panel.legend):
        blocks.insert(0, Note(BANDS + " The table gives the median, then the middle 95%."))
    rows = []
    for name, series in run.series.items():
        if not Element.of(name).groups:
            top = int(np.nan_to_num(series["q50"], nan=-np.inf).argmax())
            highest = [spread(series, top, ""), when(run.problem.time, series["time"][top])]
            whole = series["time"].size > 1
            rows.append(
                [name, *(highest if whole else ["", ""]), spread(series, run.end_row(series), "")]
            )
    blocks += table(["Output", "Highest", "When", "At the end"], rows, "trajectories.csv")
    idle = run.outcome.command in ("fit", "forecast") and run.problem.controls
    return Section("What happens with no action" if idle else "What happens", blocks)


def groups(run: Run) -> Section:
    name = run.problem.groups.name if run.problem.groups else ""
    return Section(f"By {name}", figures(panels_of(run, "groups"), 6, "groups"))


def limits(run: Run) -> Section:
    # A limit on an output's own value is already drawn on its trajectory.
    drawn = {bound.constraint for bound in run.bounds if bound.variable in run.focus[:12]}
    others = [name for name in run.parts("limits", "constraint") if name not in drawn]
    names = list(families(others))
    risks = panels_of(run, "risk")
    panels = risks + (panels_of(run, "limits", names) if names else [])
    blocks = figures(panels, 6, "risk" if risks else "limits") + limit_tables(run)
    counts = [x.samples for x in run.chances.values()]
    if max(counts, default=1) > 1:
        text = f"Risks are counted over {max(counts):,} freshly simulated epidemics"
        text += ", with 95% intervals in brackets."
        if error := max(x.risk_numerical_error for x in run.chances.values()):
            text += (
                " The intervals include numerical error, which can move a risk by "
                f"{number(100 * error, 2)} percentage points."
            )
        blocks.append(Note(text))
    return Section("Limits and risk", blocks)


def rebound(run: Run) -> Section:
    blocks = figures(panels_of(run, "rebound"), 6, "rebound")
    if blocks and isinstance(found := run.outcome.rebound, Rebound):
        text = "In the shaded stretch any controls rest, and time series keep their last values."
        if found.samples > 1:
            text += f" It is a rough look, at {found.samples:,} simulated epidemics."
        blocks.append(Note(text))
    return Section("After the end", blocks)


def alternatives(run: Run) -> Section:
    outcome, rows = run.outcome, []
    if not outcome.alternatives:
        return Section("")
    own = Alternative(outcome.objective, outcome.constraints)
    for name, other in {f"This {run.subject}": own, **outcome.alternatives}.items():
        chances = [x for x in other.constraints.values() if isinstance(x, Risk)]
        risks = [x.risk for x in chances], [x.risk_ever for x in chances]
        kept = _KEEPS[other.verdict] * bool(other.constraints)
        row = [ALTERNATIVES.get(name, name), number(other.objective, 4), kept]
        rows.append(row + [percent(max(found)) if found else "" for found in risks])
    head = ["Plan", "Objective", "Keeps the limits", "Highest risk", "Risk ever"]
    drawn = figures(panels_of(run, "alternatives"), 3, "alternatives")
    return Section("Compared with the alternatives", table(head, rows, "summary.json") + drawn)


def prices(run: Run) -> Section:
    sentences, idle = [], []
    gains = "rises" if run.maximises else "falls"
    for name, report in run.outcome.constraints.items():
        price = report.shadow_price
        if price is None or np.isnan(price) or run.is_implied(name):
            continue
        if not price:
            idle.append(f"“{name}”")
        elif name not in run.chances and "==" in report.require:
            sentences.append(
                f"“{name}”: moving it changes the objective by {number(abs(price))} per unit."
            )
        else:
            what = "the bound inside P(...)" if name in run.chances else "its bound"
            sentences.append(
                f"“{name}”: loosen {what}, and the objective {gains} by {number(price)} per unit."
            )
    if idle:
        names = listed(idle) if len(idle) <= 8 else f"any of {len(idle)} other limits"
        sentences.append(f"Loosening {names} gains nothing.")
    note = Note("These shadow prices are slopes, true for small changes. A sweep shows large ones.")
    return Section("What the limits cost", [Bullets(sentences), note] if sentences else [])


def reproduction(run: Run) -> Section:
    basic, drawn = run.outcome.R0, figures(panels_of(run, "reproduction"), 1, "reproduction")
    if not basic and not drawn:
        return Section("")
    reason = run.outcome.R0_undefined or "it could not be computed"
    value = estimate(basic) if basic else f"not defined: {reason}"
    words: list[Block] = [f"The basic reproduction number is {value}."]
    if run.outcome.tracking:
        return Section(
            "Reproduction number", [*tracked_sentences(run.outcome.tracking)[-1:], *drawn]
        )
    if drawn:
        course = run.tables["reproduction"].dropna()
        ending = (
            when(run.problem.time, run.problem.time.last) if run.problem.time.after else "the end"
        )
        above = np.flatnonzero(course["q50"].to_numpy() >= 1)
        subject = (
            "The median of the effective number" if is_uncertain(run) else "The effective number"
        )
        if above.size and above[-1] == len(course) - 1:
            words.append(
                f"{subject} is not below 1 at {ending}, so infections can still grow then."
            )
        elif len(course):
            since = course["time"].iloc[above[-1] + 1 if above.size else 0]
            words.append(f"{subject} stays below 1 from {when(run.problem.time, since)} on.")
    if basic:
        words.append(Note(f"The basic number is taken in {basic.at}."))
    return Section("Reproduction number", [Columns([drawn, words])] if drawn else words)


def drivers(run: Run) -> Section:
    sentences, names = [], []
    for name in run.focus:
        indices, series = total_indices(run, name), run.series[name]
        if len(indices) == 1:
            return Section("What drives the uncertainty", [f"It all comes from {min(indices)}."])
        time, why = series["time"][np.nan_to_num(series["std"]).argmax()], "it is least certain"
        for bound in (bound for bound in run.bounds if bound.variable == name):
            report = run.chances.get(bound.constraint)
            if report and report.risk and "peak" not in report.require:
                time, why = report.worst_time, "its limit is most at risk"
        shares = {
            key: float(part["total"][np.abs(part["time"] - time).argmin()])
            for key, part in indices.items()
        }
        ranked = sorted((k for k in shares if shares[k] >= 0.05), key=lambda k: -shares[k])
        if ranked:
            names.append(name)
            whole = {key: percent(x, 1 if x < 0.1 else 2) for key, x in shares.items()}
            sources = listed([f"{key} ({whole[key]})" for key in ranked[:3]])
            moment = on(run.problem.time, time)
            sentences.append(f"{name} owes its spread to {sources} {moment}, when {why}.")
        if len(names) == 3:
            break
    notes = run.outcome.sobol_notes or ()
    if not names:
        return Section("What drives the uncertainty", [Note(note) for note in notes])
    meaning = (
        "Each share is a total Sobol index: the part of the variance that involves that input. "
        "Inputs that act together are counted in each, so shares can add up to more than 100%."
    )
    drawn = figures(panels_of(run, "sobol", names), 3, "sobol")
    blocks = [Bullets(sentences), *drawn, Note(" ".join([meaning, *notes]))]
    return Section("What drives the uncertainty", blocks)


def fit(run: Run) -> Section:
    blocks = figures(panels_of(run, "fit"), 9, "fit")
    if blocks:
        blocks.append(Note("The bands are for observations, so they include the data's noise."))
    blocks += figures(panels_of(run, "penalty"), 1, "penalty")
    return Section("The model against the data", blocks)


def tracking(run: Run) -> Section:
    blocks = figures(panels_of(run, "tracking"), 9, "tracking")
    if blocks:
        blocks.append(
            Note("Each time is judged by all the data. After the last, it drifts on at random.")
        )
    return Section("What changed over time", blocks)


def estimates(run: Run) -> Section:
    rows = [
        [
            name,
            number(entry.value, 4),
            " to ".join(number(end, 4) for end in entry.interval),
            number(entry.ess) if (entry.ess or 0) > 0 else "",
            f"{entry.rhat:.3f}" if (entry.rhat or 0) > 0 else "",
        ]
        for kind in (run.outcome.estimates, run.outcome.combinations, run.outcome.noise)
        for name, entry in (kind or {}).items()
    ]
    head = ["Parameter", "Estimate", "95% interval", "Effective draws", "R-hat"]
    blocks = table(head, rows, "summary.json", 60)
    panels = panels_of(run, "estimates")
    panels[9:9] = panels_of(run, "pairs")
    return Section("The estimates", blocks + figures(panels, 12, "estimates"))


def tradeoff(run: Run) -> Section:
    if "sweep" not in run.tables:
        return Section("")
    points, varied = run.tables["sweep"], run.varied
    names = [name for name in points.columns if name != "message"][: len(varied) + 6]

    def cell(name: str, value: object) -> str:
        if name in varied or not isinstance(value, float) or np.isnan(value):
            return shown(value)
        return percent(value) if name.endswith(".risk") else number(value, 4)

    columns = [[cell(name, value) for value in points[name]] for name in names]
    rows = [[f"point {k}", *row] for k, row in enumerate(zip(*columns, strict=True))]
    blocks = figures(panels_of(run, "tradeoff"), 3, "tradeoff")
    if not points["status"].isin(GOOD_STATUSES).all():
        blocks.append(Note("A point with no plan has no objective. It is marked past the worst."))
    blocks += table(["", *names], rows, "sweep.csv", 40)
    said = [(k, text) for k, text in enumerate(points["message"]) if isinstance(text, str) and text]
    if said:
        blocks.append(Bullets([f"Point {k}: {text}" for k, text in said[:8]]))
    if len(said) > 8:
        blocks.append(Note(f"sweep.csv has the messages of {len(said) - 8} more points."))
    return Section("The trade-off", blocks)


def plans(run: Run) -> Section:
    blocks = figures(panels_of(run, "plans"), 6, "plans")
    note = Note("At most six of the optimal plans are drawn. plans.csv has every plan.")
    return Section("The plans", blocks and [*blocks, note])
