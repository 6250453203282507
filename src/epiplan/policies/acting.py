"""This module applies a policy to real reports, and gives the levels to hold."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epiplan.errors import InputError
from epiplan.outcomes.formatting import aligned
from epiplan.policies.advice import Advice, Adviser
from epiplan.policies.assembly import model_with_policy
from epiplan.policies.controller import controller_of
from epiplan.policies.reports import read_reports
from epiplan.policies.wording import card_of, rule_sentences
from epiplan.problem import Problem
from epiplan.spelling import suggestion


class Policy:
    """A Policy holds the rules of a result. `print` gives them in words."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._controller = problem, controller_of(model_with_policy(problem))

    def __reduce__(self) -> tuple[Any, ...]:
        return Policy, (self._problem,)

    def __repr__(self) -> str:
        return f"<Policy for {', '.join(self._problem.policy)}>"

    def __str__(self) -> str:
        lines = []
        for name, sentences in rule_sentences(self._problem).items():
            lines += [*sentences, *aligned(card_of(self._problem, name))]
        return "\n".join(lines)

    def act(self, t: Any, reports: Mapping[str, ArrayLike]) -> dict[str, Any]:
        """Return each control's level for the period that begins at `t`, a time or a date.

        The last axis of a signal's array holds the reports known by `t`, oldest first, without any
        that [past] already holds. Any axes before it are epidemics. With fewer reports than are
        due, the signal is taken to have been running that late all along.
        """
        time, controller = self._time(t), self._controller
        series = self._series(reports)
        try:
            shape = np.broadcast_shapes(*(x.shape[:-1] for x in series.values()))
        except ValueError:
            raise InputError("reports: the signals have different numbers of epidemics.") from None
        signals = list(controller.signals)
        for index, values in series.items():
            if (missing := signals[index].known(time) - values.shape[-1]) > 0:
                delay = signals[index].delay + missing * signals[index].spec.every
                signals[index] = replace(signals[index], delay=delay)
        late = replace(controller, signals=tuple(signals))
        count = int(np.prod(shape))
        given = {
            index: np.broadcast_to(x, (*shape, x.shape[-1])).reshape(count, x.shape[-1]).T
            for index, x in series.items()
        }
        history = late.replayed(given, count, time)
        levels = history.ledger[history.script.last_levels]
        return {
            str(steered.control.name): row.reshape(shape) if shape else float(row[0])
            for steered, row in zip(late.controls, levels, strict=True)
        }

    def advise(self, reports: Any, at: Any = None, **keys: Any) -> Advice:
        """Return the levels to hold now, and the next report that would change them.

        `reports` is a file or a DataFrame, with `time` or `date` and a column for each signal. `at`
        is today, by default the start of the first period after the last report is known. `keys`
        say how to read the table, as in [data]: `where={"region": "North"}`.
        """
        controller, span = self._controller, self._problem.time
        signals = [signal for signal in controller.signals if signal.name in self.signals]
        series, notes = read_reports(reports, signals, span, keys)
        time = None if at is None else self._time(at)
        advice = Adviser(self.act, controller, series).advice(time, span)
        return replace(advice, warnings=(*notes, *advice.warnings))

    @property
    def signals(self) -> tuple[str, ...]:
        """Return the names of the signals that the rules read."""
        sources = sorted({k for x in self._controller.controls for k in x.rule.signals})
        return tuple(str(self._controller.signals[source].name) for source in sources)

    def _time(self, when: Any) -> float:
        """Return a time or a date as a time, which must lie within the horizon."""
        span = self._problem.time
        try:
            time = span.to_time(when)
        except InputError as error:
            raise InputError(f"the time: {error}") from None
        if not span.start <= time < span.end:
            raise InputError(
                f"The policy has no level for time {span.label(time)}: it runs from "
                f"{span.label(span.start)} until {span.label(span.end)}. To go on, move time.end "
                "and optimise again."
            )
        return time

    def _series(self, reports: Mapping[str, ArrayLike]) -> dict[int, np.ndarray]:
        """Return the checked reports, by each signal's index in the policy."""
        names = [str(signal.name) for signal in self._controller.signals]
        if not isinstance(reports, Mapping):
            raise InputError('reports: give each signal by name, as in {"admitted": [3, 12]}.')
        found = {}
        for name, given in reports.items():
            if name not in names:
                raise InputError(f"reports: there is no signal {name!r}. {suggestion(name, names)}")
            try:
                values = np.asarray(given, float)
            except (TypeError, ValueError):
                values = np.array(np.nan)
            if not values.ndim or not np.isfinite(values).all():
                raise InputError(
                    f"reports: {name} needs a list or an array of numbers, oldest first, with "
                    "none missing."
                )
            found[names.index(name)] = values
        for name in self.signals:
            if name not in reports:
                raise InputError(f"reports: the rule reads {name}. Give it, as [] if none is in.")
        return found
