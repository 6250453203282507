"""This module turns a problem and its answers into what the page shows, as text or escaped HTML."""

from __future__ import annotations

import secrets
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

import epiplan as ep
from epiplan.expressions import listed
from epiplan.model import Control, Model, build_model
from epiplan.outcomes.formatting import apart
from epiplan.outcomes.verdict import Status
from epiplan.outcomes.words import OBJECTIVE, Words
from epiplan.policies.advice import Advice
from epiplan.policies.assembly import model_with_policy
from epiplan.policies.controller import controller_of
from epiplan.policies.signals import Signal
from epiplan.reporting.blocks import Alert, Figures, as_text
from epiplan.reporting.charts.panel import guide
from epiplan.reporting.charts.style import MOST_LINES
from epiplan.reporting.drawing import controls_of, held, overlaid
from epiplan.reporting.report import html_macros
from epiplan.reporting.run import Run, families, groups_of
from epiplan.reporting.topics import Summary, cost, epidemic, limits, plan, rule, sections_of
from epiplan.reporting.topics.status import badge, headline
from epiplan.results.result import Draft
from epiplan.verification.schedule import departures
from epiplan.web.questions import Offer, Question, leaves_a_choice
from epiplan.web.sliders import Slider, SliderKind

View = dict[str, Any]
_MOST_OUTPUTS = 16  # Each output that can be chosen is drawn for every answer, which takes time.
_MOST_GROUPS = 24  # So is each group of a control that can be changed by hand.
_MOST_PLANS = 3  # More controls than this share one place, to keep the epidemic in sight.
_MOST_LETTERS = 330  # A longer instruction would push the charts off the first screen.
_PIECES = 25  # A control with no `period` is drawn in this many pieces, each wide enough to hit.
_HEADROOM = 4  # A chart reaches this many times the plan, as a far bound would flatten it.


@dataclass(frozen=True, eq=False)
class Answer:
    """An Answer holds a question, the problem as it was asked, and the result."""

    question: Question
    problem: ep.Problem
    result: ep.Result
    # The page asks for its files by this token, which no answer of another server can have.
    token: str = field(default_factory=lambda: secrets.token_hex(8))

    @cached_property
    def run(self) -> Run:
        """Return the result, made ready for wording and drawing."""
        return Run(self.result)

    @cached_property
    def model(self) -> Model:
        """Return the model with all that the search chose filled in."""
        solved = self.result.solved
        return self.run.model if solved is self.result.problem else build_model(solved)

    @cached_property
    def signals(self) -> list[Signal]:
        """Return the series of reports that its rule reads, if it has one."""
        if not self.run.outcome.policy:
            return []
        signals = controller_of(model_with_policy(self.result.solved)).signals
        return [signal for signal in signals if signal.name in self.result.policy.signals]


def _macros(pixels: float) -> Any:
    """Return the macros for charts this wide, from a phone's to a desktop's, with 12-pixel text."""
    return html_macros(width=0.7 * min(max(pixels, 260), 1600))


def opening_view(offer: Offer) -> View:
    """Return what the page needs before any answer."""
    problem, span = offer.problem, offer.problem.time
    sliders = [
        {key: getattr(x, key) for key in ("label", "kind", "value", "low", "high", "step", "note")}
        | {"unit": x.unit, "text": offer.shown(x, x.value), "is_date": offer.is_date(x)}
        for x in offer.sliders
    ]
    return {
        "key": offer.key,
        "title": problem.title or "A plan for an epidemic",
        "source": problem.source,
        "dates": span.start_date and [span.start_date.isoformat()[:10], span.unit_days],
        "sliders": sliders,
        "options": offer.options,
        "has_choice": leaves_a_choice(problem),
    }


def draft_view(problem: ep.Problem, draft: Draft) -> View:
    """Return a plan that the search has reached, to draw over the last one."""
    columns = draft.plan.drop(columns="date", errors="ignore").fillna(0).to_dict("list")
    about = Words(problem).amount(OBJECTIVE, draft.objective)
    return {"plan": columns, "badge": [f"Draft, unverified: about {about}", "doubtful"]}


