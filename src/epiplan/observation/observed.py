"""This module decides if `observes` is a level, a running total, or a rate to add up."""

from __future__ import annotations

import re
from dataclasses import dataclass

import casadi as ca
import numpy as np

from epiplan.engine import System, column, depends
from epiplan.errors import InputError
from epiplan.model import Model
from epiplan.problem import DataSpec, Element, Problem
from epiplan.problem.names import reached
from epiplan.problem.policy import SignalSpec
from epiplan.simulation.faults import initial_states

_NEW = re.compile(r"(?<![a-z])(new|weekly|monthly|nuovi|neue?)(?![a-z])", re.IGNORECASE)
_RATE = re.compile(r"daily|per.?day|av(era)?g|mean|rate|smooth|new.?(york|zealand|jersey)", re.I)
_PROBES = 256  # A rise is tested at this many random states. More would find a rarer fall.
_ROUNDING = 1e-9  # A change under this share of its terms' sizes is only terms that cancel.


@dataclass(frozen=True)
class Observed:
    """An Observed is the quantity of the model that a series measures."""

    text: str  # The data measure this expression's values, or their differences.
    description: str  # Users are told that the data are compared with this.
    never_falls: bool
    starts_at_zero: bool
    notes: tuple[str, ...] = ()
    is_rate: bool = False  # It is read as a level, but is a flow's amount in a unit of time.
    is_total: bool = False  # It is read as a level, but is a flow's running total.


def label_of(spec: DataSpec | SignalSpec) -> Element:
    """Return the name of a series' quantity among the model's outputs."""
    groups = spec.name.groups if isinstance(spec, DataSpec) else ()
    return Element(f"data.{spec.entry.keys[-1]}.observes", groups)


def interpret(problem: Problem, spec: DataSpec | SignalSpec, model: Model) -> Observed:
    """Return what a series measures, in a model that has its `observes` as an output."""
    text, value = spec.observes.text.strip(), _sample_expression(problem, spec, model)
    rising, is_plain_sum = _behaviour(model, value)
    totals = [state.symbol for state in model.states if not state.is_compartment]
    compartments = [state.symbol for state in model.states if state.is_compartment]
    has_total, has_stock = (depends(value, symbols).any() for symbols in (totals, compartments))
    definitions = {k: [x] for k, x in problem.derived.items()} | dict.fromkeys(problem.flows, ())
    names_flow = bool(reached([spec.observes], definitions) & problem.flows.keys())
    is_total = bool(has_total and not has_stock)
    if spec.kind == "level":
        is_rate = names_flow and not has_total
        return Observed(text, text, rising, False, is_rate=is_rate, is_total=is_total and rising)
    if spec.noise in ("binomial", "beta-binomial"):
        return Observed(f"total({text})", f"the mean of {text} over each period", True, True)
    if has_total or (not names_flow and (rising or (is_plain_sum and spec.kind == "cumulative"))):
        return Observed(text, f"the rise of {text}", rising, is_total)
    if is_plain_sum and not names_flow:
        flows = f" ({', '.join(list(problem.flows)[:6])})" if problem.flows else ""
        raise spec.observes.error(
            f"{text} is a number of people at one time, which can fall, so it does not give new "
            f'counts. Observe the flow that they count{flows}, or set kind = "level".'
        )
    notes = []
    if not names_flow and spec.kind == "cumulative":
        notes.append(
            f"{text} is read as a rate, and added up over time. Write total({text}) to confirm "
            'that, or set kind = "level" if it is the count itself.'
        )
    return Observed(f"total({text})", f"{text}, added up over time", True, True, tuple(notes))


def check_kind(place: str, spec: DataSpec, observed: Observed) -> list[str]:
    """Return warnings about a series that is read as a level, but may be something else.

    If the user gave no `kind`, raise an error that asks for it instead.
    """
    if spec.kind != "level":
        return []
    doubt = None if spec.is_kind_given else _without_kind(spec, observed)
    if spec.cumulative and not observed.never_falls:
        doubt = (
            f"the column only rises, as a cumulative count does, but it is compared with "
            f"{observed.description}, which can fall. If it is a running total, set kind = "
            '"cumulative" and observe the flow that it counts. If not, add cumulative = false'
            + ("." if spec.is_kind_given else ' and kind = "level".')
        )
    if doubt and not spec.is_kind_given:
        raise InputError(f"{place}: {doubt}")
    return [doubt] if doubt else []


