"""Signals: what is reported of each epidemic as it unfolds, and when that is known."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epiplan.model import Model, State
from epiplan.model.build import ModelBuilder
from epiplan.observation.noise import NOISES
from epiplan.observation.observed import interpret, label_of
from epiplan.problem import Element
from epiplan.problem.policy import SignalSpec

# A share of a signal's period within which two times are one.
_INSTANT = 1e-9


@dataclass(frozen=True, eq=False)
class Signal:
    """One series of reports. A signal with a value for each group makes several of these."""

    name: Element
    spec: SignalSpec
    watched: ca.SX  # a level, or the running total whose rises are reported
    start: float
    delay: float
    share: float = 1.0  # of what happens that is counted

    @property
    def is_count(self) -> bool:
        return NOISES[self.spec.noise].is_count

    def ends(self, until: float) -> np.ndarray:
        """Of the reports' periods, up to a time."""
        count = int((until - self.start) / self.spec.every + _INSTANT)
        return self.start + self.spec.every * np.arange(1, count + 1)

    def known(self, time: float) -> int:
        """How many reports are known by then."""
        return max(int((time - self.delay - self.start) / self.spec.every + _INSTANT), 0)


def signals_of(builder: ModelBuilder, model: Model) -> tuple[Model, tuple[Signal, ...]]:
    """The model gains a running total for each rate that is reported."""
    problem, signals, totals = builder.problem, [], []
    for spec in problem.signals.values():
        for name, watched in _observed(model, spec).items():
            alone = replace(model, outputs={label_of(spec): watched})
            if interpret(problem, spec, alone).text != spec.observes.text.strip():
                total = builder.symbols.new(f"total({name})")
                totals.append(State(Element(total.name()), total, ca.SX(0), watched, False))
                watched = total
            signals.append(Signal(name, spec, watched, problem.time.start, spec.delay))
    return replace(model, states=(*model.states, *totals)), tuple(signals)


def label(spec: SignalSpec) -> str:
    """Of what a signal observes, among the extra outputs that the model is built with."""
    return f"signals.{spec.name}.observes"


def _observed(model: Model, spec: SignalSpec) -> dict[Element, ca.SX]:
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
