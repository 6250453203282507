"""What to do: the decisions, the plan as a few dated phases, and any feedback law."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.verdict import Status
from epiplan.outcomes.words import OBJECTIVE, Words
from epiplan.problem import Element
from epiplan.reporting.blocks import (
    Block,
    Bullets,
    Code,
    Names,
    Note,
    Said,
    Section,
    Topic,
    few,
    figures,
    table,
)
from epiplan.reporting.charts.panel import MOST_LINES, Band, Line, Panel
from epiplan.reporting.phases import FLAT, PhaseShape, phases_of
from epiplan.reporting.run import Run, group_of
from epiplan.reporting.views import bands, by_group, compared, controls_of, held

MOST_PHASES = 6
_MORE_PER_CONTROL = 2  # further phases
_MOST_TOGETHER = 4  # controls, or groups of one, in the same phases
_MOST_SPELLS = 12  # of an on/off control, listed in one sentence
_MOST_NAMED = 3  # of the groups that act most
_MOST_SENTENCES = 14  # in the summary
_ALIKE = 0.01  # groups whose totals are within this share act alike
_AT_BOUND = 1e-3  # as a share of a decision's range
# A move counts as at least this share of the rest, as three digits do not show finer ones.
_LEAST_MOVE = 0.25


def heading(run: Run) -> str:
    """Return the heading of the plan or the rule. Only a verified optimum is advice."""
    if run.outcome.command == "simulate":
        return "The response" if run.outcome.feedback else f"The {run.subject} followed"
    headings = {Status.OPTIMAL: "What to do", Status.INFEASIBLE: f"The closest {run.subject}"}
    return headings.get(run.outcome.status, f"The {run.subject} found")


def _say(run: Run) -> Iterator[Said]:
    outcome = run.outcome
    blocks = few([_decision(run, *item) for item in (outcome.decisions or {}).items()], 12)
    if not (outcome.policy or run.is_fit):
        blocks += few(plan_sentences(run), _MOST_SENTENCES, "plan.csv")
    if laws := [line for x in (outcome.feedback or {}).values() for line in x.law.splitlines()]:
        blocks.append(Code(laws))
    if calming := outcome.calming:
        change = "lowers the objective" if run.maximises else "raises the cost"
        extra = run.words.amount(OBJECTIVE, calming.extra_cost, 2)
        price = f"which {change} by {extra} ({percent(calming.share, 2)})"
        blocks.append(
            f"The plan was calmed from {calming.reversals_before:,} quick reversals to "
            f"{calming.reversals or 'none'}, {price if calming.extra_cost else 'at no cost'}."
        )
    yield Section(heading(run), blocks)
    yield Section("The search", [outcome.search.message] if outcome.search else [])


def _decision(run: Run, name: str, value: float) -> str:
    problem, words, spec = run.problem, run.words, run.problem.decisions[name]
    text = f"{words.opening(name)}: {words.amount(name, value, 5)}"
    if spec.is_date or (problem.time.start_date and problem.sections["time"]["end"] == name):
        text = f"{words.opening(name)}: {words.when(value)} (time {number(value, 5)})"
    if spec.is_open and run.outcome.command != "simulate":
        reach = 0 if spec.integer else _AT_BOUND * (spec.high - spec.low)
        for extreme, end in (("least", spec.low), ("most", spec.high)):
            if abs(value - end) <= reach:
                return f"{text}, the {extreme} that is allowed."
    return f"{text}."


def _show(run: Run) -> Iterator[Section]:
    words, rows = run.words, []
    for name, value in (run.outcome.decisions or {}).items():
        spec = run.problem.decisions[name]
        among = words.between(name, spec.low, spec.high, 5) + (", whole" if spec.integer else "")
        rows.append([words.title(name), words.value(name, value, 5), among if spec.is_open else ""])
    blocks = table(["Decision", "Value", "Range"], rows)
    if blocks and run.record.solved is not run.problem:
        blocks.append(Note(cites="solved.toml has these values, and is ready to simulate."))
    yield Section("The decisions", blocks)
    if not run.outcome.policy and (blocks := figures(controls([run], None), 9)):
        if len(sentences := plan_sentences(run)) > _MOST_SENTENCES + 1:
            blocks.append(Bullets(sentences))
        note = Note(cites="plan.csv has the exact values. Each holds until the next row's time.")
        is_closest = run.outcome.status is Status.INFEASIBLE
        yield Section("The closest plan" if is_closest else "The plan", [*blocks, note])
    yield Section("The feedback law", list(_laws(run)))


def _laws(run: Run) -> Iterator[Block]:
    words, span = run.words, run.problem.time
    for name, law in (run.outcome.feedback or {}).items():
        values = [f"{key} = {number(x, 4)}" for key, x in (law.scenario or {}).items()]
        seen = f", as it is when {listed(values)}" if values else ""
        if law.acts_on == "mean" and run.is_uncertain:
            seen = ", averaged over the simulated epidemics"
        columns = controls_of(run.plan)[name]
        moves = np.array([run.plan[column] - run.rests[column] for column in columns])
        reach, side = f"reaches {words.amount(name, law.largest)}", "upper"
        if -moves.min() > moves.max():
            lowest = min(run.plan[column].min() for column in columns)
            reach, side = f"falls to {words.amount(name, lowest)}", "lower"
        if share := law.time_at_max / (span.end - span.start):
            reach += f", and is at its {side} bound for {percent(share, 2)} of the time"
        yield (
            f"From {words.during(*(law.during or (span.start, span.end)))}, the law sets "
            f"{words.name(name)} to lower {law.perception}{seen}, with a penalty of {law.penalty} "
            f"on its use. It {reach}. Within its bounds, the law is:"
        )
        yield Code(law.law.splitlines())
    if run.outcome.feedback and run.is_uncertain:
        yield Note("One course of the control serves all the simulated epidemics.")


def controls(runs: list[Run], names: Names) -> list[Panel]:
    """Draw each control over time. Under a rule, that is the band of levels that it sets."""
    run, panels = runs[0], []
    if len(runs) > 1:
        return compared(run, {other.label: other.plan for other in runs}, names)
    is_banded = run.outcome.policy and len(run.plan) <= MOST_LINES + 1
    for name, columns in controls_of(run.plan, names).items():
        if len(columns) == 1 or is_banded:
            panels += [control_panel(run, column) for column in columns]
            continue
        values = {column: held(run, run.plan, [column])[1] for column in columns}
        panel = run.panel(name, f", {'mean ' if run.outcome.policy else ''}by {run.grouping}")
        panels.append(by_group(panel, held(run, run.plan, columns)[0], values, steps=True))
    return panels


def control_panel(run: Run, column: str) -> Panel:
    """Draw one column of the plan."""
    panel, (x, y) = run.panel(column), held(run, run.plan, [column])
    corners, levels = np.repeat(x, 2)[1:-1], run.parts("levels", "control").get(column)
    if levels and (levels["q025"] != levels["q975"]).any():
        panel.marks += bands({k: np.repeat(q, 2) for k, q in levels.items()} | {"time": corners})
        panel.marks.append(
            Line(x, np.append(levels["q50"], levels["q50"][-1]), "median", steps=True)
        )
    else:
        rest = np.full(corners.size, run.rests[column])
        panel.marks += [
            Band(corners, rest, np.repeat(y[:-1], 2), opacity=0.12),
            Line(x, y, steps=True),
        ]
    return panel


@dataclass(frozen=True, eq=False)
class ControlPath:
    """One control over time, or the average of its groups."""

    key: str  # of its label
    name: str  # in a sentence
    values: np.ndarray
    rest: float
    size: float  # its largest move from rest, in any group

    @classmethod
    def of(
        cls, key: str, name: str, values: np.ndarray, rest: float, move: float = 0
    ) -> ControlPath:
        """Make a course whose values are exactly at rest wherever they are nearly so."""
        size = max(float(np.abs(values - rest).max()), move, _LEAST_MOVE * abs(rest)) or 1.0
        is_resting = np.abs(values - rest) < FLAT * size
        return cls(key, name, np.where(is_resting, rest, values), rest, size)


def plan_sentences(run: Run) -> list[str]:
    """Tell the plan as one would brief it: which groups come first, then each phase."""
    if not run.plan or not run.plan["time"].size:
        return []
    words, rests, notes = run.words, run.rests, []
    edges = np.append(run.plan["time"].astype(float), run.problem.time.end)
    batches: list[list[ControlPath]] = []
    is_whole = True
    for control, names in controls_of(run.plan).items():
        columns = {name: run.plan[name].astype(float) for name in names}
        if not np.isfinite(list(columns.values())).all():
            notes.append(f"{words.opening(control)} is undefined at times.")
            is_whole = False
            continue
        rest = float(np.mean([rests[name] for name in names]))
        if len(names) > 1:
            notes += _who_comes_first(words, control, columns, edges, rest)
        if len(names) > _MOST_TOGETHER:
            name = f"the average of {words.name(control)} over {len(names):,} groups"
            courses = [ControlPath.of(control, name, np.mean(list(columns.values()), axis=0), rest)]
            is_whole = False
        else:
            move = max(float(np.abs(x - rests[name]).max()) for name, x in columns.items())
            courses = [
                ControlPath.of(k, words.name(k), x, rests[k], move) for k, x in columns.items()
            ]
        if not batches or len(batches[-1]) + len(courses) > _MOST_TOGETHER:
            batches.append([])
        batches[-1] += courses
    is_whole &= len(batches) == 1
    return notes + [line for batch in batches for line in briefed(words, edges, batch, is_whole)]


def _who_comes_first(
    words: Words, control: str, columns: Mapping[str, np.ndarray], edges: np.ndarray, rest: float
) -> Iterator[str]:
    """Name the groups for which a control acts most when it begins, and over the whole time."""
    groups = [" with ".join(Element.of(name).groups) for name in columns]
    values = np.array([*columns.values()])
    is_lowered = values.mean() < rest
    moves = rest - values if is_lowered else values - rest

    def leaders(sizes: np.ndarray) -> str:
        if np.ptp(sizes) <= _ALIKE * np.abs(sizes).max():
            return ""
        order = np.argsort(-sizes, kind="stable")[:_MOST_NAMED]
        most = [groups[k] for k in order if sizes[k] > sizes.mean()]
        tied = int((sizes >= sizes.max() - _ALIKE * abs(sizes.max())).sum()) - len(most)
        return listed([*most, f"{tied} more"] if tied > 0 else most)

    begins = (moves.max(axis=0) > _ALIKE * moves.max()).argmax()
    first, overall = leaders(moves[:, begins]), leaders(moves @ np.diff(edges))
    opening = f"the level of {words.name(control)} is {'lowest' if is_lowered else 'highest'} for"
    if first and overall and first != overall:
        yield f"At first, {opening} {first}; over the whole time, for {overall}."
    elif overall:
        yield f"{'At first, and over' if first else 'Over'} the whole time, {opening} {overall}."
    elif first:
        yield f"At first, {opening} {first}."


def briefed(
    words: Words, edges: np.ndarray, courses: list[ControlPath], is_whole: bool = True
) -> list[str]:
    """Return a sentence for each phase. If `is_whole`, the courses' rest means no action at all."""
    if len(courses) == 1 and (sentence := _spells(words, edges, courses[0])):
        return [sentence]
    most = MOST_PHASES + _MORE_PER_CONTROL * (len(courses) - 1)
    sentences = []
    for phase in phases_of(edges, np.column_stack([x.values / x.size for x in courses]), most):
        rows, doing = phase.rows, dict[str, list[ControlPath]]()
        for course, shape in zip(courses, phase.shapes, strict=True):
            text = _doing(words, edges[rows.start : rows.stop + 1], course, rows, shape)
            if phase.in_steps and text.startswith(("rising", "falling")):
                text += " in steps"
            doing.setdefault(text, []).append(course)
        text = _clauses(words, courses, doing)
        if is_whole and all((x.values[rows] == x.rest).all() for x in courses):
            text = "no action"
        sentences.append(f"{_during(words, edges, rows)}: {text}.")
    return sentences