def _without_kind(spec: DataSpec, observed: Observed) -> str | None:
    """Return why a series with no `kind` should not be taken for a level, or None if it may."""
    heading, usual, text = spec.series.column, spec.rows.usual, observed.description
    choice = 'Set kind = "new" if each row counts the events of its period, or else kind = "level".'
    if observed.is_total:
        return (
            f"there is no `kind`, and {text} starts at 0. For a running total set kind = "
            '"cumulative", which allows for cases before the start. For new counts set kind = '
            '"new", and to compare each row with it as it stands, kind = "level".'
        )
    if spec.trials is not None or _RATE.search(heading):
        return None
    if observed.is_rate and abs(usual - 1) > 1e-6:
        return (
            f"the rows are {usual:g} apart, but with no `kind` each would be compared with {text} "
            f"in one unit of time. {choice}"
        )
    if _NEW.search(heading) and not observed.is_rate:
        return f"column {heading!r} would be compared with the level of {text}. {choice}"
    return None


def _sample_expression(problem: Problem, spec: DataSpec | SignalSpec, model: Model) -> ca.SX:
    """Return the model's expression for `observes`. It must be one number in each epidemic."""
    label, source = label_of(spec), spec.observes
    if label.groups and label not in model.outputs:
        raise source.error(
            "with `by`, this needs one value for each group of that grouping, and of no other. "
            'Leave out sum(...), or sum over the others alone, as in sum(x, "age").'
        )
    if label not in model.outputs and any(x.startswith(f"{label}[") for x in model.outputs):
        first = ", ".join(f'"{axis.labels[0]}"' for axis in problem.axes)
        raise source.error(
            "this has a value for each group, and a series has one. Write sum(...), or pick a "
            f"group, as in I[{first}]. For a series in each group, add `by`."
        )
    if (
        label not in model.outputs
        or label in model.final_outputs
        or System.of(model, [model.outputs[label]]).peaks.numel()
    ):
        raise source.error(
            "data measure one epidemic as it unfolds, so this cannot depend on a statistic, "
            "peak(...) or final(...). Observe a compartment, a flow or a total."
        )
    return model.outputs[label]


def _behaviour(model: Model, value: ca.SX) -> tuple[bool, bool]:
    """Return whether `value` never falls at random states, and whether it just adds states."""
    states = column([state.symbol for state in model.states])
    slopes = ca.gradient(value, states)
    terms = slopes * column([state.rate for state in model.states])
    others = [model.time, *(x.symbol for x in model.forcings), *(x.symbol for x in model.controls)]
    arguments = [states, column([*others, *(x.symbol for x in model.peaks)])]
    probe = ca.Function(
        "probe", [*arguments, model.input_symbols, model.constants], [terms, slopes]
    )

    start = initial_states(model, model.inputs.mean)[: states.numel(), None]
    generator, shape = np.random.default_rng(0), (states.numel(), _PROBES)
    # Each state is some part of its initial value, plus a few people so that none is empty.
    tried = 0.8 * start * 10 ** generator.uniform(-3, 0, shape)
    tried += (np.abs(start).max() or 1) * 10 ** generator.uniform(-8, -2, shape)
    samples = model.inputs.sample(_PROBES, generator)
    usual = [model.grid.mean(), *(x.values.mean() for x in model.forcings)]
    usual += [*((x.low + x.high) / 2 for x in model.controls), *np.ones(len(model.peaks))]
    found, weights = (x.full() for x in probe(tried, usual, samples, model.constant_values))
    change, size = found.sum(axis=0), np.abs(found).sum(axis=0)
    rising = bool((change >= -_ROUNDING * size).all() and (change > _ROUNDING * size).any())
    return rising, bool(np.isin(weights, (-1, 0, 1)).all() and weights.any())