def answer_view(offer: Offer, answer: Answer, width: float, best: Answer | None = None) -> View:
    """Return an answer, `width` pixels wide. One's own plan or an option is set beside `best`."""
    run, question = answer.run, answer.question
    html, summary = _macros(width), Summary(run)
    subject = "Your plan" if question.own else f"“{question.option}”" if question.option else ""
    standing, alerts, rival = badge(run, subject or "Simulation"), summary.alerts, None
    if subject and (faults := _departures(answer)):
        standing = f"{subject}: cannot be carried out", "bad"
        alerts = [Alert(f"{subject} does what its controls do not allow.", faults[0]), *alerts]
    if best and best.result.status == Status.OPTIMAL and best.result.objective is not None:
        rival = f"the best {best.run.subject}", best.result.objective
    told = [x for x in summary.passages if x.title == plan.heading(run)]
    instruction = " ".join(x for passage in told for x in passage.blocks if isinstance(x, str))
    if len(instruction) > _MOST_LETTERS:
        instruction = f"{as_text(told[0].blocks)[0]} The rest is drawn, and told, below."
    stressed = "With the stresses" if question.stressed else ""
    values, decisions = dict(question.values), run.outcome.decisions or {}
    chosen = {
        place: decisions[str(x.path[1])]
        for place, x in enumerate(offer.sliders)
        if x.kind is SliderKind.DECISION and x.path[1] in decisions
    }
    return {
        "token": answer.token,
        "status": run.outcome.status,
        "cost": run.outcome.objective,
        "badge": standing,
        "headline": headline(run, subject, rival) or "This is what happens.",
        "instruction": instruction,
        "glance": _glance(run),
        "name": "; ".join(filter(None, [subject, *offer.changes(question), stressed])),
        "changes": answer.problem.title if question.values else "",
        "inputs": [f"{x.label}: {offer.shown(x, values.get(x))}" for x in offer.sliders],
        "decisions": chosen,
        "signals": "" if subject else _what_to_type(answer),
        "plan": {name: np.nan_to_num(x).tolist() for name, x in run.plan.items()},
        "plans": _plan_charts(answer, best, html),
        "outputs": list(_output_charts(run, html)),
        "card": html_macros(with_values=False, width=190).show(Figures(plan.controls(run)[:1])),
        "html": {
            "alerts": html.alerts(alerts),
            "tiles": html.tiles(summary.tiles),
            "warnings": html.warnings(run.outcome.warnings),
            "passages": html.passages(summary.passages),
            "sections": html_macros().sections(sections_of(run, live=True)),
        },
    }


def _glance(run: Run) -> list[str]:
    """Return the cost, and the risk of the limit that is nearest to being broken."""
    parts = []
    if run.outcome.objective is not None:
        parts.append(f"{run.cost_name}: {run.cost(run.outcome.objective)}")
    for name in [name for name in run.worst_first if name in run.chances][:1]:
        risk, allowed = apart(run.chances[name].risk, run.chances[name].allowed_risk)
        parts.append(f"Risk of breaking {run.words.quoted(name)}: {risk} ({allowed} allowed)")
    return parts


def _departures(answer: Answer) -> list[str]:
    """Say where a plan does what its controls do not allow."""
    model, columns = answer.model, answer.run.plan
    after = model.grid.size - 1 - model.end_index  # The controls rest in these intervals.
    levels = {str(x.name): np.append(columns[x.name], [x.rest] * after) for x in model.controls}
    return departures(model, levels, answer.result.solved.time)


def _what_to_type(answer: Answer) -> str:
    """Say how to give a rule its reports, or return an empty text if it reads none."""
    words, signals = answer.run.words, answer.signals
    columns = ["date" if answer.problem.time.start_date else "time", *(x.name for x in signals)]
    table = f"a table with the columns {listed(columns)}"
    if len(signals) != 1:
        return f"Paste {table}." if signals else ""
    name, every = words.name(signals[0].name), signals[0].spec.every
    return (
        f"Type the reports of {name} so far, oldest first, with spaces between. There is one every "
        f"{words.length(every)}, and the first is for the period that ends "
        f"{words.on(signals[0].dated_from + every)}. Or paste {table}."
    )


