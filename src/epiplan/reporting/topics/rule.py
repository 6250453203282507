"""This topic gives a rule that reacts to reports, with a worked example, and shows how it behaves.

Only what was verified is shown as the rule. No table of its usual levels stands in for a formula.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.constraints import worst_verdict
from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.verdict import Status, Verdict
from epiplan.outcomes.words import OBJECTIVE, Words
from epiplan.policies.advice import Advice
from epiplan.policies.assembly import model_with_policy
from epiplan.policies.controller import Controller, controller_of
from epiplan.policies.rule import Read, Series
from epiplan.policies.wording import card_of, formula_lines, rule_sentences
from epiplan.problem.policy import FormulaSpec, TiersSpec
from epiplan.reporting.blocks import Block, Code, Grid, Note, Section, Topic, figures, table
from epiplan.reporting.charts.panel import Band, Line, Panel, dots, guide, limit_line, nth_line
from epiplan.reporting.charts.style import ALARM, INK
from epiplan.reporting.drawing import merged
from epiplan.reporting.run import Names, Run
from epiplan.reporting.topics.plan import controls, heading

_LONGEST_LINE = 100  # A formula with more letters gets a line for each term.
_MOST_IN_SUMMARY = 320  # Formulas with more letters would fill over four lines of a terminal.


def _say(run: Run) -> Iterator[Section]:
    if not run.outcome.policy:
        return
    solved = run.record.solved
    for name, sentences in rule_sentences(solved).items():
        yield Section(heading(run), sentences, _card(run, name), _moves(run, name))
    formulas = Code(line for name in solved.policy for line in formula_lines(solved, name))
    has_baseline = any(isinstance(x, FormulaSpec) and x.baselines for x in solved.policy.values())
    is_long = has_baseline or sum(map(len, formulas)) > _MOST_IN_SUMMARY
    how = "The live page, or the command epiplan advise, works out the level from the reports."
    note = Note(f"The report gives all of it under “The rule”. {how}")
    yield Section(heading(run), note if is_long else formulas)


def _card(run: Run, name: str) -> list[Block]:
    cells = card_of(run.record.solved, name)
    return [Grid(cells[0], cells[1:], is_matrix=True)] if cells else []


def _moves(run: Run, name: str) -> str:
    """Say when the tiers change, if nothing is uncertain and so there is only one course."""
    is_tiers = isinstance(run.record.solved.policy[name], TiersSpec)
    if not (is_tiers and name in run.plan and "certain" in run.parts("epidemics", "epidemic")):
        return ""
    words, times, levels = run.words, run.plan["time"], run.plan[name]
    changes = np.flatnonzero(np.diff(levels)) + 1
    moves = [f"to {words.level(name, levels[k])} {words.on(times[k])}" for k in changes]
    return f"It moves {listed(moves, most=12)}." if moves else ""


def _show(run: Run) -> Iterator[Section]:
    if not (found := run.outcome.policy):
        return
    solved, words, blocks = run.record.solved, run.words, list[Block]()
    controller = controller_of(model_with_policy(solved))
    for name, sentences in rule_sentences(solved).items():
        blocks += [" ".join(sentences), *_card(run, name)]
        if lines := formula_lines(solved, name):
            blocks.append(Code(part for line in lines for part in _by_term(line)))
        for x in controller.controls:
            if x.control.name.variable == name and x.baseline is not None:
                values = zip(controller.numbers[x.baseline, 0], x.times, strict=True)
                text = ", ".join(f"{number(y, 15)} from {words.when(time)}" for y, time in values)
                blocks.append(Code([f"baseline of {x.control.name}: {text}"]))
    example, panels = _worked_example(run, controller)
    yield Section("The rule", blocks, example, figures([*(_tiers(run) | panels).values()], 3))
    note = Note("Each epidemic gets its own levels.", "Their mean, in plan.csv, is not the rule.")
    yield Section("The levels that it sets", figures(controls(run), 9), note)
    if found.steered:
        yield _behaviour(run, found.samples)


def _by_term(formula: str) -> list[str]:
    """Give a long sum a line for each term."""
    if len(formula) <= _LONGEST_LINE:
        return [formula]
    depths = np.cumsum([1 if x in "([" else -1 if x in ")]" else 0 for x in formula])
    cuts = [x.start() for x in re.finditer(r" [+-] ", formula) if not depths[x.start()]]
    return [formula[a:b] for a, b in pairwise([0, *cuts, len(formula)])]


def _worked_example(run: Run, controller: Controller) -> tuple[list[Block], dict[str, Panel]]:
    """Work the first formula through for the middling epidemic, where its level changes most.

    Return the text, and by control a chart of the level that another latest report would give.
    """
    words, specs, single = run.words, run.record.solved.policy, run.parts("epidemics", "epidemic")
    formulas = [
        index
        for index, x in enumerate(controller.controls)
        if x.rule.reads and isinstance(specs[x.control.name.variable], FormulaSpec)
    ]
    if not (formulas and (part := single.get("middling") or single.get("certain"))):
        return [], {}
    reports = {
        k: part["value"][(part["kind"] == "report") & (part["variable"] == x.name), None]
        for k, x in enumerate(controller.signals)
    }
    history, index = controller.replayed(reports, 1, np.inf), formulas[0]
    steered, levels = controller.controls[index], history.levels(index)[:, 0]
    control, reads = steered.control, steered.rule.reads
    # The first period will not do if there is another, as its level may have been set before.
    period = int(np.append(-1, np.abs(np.diff(levels))).argmax())
    time, level = float(steered.times[period]), float(levels[period])
    values = {read: x[0] for read, x in zip(reads, history.values(index, period), strict=True)}
    given, baseline = {"t": time} | {_term(controller, read): x for read, x in values.items()}, 0
    if steered.baseline is not None:
        baseline = given["baseline"] = controller.numbers[steered.baseline[period], 0]
    # The bounds are plain numbers, like the formula's value, so they take no unit.
    bounds = f"between {number(control.low, 6)} and {number(control.high, 6)}"
    if control.max_change is not None:
        bounds += f", and within {number(control.max_change, 6)} of the level before"
    blocks: list[Block] = [
        f"As a worked example, take one simulated epidemic {words.on(time)}:",
        Grid(["In the formula", "Value"], [[name, number(x, 6)] for name, x in given.items()]),
        f"The formula gives {number(history.asked(index)[period, 0], 4)}. The level must stay "
        f"{bounds}, so the rule sets {words.name(control.name)} to "
        f"{words.amount(control.name, level, 4)}.",
        Note(
            "A signal's name stands for its latest report, previous(x, n) for the value n "
            "before, and total(x) for the sum of all its reports. Further back than anything "
            "is known, a signal counts as 0 and a control as at rest."
        ),
    ]
    latest = next((read for read in reads if read.series is Series.REPORTS and not read.back), None)
    if latest is None or control.max_change is not None:
        return blocks, {}
    x = np.linspace(0, 3, 61) * (values[latest] or 1)
    moved = latest, Read(Series.TOTALS, latest.source)
    others = [values[read] + (x - values[latest] if read in moved else 0 * x) for read in reads]
    asked = steered.rule.ask(time, others, controller.numbers)[0] + baseline
    panel = _by_report(words, control.name, controller.signals[latest.source].name)
    panel.title += ", in the worked example"
    panel.marks.append(Line(x, asked.clip(control.low, control.high), "with another latest report"))
    panel.marks.append(dots(values[latest], level, "the example", marker="D"))
    return blocks, {control.name.variable: panel}


def _term(controller: Controller, read: Read) -> str:
    """Return what a formula calls one of the things that it reads."""
    if read.series is Series.LEVELS:
        name, back = str(controller.controls[read.source].control.name), read.back + 1
    else:
        name, back = str(controller.signals[read.source].name), read.back
    name = f"total({name})" if read.series is Series.TOTALS else name
    return f"previous({name}{f', {back}' if back > 1 else ''})" if back else name


def _by_report(words: Words, control: str, signal: str, what: str = "the latest report") -> Panel:
    """Return an empty chart of a control's level against a signal."""
    title, share = words.title(control, f", by {what}"), "y" if words.is_share(control) else ""
    return Panel(title, x_label=words.name(signal), percent=share, named=words.tiers(control))