def _clauses(
    words: Words, courses: list[ControlPath], doing: Mapping[str, list[ControlPath]]
) -> str:
    """Join what each course does. The groups of one control share its name."""
    control, *others = {Element.of(x.key).variable for x in courses}
    if others or len(courses) == 1:
        return "; ".join(f"{listed([x.name for x in alike])} {k}" for k, alike in doing.items())
    told = [f"{k} for {listed([group_of(x.key) for x in alike])}" for k, alike in doing.items()]
    return f"{words.name(control)} {'; '.join(told)}"


def _during(words: Words, edges: np.ndarray, rows: slice) -> str:
    first, last = words.when(edges[rows.start]), words.when(edges[rows.stop])
    if rows.stop == edges.size - 1:
        return f"From {first} to the end" if rows.start else "Throughout"
    if first[0].isdigit() and first.split()[2:] == last.split()[2:] and ":" not in first:
        first = first.rpartition(" ")[0]  # the year is said once
    return f"From {first} until {last}"


def _doing(
    words: Words, edges: np.ndarray, course: ControlPath, rows: slice, shape: PhaseShape
) -> str:
    key, values = course.key, course.values[rows]
    low, high = values.min(), values.max()
    if shape is PhaseShape.HOLD or number(low) == number(high):
        return f"at {words.amount(key, float(np.median(values)))}"
    if shape is PhaseShape.RAMP:
        verb = "rising" if values[-1] > values[0] else "falling"
        return f"{verb} from {words.value(key, values[0])} to {words.amount(key, values[-1])}"
    average = words.value(key, float(np.average(values, weights=np.diff(edges))))
    is_lowered = course.rest - low > high - course.rest
    peak = edges[values.argmin() if is_lowered else values.argmax()]
    extreme = f"{'lowest' if is_lowered else 'highest'} {words.on(peak)}"
    ends = f"{words.value(key, low)} and {words.amount(key, high)}"
    return f"between {ends} ({average} on average, {extreme})"


def _spells(words: Words, edges: np.ndarray, course: ControlPath) -> str | None:
    """Tell the times when an on/off control is on, if it switches too often for phases."""
    values, rest = course.values, course.rest
    acting = values[values != rest]
    spells = edges[np.flatnonzero(np.diff(values != rest, prepend=False, append=False))]
    if not MOST_PHASES <= spells.size <= 2 * _MOST_SPELLS or np.ptp(acting) > FLAT * course.size:
        return None
    times = [f"from {words.when(a)} until {words.when(b)}" for a, b in spells.reshape(-1, 2)]
    on, off = (words.amount(course.key, level) for level in (acting[0], rest))
    return f"Hold {course.name} at {on} {listed(times)}; otherwise at {off}."


TOPIC = Topic(say=_say, show=_show, overlays={"plan": controls}, files=("plan.csv",))
