"""This module says what is reported of each epidemic as it unfolds, and when that is known."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from epiplan.errors import InputError
from epiplan.model import Model
from epiplan.model.build import ModelBuilder
from epiplan.observation.noise import NOISES
from epiplan.observation.observed import interpret, label_of
from epiplan.problem import Element, Problem
from epiplan.problem.fit import PastReports
from epiplan.problem.policy import SignalSpec

_INSTANT = 1e-9  # Times within this share of a signal's period differ only by rounding.


@dataclass(frozen=True, eq=False)
class Signal:
    """A Signal is one series of reports. A section with a value for each group makes several.

    Its reports are numbered from the first that `past` does not hold, whose period begins at
    `start`. So the reports in `past` have negative numbers.
    """

    name: Element
    spec: SignalSpec
    watched: ca.SX  # This is a level, or the running total whose rises are reported.
    start: float
    delay: float
    share: float = 1.0  # The reports count this share of what happens.
    past: PastReports = field(default_factory=PastReports)

    @property
    def is_count(self) -> bool:
        """Return whether its reports are whole numbers."""
        return NOISES[self.spec.noise].is_count

    @property
    def dated_from(self) -> float:
        """Return the beginning of its first period, by the dates that the reports bear."""
        return self.start + self.spec.lag

    def ends(self, until: float) -> np.ndarray:
        """Return the ends of the reports' periods, up to a time."""
        count = int((until - self.start) / self.spec.every + _INSTANT)
        return self.start + self.spec.every * np.arange(1, count + 1)

    def latest(self, time: float) -> int:
        """Return the number of the last report that is known by `time`."""
        return math.floor((time - self.delay - self.start) / self.spec.every + _INSTANT) - 1

    def known(self, time: float) -> int:
        """Return how many reports are known by `time`, besides those in `past`."""
        return max(self.latest(time) + 1, 0)


def periods_by(spec: SignalSpec, elapsed: float) -> tuple[int, bool]:
    """Return how many periods end within `elapsed`, and whether a count is then under way."""
    ended = int(elapsed / spec.every + _INSTANT)
    return ended, spec.kind != "level" and elapsed / spec.every - ended > _INSTANT


def signals_of(builder: ModelBuilder, model: Model) -> tuple[Model, tuple[Signal, ...]]:
    """Return the signals, and the model with a running total for each rate that they report."""
    problem, symbols, signals, totals = builder.problem, builder.symbols, [], []
    for spec in problem.signals.values():
        if unknown := spec.unknown_spread:
            raise spec.error(
                f"a rule reads this series, and its `{unknown}` is not yet known. Run `epiplan "
                f"fit`, and go on from the fitted.toml that it writes. Or give `{unknown}` here."
            )
        is_rate = watched_text(problem, spec, model) != spec.observes.text.strip()
        for name, watched in observed_by(model, spec).items():
            if is_rate:
                totals.append(symbols.add_total(symbols.new(f"total({name})"), watched))
                watched = totals[-1].symbol
            start, delay = spec.begins(problem.time.start), spec.delay + spec.lag
            signal = Signal(name, spec, watched, start, delay, spec.share)
            signals.append(_resumed(problem, signal))
    return replace(model, states=(*model.states, *totals)), tuple(signals)


def watched_text(problem: Problem, spec: SignalSpec, model: Model) -> str:
    """Return the expression whose values or rises a signal reports: a rate goes inside `total`."""
    first = next(iter(observed_by(model, spec).values()))
    return interpret(problem, spec, replace(model, outputs={label_of(spec): first})).text


def _resumed(problem: Problem, signal: Signal) -> Signal:
    """Return the signal with its periods so far, if [past] has them."""
    if (past := problem.past.signals.get(signal.name)) is None:
        return signal
    first = signal.spec.begins(problem.time.origin)
    periods = sum(periods_by(signal.spec, problem.time.start - first))
    if (given := len(past.reports) + len(past.pending)) != periods:
        raise InputError(
            f"{problem.place('past', 'signals', signal.name)}: `reports` and `pending` cover "
            f"{given} period(s), and from time.origin to time.start there are {periods}. If you "
            "changed `every`, fit again, or remove this entry to begin the reports anew."
        )
    start = first + signal.spec.every * len(past.reports)
    return replace(signal, start=start, past=past)


def label(spec: SignalSpec) -> str:
    """Return the name of what a signal observes, among the extra outputs of a model."""
    return f"signals.{spec.name}.observes"


def observed_by(model: Model, spec: SignalSpec) -> dict[Element, ca.SX]:
    """Return the model's outputs under the signal's label, by the signal's name in each group."""
    found = {
        element.renamed(spec.name): value
        for name, value in model.outputs.items()
        if (element := Element.of(name)).variable == label(spec) and name not in model.final_outputs
    }
    if not found:
        raise spec.observes.error(
            "a signal reports on one epidemic as it unfolds, so this cannot depend on a "
            "statistic or on final(...). Observe a compartment, a flow or a total."
        )
    return found
