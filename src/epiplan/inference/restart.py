"""A problem's sections rewritten to begin later, from the state reached by then."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from epiplan import expressions as ex
from epiplan.engine import System
from epiplan.inference.history import as_it_ran
from epiplan.inference.posterior import Posterior
from epiplan.inference.tracking.transition import Readout
from epiplan.inference.trajectories import values_at
from epiplan.model import ChanceConstraint, Constraint, Model, build_model
from epiplan.model.values import element_names
from epiplan.problem import Problem, Quantity, RandomProcess, TimeSeries
from epiplan.problem.draws import stem_of

Columns = dict[str, np.ndarray]


def obstacle(posterior: Posterior) -> str | None:
    """Why the problem cannot begin later, if it cannot."""
    model = posterior.model
    if System.of(model, [x.symbol for x in model.states if x.is_compartment]).peaks.numel():
        return "The flows depend on a peak(...), which cannot be carried to a later start."
    return None


class Restart:
    """Changes `sections` in place. Every expression keeps its meaning, but for peak(...)."""

    def __init__(self, posterior: Posterior, sections: dict[str, Any], start: float) -> None:
        self.problem: Problem = posterior.problem
        self.posterior, self.sections, self.start = posterior, sections, start
        self.labels = self.problem.groups.labels if self.problem.groups else ()
        # With dates, time 0 is always the start, so times written as numbers have to move.
        self.shift = start if self.problem.time.start_date is not None else 0.0
        self.warnings: list[str] = []
        self.carried: dict[str, str] = {}  # by total, the parameter that holds it so far

    def apply(self, inputs: np.ndarray, columns: Columns, states: np.ndarray | None) -> Columns:
        """Returns `columns` with the draws of the state, and of all that it depends on.

        A filter gives the `states` at the new start. Otherwise they follow from the inputs.
        """
        problem = self.problem
        self.sections.setdefault("parameters", {})
        self.drop_ended()
        totals = {self.new_name(k): text for k, text in enumerate(self.totals(), 1)}
        model = as_it_ran(problem, build_model(problem, totals, self.posterior.tracked))
        rank = int(bool(self.labels))
        parts = {name: element_names(name, rank, self.labels) for name in problem.compartments}
        for name, text in totals.items():
            options = (element_names(name, rank, self.labels) for rank in range(2 * rank + 1))
            found = [x for x in options if x[0] in model.outputs.keys() - model.final_outputs]
            if found:
                parts[name], self.carried[text] = found[0], name
            else:
                self.warnings.append(f"In fitted.toml, {text} counts from its new start.")

        names: list[str] = [name for group in parts.values() for name in group]
        if states is None:
            columns = columns | self.causes(model, names, inputs)
            reached = values_at(model, names, inputs, self.start)
        else:
            known = dict(zip((x.name for x in self.posterior.model.states), states, strict=True))
            states = np.array([known.get(x.name, 0 * states[0]) for x in model.states])
            reached = Readout(model, [model.outputs[x] for x in names])(self.start, inputs, states)
        values = dict(zip(names, reached, strict=True))
        columns = {k: x for k, x in columns.items() if stem_of(k) not in problem.compartments}
        for text, name in list(self.carried.items()):
            if not any(values[element].any() for element in parts[name]):
                del self.carried[text], parts[name]
        for name, group in parts.items():
            is_compartment = name in problem.compartments
            means = []
            for element in group:
                draws = values[element].clip(0) if is_compartment else values[element]
                varies = np.ptp(draws) > 1e-10 * np.abs(draws).max()
                means.append(float(f"{draws.mean():.{6 if varies else 12}g}"))
                if varies:
                    columns[element.renamed(name + "(0)" * is_compartment)] = draws
            shape = (len(self.labels),) * len(group[0].groups)
            section = "compartments" if is_compartment else "parameters"
            self.sections[section][name] = np.reshape(means, shape).tolist()
        self.move_times()
        self.each_expression(self.rewritten)
        return columns

    def causes(self, model: Model, names: list[str], inputs: np.ndarray) -> Columns:
        """The draws of inputs that the data do not inform, but that have shaped the state."""
        if model.inputs.dimension == len(self.posterior.parameters):
            return {}
        # Many copies in one call, so that all are integrated with the same steps.
        few, rows = inputs[:, :8], range(len(inputs))
        changed = [np.where(np.c_[rows] == row, np.roll(few, 1, axis=1), few) for row in rows]
        values = values_at(model, names, np.hstack([few, *changed]), self.start)
        base, *others = np.split(values, 1 + len(inputs), axis=1)
        return {model.inputs.names[k]: inputs[k] for k in rows if (others[k] != base).any()}

    def new_name(self, number: int) -> str:
        name = f"total_so_far_{number}"
        while any(name in table for table in self.sections.values() if isinstance(table, dict)):
            name += "_"
        return name

    def drop_ended(self) -> None:
        problem, sections = self.problem, self.sections
        for name, spec in problem.controls.items():
            parts = [x for x in self.posterior.controls if x.name.variable == name]
            if parts[0].during and parts[0].during[1] <= self.start:
                rest = np.reshape([x.rest for x in parts], (len(self.labels),) * spec.rank)
                sections["parameters"][name] = rest.tolist()
                del sections["controls"][name]
                sections.get("feedback", {}).pop(name, None)
                self.warnings.append(f"In fitted.toml, {name} is at rest: its window has ended.")
        for name, law in problem.feedback.items():
            if law.during and law.during[1] <= self.start and sections["feedback"].pop(name, None):
                self.warnings.append(f"fitted.toml leaves out feedback.{name}, which has ended.")
        model = self.posterior.model
        limits: list[Constraint | ChanceConstraint] = [
            *model.constraints,
            *model.chance_constraints,
        ]
        for name in problem.constraints:
            # The links of a chain are numbered.
            own = re.compile(rf"{re.escape(name)}(\.\d+)?(\[.*)?")
            ends = [limit.during[1] for limit in limits if own.fullmatch(limit.name)]
            if max(ends, default=np.inf) <= self.start:
                del sections["constraints"][name]
                self.warnings.append(f"fitted.toml leaves out '{name}': its window has ended.")

    def totals(self) -> list[str]:
        found: dict[str, None] = {}

        def note(source: ex.Expression) -> str:
            found.update(dict.fromkeys(ex.to_text(node) for node in _totals(source)))
            return source.text

        self.each_expression(note)
        return list(found)

    def rewritten(self, source: ex.Expression) -> str:
        added = [(node, self.carried.get(ex.to_text(node))) for node in _totals(source)]
        added += [(x, f"{self.shift:.12g}") for x in source.names if x.name == "t" and self.shift]
        marks = [(node.span[0], "(") for node, term in added if term]
        marks += [(node.span[1], f" + {term})") for node, term in added if term]
        text = source.text
        for place, mark in sorted(marks, reverse=True):
            text = text[:place] + mark + text[place:]
        return text

    def each_expression(self, change: Callable[[ex.Expression], str]) -> None:
        def visit(value: Any, keys: tuple[str, ...]) -> Any:
            if isinstance(value, str):
                return change(ex.parse(value, ""))
            if isinstance(value, list):
                return [visit(item, keys) for item in value]
            if isinstance(value, dict) and "file" not in value:
                return {k: visit(x, keys) if k in keys else x for k, x in value.items()}
            return value

        for name, text in self.sections.get("flows", {}).items():
            self.sections["flows"][name] = change(ex.parse(text, "", text.rindex(":") + 1))
        keys = (
            "values",
            "mean",
            "std",
            "require",
            "perception",
            "penalty",
            "relaxation",
            "weights",
        )
        for section in (
            "parameters",
            "equations",
            "derived",
            "objective",
            "constraints",
            "feedback",
        ):
            table = self.sections.get(section, {})
            table.update({name: visit(value, keys) for name, value in table.items()})

    def move_times(self) -> None:
        time = self.problem.time
        self.sections["time"]["start"] = time.to_date(self.start) or self.start
        for name, quantity in self.problem.parameters.items():
            self.move_series(self.sections["parameters"].get(name), quantity, name)
        if not self.shift:
            return
        for section in ("controls", "constraints", "feedback"):
            for name, entry in self.sections.get(section, {}).items():
                if isinstance(entry, dict) and "during" in entry:
                    window = getattr(self.problem, section)[name].during
                    entry["during"] = [self.moved(end) for end in window]

    def moved(self, end: float | ex.Expression) -> Any:
        if isinstance(end, ex.Expression):
            return f"{end.text} - {self.shift:.12g}"
        return self.problem.time.to_date(end)

    def move_series(self, entry: Any, quantity: Quantity, name: str) -> None:
        if isinstance(quantity, tuple):
            for pair in zip(entry, quantity, strict=True):
                self.move_series(*pair, name)
        elif isinstance(quantity, RandomProcess):
            self.move_series(entry["mean"], quantity.mean, "")
            self.move_series(entry["std"], quantity.std, "")
            if name in self.posterior.tracked and quantity.kernel != "gaussian":
                entry.pop("since", None)  # it begins again, from the draws of its deviation
                entry.pop("deviation", None)
            else:  # its terms keep their meaning
                since = self.problem.time.start if quantity.since is None else quantity.since
                entry["since"] = self.problem.time.to_date(since) or since
        elif isinstance(quantity, TimeSeries) and self.shift:
            if "file" in entry:
                entry.clear()
                entry.update(values=list(quantity.values), between=quantity.between, hold=True)
            entry["times"] = [self.moved(time) for time in quantity.times]


def _totals(source: ex.Expression) -> Iterator[ex.Node]:
    return (x for x in ex.walk(source.root) if isinstance(x, ex.Call) and x.function == "total")