def _tiers(run: Run) -> dict[str, Panel]:
    """Draw where each control that has tiers steps up, and where it steps down."""
    panels = {}
    for name, spec in run.record.solved.policy.items():
        if isinstance(spec, TiersSpec) and spec.up and spec.down:
            what = (
                f"the mean of {spec.average} reports" if spec.average > 1 else "the latest report"
            )
            panel = panels[name] = _by_report(run.words, name, spec.signal, what)
            end, y = 1.25 * max(*spec.up, *spec.down), np.array([*spec.levels, spec.levels[-1]])
            for k, (way, thresholds) in enumerate({"up": spec.up, "down": spec.down}.items()):
                x = np.array([min(0, thresholds[0]), *thresholds, end])
                panel.marks.append(nth_line(k, x, y, f"stepping {way}", steps=True))
    return panels


def rule(run: Run, names: Names = None) -> list[Panel]:
    """Draw the level against the latest report, for tiers and for a formula's worked example."""
    if not run.outcome.policy:
        return []
    _, panels = _worked_example(run, controller_of(model_with_policy(run.record.solved)))
    return [x for name, x in (_tiers(run) | panels).items() if not names or name in names]


def _behaviour(run: Run, samples: int) -> Section:
    words, rows = run.words, []
    for name, x in run.parts("time_at_level", "control").items():
        for k, (low, high) in enumerate(zip(x["low"], x["high"], strict=True)):
            level = words.level(name, low) if low == high else words.between(name, low, high)
            share, mean = percent(x["share"][k], 2), number(x["mean"][k])
            spread = words.between("", x["q05"][k], x["q95"][k])
            rows.append([words.title(name), level, share, mean, spread])
    average = f"{words.time_unit.capitalize()}s, on average"
    head = ["Control", "Level", "Share of the time", average, "In 90% of epidemics"]
    better = "score better on the objective" if "costs" in run.tables else "need no more action"
    note = f"These are three simulated epidemics. Of all, 10%, 50% and 95% {better} than they do."
    return Section(
        "How the rule behaves",
        Note(note if samples > 1 else "Nothing is uncertain, so there is one epidemic."),
        figures(epidemics(run)) + figures(costs(run)),
        table(head, rows, "time_at_level.csv"),
    )