def _plan_charts(answer: Answer, best: Answer | None, html: Any) -> list[list[View]]:
    """Return the charts to choose from in each place. Those with a `control` can be redrawn."""
    run, controls, places = answer.run, {str(x.name): x for x in answer.model.controls}, []
    is_few = len(controls_of(run.plan)) <= _MOST_PLANS
    for name, columns in controls_of(run.plan).items():
        together = plan.controls(run, [name])
        is_together = len(together) == 1 and len(columns) <= MOST_LINES
        charts = []
        if together[0].heat:
            charts.append({"name": "all groups", "html": html.figure(together[0])})
        for column in columns[:_MOST_GROUPS]:
            control, top = controls[column], np.nanmax([run.plan[x] for x in columns])
            panel = together[0] if is_together else plan.control_panel(run, column)
            top = control.low + _HEADROOM * (top - control.low) if top > control.low else np.inf
            reach = control.low, min(control.high, top)
            panel = replace(panel, marks=[*panel.marks], reach=reach)
            if best and column in best.run.plan:
                label = "the rule, on average" if best.run.outcome.policy else "the plan before"
                ghost = guide(*held(best.run, best.run.plan, [column]), label)
                panel.marks.append(replace(ghost, steps=True))
            group = ",".join(groups_of(column))
            told = f"Change {group}" if is_few and group else run.words.name(column)
            chart = {"name": told, "html": html.figure(panel)}
            charts.append(chart | {"control": _editable(answer, control)})
        places.append(charts)
    return places if is_few else [[x for charts in places for x in charts]]


def _editable(answer: Answer, control: Control) -> View | None:
    """Return a control's range, and the stretches in which it can change, if there is a choice."""
    run, end = answer.run, answer.result.solved.time.end
    first, last = np.clip(control.during or (-np.inf, np.inf), run.plan["time"][0], end)
    instant = 1e-9 * (end - run.plan["time"][0])
    times = np.array([time for time in run.plan["time"] if first < time + instant < last])
    if control.low == control.high or not times.size:
        return None
    origin, length = control.during[0] if control.during else first, (last - first) / _PIECES
    pieces = np.floor((times - origin + instant) / (control.period or length))
    edges = [*times[np.diff(pieces, prepend=-np.inf) > 0].tolist(), float(last)]
    return {
        "column": control.name,
        "low": control.low,
        "high": control.high,
        "levels": control.levels,
        "is_share": run.words.is_share(control.name),
        "edges": edges,
        "pieces": [run.words.during(*ends) for ends in pairwise(edges)],
    }


def _output_charts(run: Run, html: Any) -> Iterator[View]:
    """Yield first what the limits bear on. A limit on no single output is drawn by itself."""
    capped, drawn = {cap.variable for cap in run.caps}, {cap.constraint for cap in run.caps}
    panels = [(x, x.key in capped) for x in epidemic.trajectories(run, run.focus[:_MOST_OUTPUTS])]
    sides = run.parts("limits", "constraint")
    undrawn = families(k for k, x in sides.items() if k not in drawn and x["time"].size > 1)
    panels += [(panel, True) for name in undrawn for panel in limits.values(run, [name])]
    # The order does not change with which limit is the nearest.
    for panel, is_limited in sorted(panels, key=lambda x: (not x[1], x[0].title if x[1] else "")):
        yield {"name": panel.title, "html": html.figure(panel), "is_limited": is_limited}


def remedy_view(offer: Offer, slider: Slider, now: float, found: Answer) -> View:
    """Return a change of one slider, from `now`, with which a plan was found."""
    value = dict(found.question.values)[slider]
    change = f"{'Up' if value > now else 'Down'} from {offer.shown(slider, now)}"
    return {
        "slider": offer.sliders.index(slider),
        "value": value,
        "name": f"{slider.label}: {offer.shown(slider, value)}",
        "note": ". ".join([change, *_glance(found.run)[:1]]),
    }


def advice_view(answer: Answer, advice: Advice) -> str:
    """Return the rule's advice as HTML."""
    html, warnings = html_macros(), rule.advice_warnings(answer.run, advice)
    passages = [x for x in rule.advice_passages(answer.run.words, advice) if x.blocks]
    return html.passages(passages) + html.warnings(warnings)


def refusal_view(error: ep.InputError) -> str:
    """Return, as HTML, why the reports could not be read."""
    return html_macros().alerts([Alert("These reports cannot be used.", str(error))])


def pins_view(answers: Mapping[str, Answer], width: float) -> View:
    """Return how each lettered answer's cost differs from the first's, and one chart of all."""
    first, *others = (x.run.labelled(letter, k) for k, (letter, x) in enumerate(answers.items()))
    gaps = {x.label: cost.compared_with(x, first.label, first.outcome.objective) for x in others}
    panels = overlaid(epidemic.trajectories)([first, *others], first.focus[:1])
    return {"gaps": gaps, "html": "".join(map(_macros(width).figure, panels))}
