"""This topic says what to do: the decisions, the plan in a few phases, and any feedback law."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from epiplan.expressions import listed
from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.verdict import Status
from epiplan.outcomes.words import Words
from epiplan.problem import Element
from epiplan.reporting.blocks import Block, Bullets, Code, Section, Topic, few, figures, table
from epiplan.reporting.charts.panel import Band, Line, Panel
from epiplan.reporting.charts.style import MOST_LINES
from epiplan.reporting.drawing import bands, by_group, compared, controls_of, held, overlaid
from epiplan.reporting.phases import FLAT, PhaseShape, phases_of
from epiplan.reporting.run import Columns, Names, Run, groups_of

MOST_PHASES = 6  # One control gets this many sentences, and each further one adds two.
_MOST_TOGETHER = 4  # This many controls, or groups of one, can share a sentence.
_MOST_SENTENCES = 14  # The summary has this many, and the report's section has the rest.
_ALIKE = 0.01  # Groups whose totals differ by less than this share are said to act alike.
AT_BOUND = 1e-3  # A search stops just short of a bound, but within this share of the range.


def heading(run: Run) -> str:
    """Return the heading of the plan or the rule. Only a verified optimum is advice."""
    if run.outcome.command == "simulate":
        return "The response" if run.outcome.feedback else f"The {run.subject} followed"
    headings = {Status.OPTIMAL: "What to do", Status.INFEASIBLE: f"The closest {run.subject}"}
    return headings.get(run.outcome.status, f"The {run.subject} found")


def _say(run: Run) -> Iterator[Section]:
    outcome, calmed = run.outcome, ""
    decisions = few([_decision(run, *item) for item in (outcome.decisions or {}).items()], 12)
    phases = [] if outcome.policy or run.is_fit else plan_sentences(run)
    laws = Code(line for x in (outcome.feedback or {}).values() for line in x.law.splitlines())
    if calming := outcome.calming:
        change = "lowers the objective" if run.maximises else "raises the cost"
        price = f"which {change} by {run.cost(calming.extra_cost, 2)} ({percent(calming.share, 2)})"
        calmed = (
            f"The plan was calmed from {calming.reversals_before:,} quick reversals to "
            f"{calming.reversals or 'none'}, {price if calming.extra_cost else 'at no cost'}."
        )
    yield Section(heading(run), decisions, few(phases, _MOST_SENTENCES, "plan.csv"), laws, calmed)
    yield Section("The search", outcome.search.message if outcome.search else None)


def _decision(run: Run, name: str, value: float) -> str:
    problem, words, spec = run.problem, run.words, run.problem.decisions[name]
    text = f"{words.opening(name)}: {words.amount(name, value, 5)}"
    if spec.is_date or (problem.time.start_date and problem.sections["time"]["end"] == name):
        text = f"{words.opening(name)}: {words.when(value)} (time {number(value, 5)})"
    if spec.is_open and run.outcome.command != "simulate":
        reach = 0 if spec.integer else AT_BOUND * (spec.high - spec.low)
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
    is_solved = rows and run.record.solved is not run.problem
    cites = "solved.toml has these values, and is ready to simulate." if is_solved else ""
    yield Section("The decisions", table(["Decision", "Value", "Range"], rows), cites=cites)
    if not run.outcome.policy:
        sentences = Bullets(plan_sentences(run))
        yield Section(
            "The closest plan" if run.outcome.status is Status.INFEASIBLE else "The plan",
            figures(controls(run), 9),
            sentences if len(sentences) > _MOST_SENTENCES + 1 else None,
            cites="plan.csv has the exact values. Each holds until the next row's time.",
        )
    note = "One course of the control serves all the simulated epidemics."
    yield Section("The feedback law", _laws(run), note=note if run.is_uncertain else "")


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


def controls(run: Run, names: Names = None) -> list[Panel]:
    """Draw each control over time. Under a rule, that is the band of levels that it sets."""
    if run.is_overlaid:
        return compared(run, {run.label: run.plan}, names)
    is_banded, panels = run.outcome.policy and len(run.plan) <= MOST_LINES + 1, []
    for name, columns in controls_of(run.plan, names).items():
        if len(columns) == 1 or is_banded:
            panels += [control_panel(run, column) for column in columns]
        else:
            values = {column: held(run, run.plan, [column])[1] for column in columns}
            panel = run.panel(name, f", {'mean ' if run.outcome.policy else ''}by {run.grouping}")
            panels.append(by_group(panel, held(run, run.plan, columns)[0], values, steps=True))
    return panels


def control_panel(run: Run, column: str) -> Panel:
    """Draw one column of the plan."""
    panel, (x, y) = run.panel(column), held(run, run.plan, [column])
    corners, levels = np.repeat(x, 2)[1:-1], run.parts("levels", "control").get(column)
    if levels and (levels["q025"] != levels["q975"]).any():
        median = Line(x, np.append(levels["q50"], levels["q50"][-1]), "median", steps=True)
        quantiles = {name: np.repeat(values, 2) for name, values in levels.items()}
        panel.marks += [*bands(quantiles | {"time": corners}), median]
    else:
        rest = np.full(corners.size, run.rests[column])
        shading = Band(corners, rest, np.repeat(y[:-1], 2), opacity=0.12)
        panel.marks += [shading, Line(x, y, steps=True)]
    return panel


class ControlPath:
    """A ControlPath is one control over time, or the average of its groups.

    `key` finds its label, and `name` stands in sentences. `size` is its largest move from rest,
    which is at least `move`. Values that are nearly at rest are put exactly there.
    """

    def __init__(self, key: str, name: str, values: np.ndarray, rest: float, move: float = 0):
        self.key, self.name, self.rest = key, name, rest
        # Three digits cannot show a move that is much smaller than the level of rest.
        self.size = max(float(np.abs(values - rest).max()), move, abs(rest) / 4) or 1.0
        self.values = np.where(np.abs(values - rest) < FLAT * self.size, rest, values)


def plan_sentences(run: Run) -> list[str]:
    """Describe the plan: which groups come first, and then what is done in each phase."""
    if not run.plan or not run.plan["time"].size:
        return []
    words, rests, notes, is_whole = run.words, run.rests, [], True
    edges = np.append(run.plan["time"].astype(float), run.problem.time.end)
    batches: list[list[ControlPath]] = []
    for control, names in controls_of(run.plan).items():
        columns = {name: run.plan[name].astype(float) for name in names}
        if not np.isfinite(list(columns.values())).all():
            notes.append(f"{words.opening(control)} is undefined at times.")
            is_whole = False
            continue
        rest = float(np.mean([rests[name] for name in names]))
        notes += _who_comes_first(words, control, columns, edges, rest)
        if len(names) > _MOST_TOGETHER:
            name = f"the average of {words.name(control)} over {len(names):,} groups"
            paths = [ControlPath(control, name, np.mean(list(columns.values()), axis=0), rest)]
            is_whole = False
        else:
            move = max(float(np.abs(x - rests[name]).max()) for name, x in columns.items())
            paths = [ControlPath(k, words.name(k), x, rests[k], move) for k, x in columns.items()]
        if not batches or len(batches[-1]) + len(paths) > _MOST_TOGETHER:
            batches.append([])
        batches[-1] += paths
    is_whole &= len(batches) == 1
    return notes + [x for batch in batches for x in phase_sentences(words, edges, batch, is_whole)]


def _who_comes_first(
    words: Words, control: str, columns: Columns, edges: np.ndarray, rest: float
) -> Iterator[str]:
    """Name the groups for which a control acts most when it begins, and over the whole time."""
    groups = [" with ".join(groups_of(name)) for name in columns]
    values = np.array([*columns.values()])
    is_lowered = values.mean() < rest
    moves = rest - values if is_lowered else values - rest

    def leaders(sizes: np.ndarray) -> str:
        if np.ptp(sizes) <= _ALIKE * np.abs(sizes).max():
            return ""
        most = [groups[k] for k in np.argsort(-sizes, kind="stable")[:3] if sizes[k] > sizes.mean()]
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


def phase_sentences(
    words: Words, edges: np.ndarray, paths: list[ControlPath], is_whole: bool = True
) -> list[str]:
    """Return a sentence for each phase. If `is_whole`, the plan has no controls but these."""
    if len(paths) == 1 and (sentence := _spells(words, edges, paths[0])):
        return [sentence]
    most, sentences = MOST_PHASES + 2 * (len(paths) - 1), []
    for phase in phases_of(edges, np.column_stack([x.values / x.size for x in paths]), most):
        rows, doing = phase.rows, dict[str, list[ControlPath]]()
        for path, shape in zip(paths, phase.shapes, strict=True):
            text = _doing(words, edges[rows.start : rows.stop + 1], path, rows, shape)
            if phase.in_steps and text.startswith(("rising", "falling")):
                text += " in steps"
            doing.setdefault(text, []).append(path)
        control, *others = {Element.of(x.key).variable for x in paths}
        if is_whole and all((x.values[rows] == x.rest).all() for x in paths):
            text = "no action"
        elif others or len(paths) == 1:
            text = "; ".join(f"{listed([x.name for x in doing[how]])} {how}" for how in doing)
        else:  # The groups of one control share its name.
            groups = {how: [",".join(groups_of(x.key)) for x in doing[how]] for how in doing}
            text = "; ".join(f"{how} for {listed(groups[how])}" for how in doing)
            text = f"{words.name(control)} {text}"
        sentences.append(f"{_during(words, edges, rows)}: {text}.")
    return sentences


def _during(words: Words, edges: np.ndarray, rows: slice) -> str:
    first, last = words.when(edges[rows.start]), words.when(edges[rows.stop])
    if rows.stop == edges.size - 1:
        return f"From {first} to the end" if rows.start else "Throughout"
    if first[0].isdigit() and first.split()[2:] == last.split()[2:] and ":" not in first:
        first = first.rpartition(" ")[0]  # The year is said once.
    return f"From {first} until {last}"


def _doing(
    words: Words, edges: np.ndarray, path: ControlPath, rows: slice, shape: PhaseShape
) -> str:
    """Say what a control does in one phase, as in `rising from 0.1 to 0.3`."""
    key, values = path.key, path.values[rows]
    low, high = values.min(), values.max()
    if shape is PhaseShape.HOLD or number(low) == number(high):
        return f"at {words.amount(key, float(np.median(values)))}"
    if shape is PhaseShape.RAMP:
        verb = "rising" if values[-1] > values[0] else "falling"
        return f"{verb} from {words.value(key, values[0])} to {words.amount(key, values[-1])}"
    average = words.value(key, float(np.average(values, weights=np.diff(edges))))
    is_lowered = path.rest - low > high - path.rest
    peak = edges[values.argmin() if is_lowered else values.argmax()]
    extreme = f"{'lowest' if is_lowered else 'highest'} {words.on(peak)}"
    ends = f"{words.value(key, low)} and {words.amount(key, high)}"
    return f"between {ends} ({average} on average, {extreme})"


def _spells(words: Words, edges: np.ndarray, path: ControlPath) -> str | None:
    """List up to twelve spells in which an on/off control is on, if it has too many phases."""
    acting = path.values[path.values != path.rest]
    switches = edges[np.flatnonzero(np.diff(path.values != path.rest, prepend=False, append=False))]
    if not MOST_PHASES <= switches.size <= 24 or np.ptp(acting) > FLAT * path.size:
        return None
    times = [f"from {words.when(a)} until {words.when(b)}" for a, b in switches.reshape(-1, 2)]
    on, off = (words.amount(path.key, level) for level in (acting[0], path.rest))
    return f"Hold {path.name} at {on} {listed(times)}; otherwise at {off}."


TOPIC = Topic(say=_say, show=_show, overlays={"plan": overlaid(controls)}, files=("plan.csv",))