def epidemics(run: Run, names: Names = None) -> list[Panel]:
    """Draw what was reported, the level set and what followed, in a few single epidemics."""
    panels = []
    for place, (label, part) in enumerate(run.parts("epidemics", "epidemic").items()):
        for kind in ("report", "level", "output"):
            present = list(dict.fromkeys(part["variable"][part["kind"] == kind]))
            usual = [x for x in run.focus if x in present][:1] if kind == "output" else present[:2]
            for name in (name for name in names or usual if name in present):
                rows = (part["kind"] == kind) & (part["variable"] == name)
                x, y = part["time"][rows], part["value"][rows]
                if kind == "level":
                    x, y = np.append(x, run.problem.time.end), np.append(y, y[-1])
                panel = run.panel(name, ", as reported" if kind == "report" else "")
                panel.key += f" {kind}"
                panel.marks.append(nth_line(place, x, y, label, steps=kind == "level"))
                if kind == "output" and not place:
                    panel.marks += [
                        limit_line(c.times, c.levels) for c in run.caps if c.variable == name
                    ]
                panels.append(panel)
    return merged(panels)


def costs(run: Run, names: Names = None) -> list[Panel]:
    """Draw a histogram of the objective in single epidemics."""
    if "costs" not in run.tables or names:
        return []
    bins, fixed = run.tables["costs"], (run.outcome.alternatives or {}).get("fixed plan")
    x, y = bins[["low", "high"]].to_numpy().ravel(), np.repeat(bins["share"].to_numpy(), 2)
    panel = Panel(f"{run.cost_name}: the share of epidemics at each value", percent="y")
    panel.marks.append(Band(x, 0 * y, y, opacity=0.45))
    for name, plan, colour in (("this rule", run.outcome, INK), ("fixed plan", fixed, ALARM)):
        if plan and plan.objective is not None:
            label = f"{name}, {run.words.value(OBJECTIVE, plan.objective)}"
            panel.marks.append(guide(plan.objective, [0, y.max()], label, colour, 1.6))
    return [panel]


def advice_warnings(run: Run, advice: Advice) -> tuple[str, ...]:
    """Return the advice's warnings, after one about a rule that is not a verified optimum."""
    status, doubts = run.outcome.status, []
    if status is Status.UNVERIFIED or worst_verdict(run.outcome.constraints) != Verdict.KEPT:
        doubts.append("This policy is not confirmed to keep its limits. Do not rely on it.")
    elif status is Status.NOT_CONVERGED:
        doubts.append("This policy keeps its limits, but a cheaper one may exist.")
    return *doubts, *advice.warnings


def advice_passages(words: Words, advice: Advice) -> list[Section]:
    """Say what to do now, and what comes next."""
    now, then = [], []
    for name, x in advice.controls.items():
        until = "to the end" if x.next_time is None else f"until {words.when(x.next_time)}"
        since = "" if x.since is None else f"from {words.when(x.since)} "
        now.append(f"Hold {words.name(name)} at {words.level(name, x.level)}, {since}{until}.")
        if x.next_time is None:
            continue
        opening = f"{words.opening(name)} is next set {words.on(x.next_time)}"
        usual, signal = words.level(name, x.next_level), x.signal or ""
        if not x.changes:
            # A formula may still move by too little to count as a change.
            then.append(f"{opening}, to {usual}{', whatever is reported' if x.is_stepped else ''}.")
            continue
        cases = [f"to {usual} if the next report of {words.name(signal)} is like the last"]
        for change in x.changes:
            level, report = words.level(name, change.level), words.value(signal, change.report, 6)
            if x.is_stepped and not change.is_lowest:
                report += " or more" if change.is_above else " or less"
            cases.append(f"to {level} if it is {report}")
        then.append(f"{opening}: {listed(cases)}.")
    return [Section("What to do now", now), Section("What comes next", then)]


TOPIC = Topic(
    say=_say,
    show=_show,
    is_live=True,
    figures={"rule": rule, "epidemics": epidemics, "costs": costs},
    files=("solved.toml",),
)
