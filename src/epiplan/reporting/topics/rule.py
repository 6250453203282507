"""A rule that reacts to reports: the whole of it, a worked example, and how it behaves.

Only what was verified is shown as the rule. No table of its usual levels stands in for a formula.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.constraints import worst_verdict
from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.verdict import Status, Verdict
from epiplan.outcomes.words import OBJECTIVE, Words
from epiplan.policies.advice import Advice
from epiplan.policies.assembly import model_with_policy
from epiplan.policies.controller import Controller, History, controller_of
from epiplan.policies.rule import Read, Series
from epiplan.policies.wording import card_of, formula_lines, rule_sentences
from epiplan.problem.policy import FormulaSpec, TiersSpec
from epiplan.reporting.blocks import (
    Block,
    Code,
    Grid,
    Names,
    Note,
    Said,
    Section,
    Topic,
    figures,
    table,
)
from epiplan.reporting.charts.panel import ALARM, GUIDE_DASHES, INK, Band, Line, Panel, nth_line
from epiplan.reporting.run import Run
from epiplan.reporting.topics.cost import cost_name
from epiplan.reporting.topics.plan import controls, heading
from epiplan.reporting.views import limit_line

_LONGEST_LINE = 100  # letters; a longer formula gets a line for each term
_MOST_IN_SUMMARY = 320  # letters of formulas
_MOST_MOVES = 12  # between tiers, in one sentence
_LAST_TIER = 1.25  # it is drawn up to this multiple of where it starts
_NEXT_REPORTS = np.linspace(0, 3, 61)  # tried in a formula's figure, as multiples of the example's


def _say(run: Run) -> Iterator[Said]:
    if not run.outcome.policy:
        return
    solved = run.record.solved
    blocks: list[Block] = []
    for name, sentences in rule_sentences(solved).items():
        blocks += [*sentences, *_card(run, name), *_course(run, name)]
    formulas = [line for name in solved.policy for line in formula_lines(solved, name)]
    has_baseline = any(isinstance(x, FormulaSpec) and x.baselines for x in solved.policy.values())
    if has_baseline or sum(map(len, formulas)) > _MOST_IN_SUMMARY:
        how = "The live page, or the command epiplan advise, works out the level from the reports."
        blocks.append(Note(f"The report gives all of it under “The rule”. {how}"))
    elif formulas:
        blocks.append(Code(formulas))
    yield Section(heading(run), blocks)


def _card(run: Run, name: str) -> list[Block]:
    cells = card_of(run.record.solved, name)
    return [Grid(cells[0], cells[1:], is_matrix=True)] if cells else []


def _course(run: Run, name: str) -> list[Block]:
    """Tell when the tiers change, if nothing is uncertain and so there is only one course."""
    is_tiers = isinstance(run.record.solved.policy[name], TiersSpec)
    if not (is_tiers and name in run.plan and "certain" in run.parts("epidemics", "epidemic")):
        return []
    words, times, levels = run.words, run.plan["time"], run.plan[name]
    changes = np.flatnonzero(np.diff(levels)) + 1
    moves = [f"to {words.level(name, levels[k])} {words.on(times[k])}" for k in changes]
    return [f"It moves {listed(moves, most=_MOST_MOVES)}."] if moves else []


def _show(run: Run) -> Iterator[Section]:
    if not (found := run.outcome.policy):
        return
    solved, words, blocks = run.record.solved, run.words, list[Block]()
    controller = controller_of(model_with_policy(solved))
    for name, sentences in rule_sentences(solved).items():
        blocks += [" ".join(sentences), *_card(run, name)]
        if lines := formula_lines(solved, name):
            blocks.append(Code([part for line in lines for part in _by_term(line)]))
        for steered in (x for x in controller.controls if x.control.name.variable == name):
            if steered.baseline is not None:
                values = zip(controller.numbers[steered.baseline, 0], steered.times, strict=True)
                told = ", ".join(f"{number(x, 15)} from {words.when(time)}" for x, time in values)
                blocks.append(Code([f"baseline of {steered.control.name}: {told}"]))
    if example := _Example.of(run, controller):
        blocks += example.blocks(words)
    yield Section("The rule", blocks + figures(_rule_panels(run, None, example), 3))
    note = Note("Each epidemic gets its own levels.", "Their mean, in plan.csv, is not the rule.")
    yield Section("The levels that it sets", [*figures(controls([run], None), 9), note])
    if found.steered:
        yield Section("How the rule behaves", _behaviour(run, found.samples))


def _by_term(formula: str) -> list[str]:
    """Give a long sum a line for each term."""
    if len(formula) <= _LONGEST_LINE:
        return [formula]
    depths = np.cumsum([(x in "([") - (x in ")]") for x in formula])
    cuts = [x.start() for x in re.finditer(r" [+-] ", formula) if not depths[x.start()]]
    return [formula[a:b] for a, b in pairwise([0, *cuts, len(formula)])]


class _Example:
    """The first formula at work in the middling epidemic, in the period of its largest change."""

    def __init__(self, controller: Controller, index: int, history: History) -> None:
        self.controller, self.steered = controller, controller.controls[index]
        levels = history.levels(index)[:, 0]
        # The first period will not do if there is another, as its level may have been set before.
        self.period = int(np.append(-1, np.abs(np.diff(levels))).argmax())
        self.time, self.level = float(self.steered.times[self.period]), float(levels[self.period])
        self.asked = float(history.asked(index)[self.period, 0])
        self.values = history.values(index, self.period)
        baseline = self.steered.baseline
        self.baseline = None if baseline is None else controller.numbers[baseline[self.period], 0]

    @classmethod
    def of(cls, run: Run, controller: Controller) -> _Example | None:
        """Replay the epidemic's reports through the rule. Without a formula there is no example."""
        specs, epidemics = run.record.solved.policy, run.parts("epidemics", "epidemic")
        formulas = [
            index
            for index, x in enumerate(controller.controls)
            if x.rule.reads and isinstance(specs[x.control.name.variable], FormulaSpec)
        ]
        if not (formulas and (part := epidemics.get("middling") or epidemics.get("certain"))):
            return None
        is_report = part["kind"] == "report"
        reports = {
            index: part["value"][is_report & (part["variable"] == x.name), None].astype(float)
            for index, x in enumerate(controller.signals)
        }
        return cls(controller, formulas[0], controller.replayed(reports, 1, np.inf))

    def term(self, read: Read) -> str:
        """Return what a formula calls one of the things that it reads."""
        if read.series is Series.LEVELS:
            name, back = str(self.controller.controls[read.source].control.name), read.back + 1
        else:
            name, back = str(self.controller.signals[read.source].name), read.back
        name = f"total({name})" if read.series is Series.TOTALS else name
        return f"previous({name}{f', {back}' if back > 1 else ''})" if back else name

    def blocks(self, words: Words) -> list[Block]:
        control, reads = self.steered.control, self.steered.rule.reads
        given = {"t": self.time} | {
            self.term(read): x[0] for read, x in zip(reads, self.values, strict=True)
        }
        if self.baseline is not None:
            given["baseline"] = self.baseline
        bounds = f"between {number(control.low, 6)} and {number(control.high, 6)}"
        if control.max_change is not None:
            bounds += f", and within {number(control.max_change, 6)} of the level before"
        return [
            f"As a worked example, take one simulated epidemic {words.on(self.time)}:",
            Grid(["In the formula", "Value"], [[k, number(x, 6)] for k, x in given.items()]),
            f"The formula gives {number(self.asked, 4)}. The level must stay {bounds}, so the "
            f"rule sets {words.name(control.name)} to {words.amount(control.name, self.level, 4)}.",
            Note(
                "A signal's name stands for its latest report, previous(x, n) for the value n "
                "before, and total(x) for the sum of all its reports. Further back than anything "
                "is known, a signal counts as 0 and a control as at rest."
            ),
        ]

    def panel(self, words: Words) -> Panel | None:
        """Draw the level that the example would get, had its latest report been another."""
        reads, control = self.steered.rule.reads, self.steered.control
        latest = [k for k, x in enumerate(reads) if x.series is Series.REPORTS and not x.back]
        if not latest or control.max_change is not None:
            return None
        source, report = reads[latest[0]].source, self.values[latest[0]][0]
        x = _NEXT_REPORTS * (report or 1)
        moved = Read(Series.REPORTS, source), Read(Series.TOTALS, source)
        values = [
            value + x - report if read in moved else np.full(x.size, value[0])
            for read, value in zip(reads, self.values, strict=True)
        ]
        asked = self.steered.rule.ask(self.time, values, self.controller.numbers)[0]
        y = np.clip(asked + (self.baseline or 0), control.low, control.high)
        own = Line(
            np.array([report]), np.array([self.level]), "the example", INK, width=0, marker="D"
        )
        panel = _by_report(words, control.name, self.controller.signals[source].name)
        panel.title += ", in the worked example"
        panel.marks += [Line(x, y, "with another latest report"), own]
        return panel


