"""A plan as one would brief it: a sentence for each of a few dated phases."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.formatting import number
from epiplan.outcomes.record import Record
from epiplan.problem import Element, TimeSpan
from epiplan.reporting.phases import FLAT, Shape, phases_of
from epiplan.reporting.wording import on, rests_of, when

MOST_PHASES, _MORE_PER_CONTROL = 6, 2
_MOST_TOGETHER = 4  # controls, or groups of one, in the same phases
_MOST_SPELLS = 12  # of an on/off control, listed in one sentence
_MOST_NAMED = 3  # of the groups that act most
_ALIKE = 0.01  # groups whose totals are within this share act alike
# A move counts as at least this share of the rest, as three digits do not show finer ones.
_LEAST_MOVE = 0.25


@dataclass(frozen=True, eq=False)
class Course:
    """A control over time, or the average of its groups."""

    name: str
    values: np.ndarray
    rest: float
    size: float  # its largest move from rest, in any group

    @classmethod
    def of(cls, name: str, values: np.ndarray, rest: float = 0.0, move: float = 0.0) -> Course:
        size = max(float(np.abs(values - rest).max()), move, _LEAST_MOVE * abs(rest)) or 1.0
        return cls(name, np.where(np.abs(values - rest) < FLAT * size, rest, values), rest, size)


def plan_in_words(record: Record) -> list[str]:
    plan, span = record._tables.get("plan"), record.problem.time
    if plan is None or not len(plan):
        return []
    edges, rests = np.append(plan["time"].to_numpy(float), span.end), rests_of(record.problem)
    plan = plan.drop(columns=["time", "date"], errors="ignore")
    controls: dict[str, dict[str, np.ndarray]] = {}
    for name, values in zip(plan.columns, plan.to_numpy(float).T, strict=True):
        controls.setdefault(Element.of(name).variable, {})[name] = values
    batches: list[list[Course]] = []
    notes = []
    for control, columns in controls.items():
        if not np.isfinite(list(columns.values())).all():
            notes.append(f"{control} is undefined at times.")
            continue
        if len(columns) > _MOST_TOGETHER:
            rest = float(np.mean([rests[name] for name in columns]))
            average = np.mean(list(columns.values()), axis=0)
            courses = [Course.of(f"average {control}", average, rest)]
            notes.append(_groups(control, columns, edges, rest))
        else:
            move = max(float(np.abs(x - rests[name]).max()) for name, x in columns.items())
            courses = [Course.of(name, x, rests[name], move) for name, x in columns.items()]
        if not batches or len(batches[-1]) + len(courses) > _MOST_TOGETHER:
            batches.append([])
        batches[-1] += courses
    is_whole = len(batches) == 1 and not notes
    return [line for batch in batches for line in briefed(span, edges, batch, is_whole)] + notes


def briefed(
    span: TimeSpan, edges: np.ndarray, courses: list[Course], is_whole: bool = True
) -> list[str]:
    """`is_whole` says that the courses are all of the plan, so that their rest is no action."""
    if len(courses) == 1 and (sentence := _spells(span, edges, courses[0])):
        return [sentence]
    most = MOST_PHASES + _MORE_PER_CONTROL * (len(courses) - 1)
    sentences = []
    for phase in phases_of(edges, np.column_stack([x.values / x.size for x in courses]), most):
        rows, doing = phase.rows, dict[str, list[str]]()
        for course, shape in zip(courses, phase.shapes, strict=True):
            words = _doing(span, edges[rows.start : rows.stop + 1], course, rows, shape)
            steps = " in steps" * (phase.in_steps and shape is Shape.RAMP and " to " in words)
            doing.setdefault(words + steps, []).append(course.name)
        text = "; ".join(f"{listed(names)} {words}" for words, names in doing.items())
        if is_whole and all((x.values[rows] == x.rest).all() for x in courses):
            text = f"no action ({text})"
        sentences.append(f"{_during(span, edges, rows)}: {text}.")
    return sentences


def _during(span: TimeSpan, edges: np.ndarray, rows: slice) -> str:
    first, last = when(span, edges[rows.start]), when(span, edges[rows.stop])
    if rows.stop == edges.size - 1:
        return f"From {first} to the end" if rows.start else "Throughout"
    if span.start_date and first.split()[2:] == last.split()[2:] and ":" not in first:
        first = first.rpartition(" ")[0]  # the year is said once
    return f"From {first} until {last}"


def _doing(span: TimeSpan, edges: np.ndarray, course: Course, rows: slice, shape: Shape) -> str:
    values = course.values[rows]
    low, high = number(values.min()), number(values.max())
    if shape is Shape.HOLD or low == high:
        return f"at {number(float(np.median(values)))}"
    if shape is Shape.RAMP:
        verb = "rising" if values[-1] > values[0] else "falling"
        return f"{verb} from {number(values[0])} to {number(values[-1])}"
    average = number(float(np.average(values, weights=np.diff(edges))))
    is_lowered = course.rest - values.min() > values.max() - course.rest
    peak = edges[values.argmin() if is_lowered else values.argmax()]
    extreme = f"{'lowest' if is_lowered else 'highest'} {on(span, peak)}"
    return f"between {low} and {high} ({average} on average, {extreme})"


def _spells(span: TimeSpan, edges: np.ndarray, course: Course) -> str | None:
    """The times when an on/off control is on, if it switches too often for phases."""
    values, rest = course.values, course.rest
    acting = values[values != rest]
    spells = edges[np.flatnonzero(np.diff(values != rest, prepend=False, append=False))]
    if not MOST_PHASES <= spells.size <= 2 * _MOST_SPELLS or np.ptp(acting) > FLAT * course.size:
        return None
    times = [f"from {when(span, a)} until {when(span, b)}" for a, b in spells.reshape(-1, 2)]
    return f"{course.name} at {number(acting[0])} {listed(times)}; otherwise at {number(rest)}."


def _groups(control: str, columns: Mapping[str, np.ndarray], edges: np.ndarray, rest: float) -> str:
    """What the average hides."""
    labels, values = [Element.of(name).groups for name in columns], np.array([*columns.values()])
    kind = "pairs of groups" if len(labels[0]) > 1 else "groups"
    sentence = f"The average of {control} is over {len(labels):,} {kind}."
    is_lowered = values.mean() < rest
    totals = values @ np.diff(edges) * (-1 if is_lowered else 1)
    if np.ptp(totals) <= _ALIKE * np.abs(totals).max():
        return sentence
    order = np.argsort(-totals, kind="stable")[:_MOST_NAMED]
    most = [" with ".join(labels[k]) for k in order if totals[k] > totals.mean()]
    tied = int((totals >= totals.max() - _ALIKE * abs(totals.max())).sum()) - len(most)
    most += [f"{tied} more"] if tied > 0 else []
    extreme = "lowest" if is_lowered else "highest"
    return f"{sentence} Over the whole time it is {extreme} for {listed(most)}."