def _by_report(words: Words, control: str, signal: str) -> Panel:
    title, share = words.title(control, ", by the latest report"), words.is_share(control)
    return Panel(
        title, x_label=words.name(signal), percent="y" if share else "", named=words.tiers(control)
    )


def rule(run: Run, names: Names) -> list[Panel]:
    """Draw the level against the latest report: for tiers, and for a formula's worked example."""
    if not run.outcome.policy:
        return []
    controller = controller_of(model_with_policy(run.record.solved))
    return _rule_panels(run, names, _Example.of(run, controller))


def _rule_panels(run: Run, names: Names, example: _Example | None) -> list[Panel]:
    panels = {}
    for name, spec in run.record.solved.policy.items():
        if isinstance(spec, TiersSpec) and spec.up and spec.down:
            last, y = _LAST_TIER * max(*spec.up, *spec.down), [*spec.levels, spec.levels[-1]]
            panel = panels[name] = _by_report(run.words, name, spec.signal)
            if spec.average > 1:
                panel.title = run.words.title(name, f", by the mean of {spec.average} reports")
            for k, (way, x) in enumerate({"up": spec.up, "down": spec.down}.items()):
                corners = np.array([min(0, x[0]), *x, last])
                panel.marks.append(nth_line(k, corners, np.array(y), f"stepping {way}", steps=True))
    if example and (drawn := example.panel(run.words)):
        panels[example.steered.control.name.variable] = drawn
    return [x for name, x in panels.items() if not names or name in names]


def _behaviour(run: Run, samples: int) -> list[Block]:
    words = run.words
    rows = [
        [
            words.title(name),
            words.level(name, x["low"][k])
            if x["low"][k] == x["high"][k]
            else words.between(name, x["low"][k], x["high"][k]),
            percent(x["share"][k], 2),
            number(x["mean"][k]),
            words.between("", x["q05"][k], x["q95"][k]),
        ]
        for name, x in run.parts("time_at_level", "control").items()
        for k in range(x["low"].size)
    ]
    average = f"{words.time_unit.capitalize()}s, on average"
    head = ["Control", "Level", "Share of the time", average, "In 90% of epidemics"]
    better = "score better on the objective" if "costs" in run.tables else "need no more action"
    note = f"These are three simulated epidemics. Of all, 10%, 50% and 95% {better} than they do."
    return [
        Note(note if samples > 1 else "Nothing is uncertain, so there is one epidemic."),
        *figures(epidemics(run, None)),
        *figures(costs(run, None)),
        *table(head, rows, "time_at_level.csv"),
    ]


def epidemics(run: Run, names: Names) -> list[Panel]:
    """Draw what was reported, the level set and what followed, in a few single epidemics."""
    panels: dict[tuple[str, str], Panel] = {}
    for index, (label, part) in enumerate(run.parts("epidemics", "epidemic").items()):
        for kind, detail in (("report", ", as reported"), ("level", ""), ("output", "")):
            of_kind = part["kind"] == kind
            present = list(dict.fromkeys(part["variable"][of_kind]))
            usual = [x for x in run.focus if x in present][:1] if kind == "output" else present[:2]
            for name in [x for x in names if x in present] if names else usual:
                rows = of_kind & (part["variable"] == name)
                x, y = part["time"][rows], part["value"][rows]
                if kind == "level":
                    x, y = np.append(x, run.problem.time.end), np.append(y, y[-1])
                panel = panels.setdefault((kind, name), run.panel(name, detail))
                panel.marks.append(nth_line(index, x, y, label, steps=kind == "level"))
    for cap in (cap for cap in run.caps if ("output", cap.variable) in panels):
        panels["output", cap.variable].marks.append(limit_line(cap.times, cap.levels))
    return list(panels.values())


def costs(run: Run, names: Names) -> list[Panel]:
    """Draw a histogram of the objective in single epidemics."""
    if "costs" not in run.tables or names:
        return []
    bins = run.tables["costs"]
    x, y = bins[["low", "high"]].to_numpy().ravel(), np.repeat(bins["share"].to_numpy(), 2)
    panel = Panel(f"{cost_name(run)}: the share of epidemics at each value", percent="y")
    panel.marks.append(Band(x, 0 * y, y, opacity=0.45))
    marked = [("this rule", run.outcome.objective, INK)]
    if fixed := (run.outcome.alternatives or {}).get("fixed plan"):
        marked.append(("fixed plan", fixed.objective, ALARM))
    for label, value, colour in marked:
        if value is not None:
            ends, label = np.array([0, y.max()]), f"{label}, {run.words.value(OBJECTIVE, value)}"
            panel.marks.append(Line(np.full(2, value), ends, label, colour, GUIDE_DASHES))
    return [panel]


def with_doubts(advice: Advice, outcome: Outcome) -> Advice:
    """Put a warning first if the rule that gave this advice is not a verified optimum."""
    if outcome.status is Status.UNVERIFIED or worst_verdict(outcome.constraints) != Verdict.KEPT:
        doubt = "This policy is not confirmed to keep its limits. Do not rely on it."
    elif outcome.status is Status.NOT_CONVERGED:
        doubt = "This policy keeps its limits, but a cheaper one may exist."
    else:
        return advice
    return replace(advice, warnings=(doubt, *advice.warnings))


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
            is_fixed = signal and x.next_level == x.level
            then.append(f"{opening}, to {usual}{', whatever is reported' if is_fixed else ''}.")
            continue
        cases = [f"to {usual} if the next report of {words.name(signal)} is like the last"]
        for change in x.changes:
            level, report = words.level(name, change.level), words.value(signal, change.report, 6)
            side = (" or more" if change.is_above else " or less") if x.is_stepped else ""
            cases.append(f"to {level} if it is {report}{side}")
        then.append(f"{opening}: {listed(cases)}.")
    return [Section("What to do now", now), Section("What comes next", then)]


TOPIC = Topic(
    say=_say,
    show=_show,
    is_live=True,
    figures={"rule": rule, "epidemics": epidemics, "costs": costs},
    files=("solved.toml",),
)
