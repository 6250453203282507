"""A problem's sections rewritten to begin later, from the state reached by then."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from epiplan import expressions as ex
from epiplan.engine import System
from epiplan.inference.history import as_it_ran
from epiplan.inference.posterior import Posterior
from epiplan.inference.tracking.transition import Readout
from epiplan.inference.trajectories import values_at
from epiplan.model import ChanceConstraint, Constraint, Model
from epiplan.model.build import ModelBuilder
from epiplan.problem import Axes, Element, Problem, Quantity, RandomProcess, TimeSeries, elements_of
from epiplan.problem.draws import stem_of
from epiplan.problem.flows import split_route
from epiplan.problem.groups import shape_of
from epiplan.problem.quantities import ByGroups

Columns = dict[str, np.ndarray]
_ROUNDING = 1e-10  # draws that differ by less than this share of their size are one value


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
        totals = {
            self.new_name(f"total_so_far_{k}"): text for k, text in enumerate(self.totals(), 1)
        }
        builder = ModelBuilder(problem, self.posterior.tracked)
        model = as_it_ran(problem, builder.build(totals))
        stages = {state.name: state.symbol for state in model.compartments if state.name.stage}
        model = replace(model, outputs={**model.outputs, **dict[str, ca.SX](stages.items())})
        parts = {name: elements_of(name, problem.axes) for name in problem.compartments}
        axes = dict.fromkeys(parts, problem.axes)
        for name, text in totals.items():
            own = elements_of(name, builder.extra[name].axes)
            if own[0] in model.outputs.keys() - model.final_outputs:
                parts[name], axes[name], self.carried[text] = own, builder.extra[name].axes, name
            else:
                self.warnings.append(f"In fitted.toml, {text} counts from its new start.")

        names: list[str] = [*(name for group in parts.values() for name in group), *stages]
        if states is None:
            columns = columns | self.causes(model, names, inputs)
            reached = values_at(model, names, inputs, self.start)
        else:
            known = dict(zip((x.name for x in self.posterior.model.states), states, strict=True))
            states = np.array([known.get(x.name, 0 * states[0]) for x in model.states])
            reached = Readout(model, [model.outputs[x] for x in names])(self.start, inputs, states)
        values = dict(zip(names, reached, strict=True))
        for text, name in list(self.carried.items()):
            if not any(values[element].any() for element in parts[name]):
                del self.carried[text], parts[name]
        for name, shares in self.shares(stages, values).items():
            parts[name], axes[name] = elements_of(name, problem.axes), problem.axes
            values.update(zip(parts[name], shares, strict=True))
        columns = {k: x for k, x in columns.items() if stem_of(k) not in parts}
        for name, group in parts.items():
            is_compartment = name in problem.compartments
            means = []
            for element in group:
                draws = values[element].clip(0) if is_compartment else values[element]
                varies = np.ptp(draws) > _ROUNDING * np.abs(draws).max()
                means.append(float(f"{draws.mean():.{6 if varies else 12}g}"))
                if varies:
                    columns[element.renamed(name + "(0)" * is_compartment)] = draws
            section = "compartments" if is_compartment else "parameters"
            self.sections[section][name] = self.written(means, axes[name])
        self.move_times()
        self.each_expression(self.rewritten)
        return columns

    def written(self, numbers: Sequence[float], axes: Axes) -> Any:
        nested = np.reshape(numbers, shape_of(axes)).tolist()
        return self.problem.groups.written(axes, nested) if self.problem.groups else nested

    def shares(self, stages: Iterable[Element], values: Mapping[str, np.ndarray]) -> Columns:
        """Fills in [stages] with new parameters, and gives each one's draws by group."""
        people: dict[str, list[np.ndarray]] = {}
        for stage in stages:
            people.setdefault(stage.variable, []).append(values[stage].clip(0))
        found: Columns = {}
        groups = math.prod(shape_of(self.problem.axes))
        for name, rows in people.items():
            counts = np.reshape(rows, (len(rows) // groups, groups, -1))
            counts[0] += counts.sum(axis=0) == 0
            names = [self.new_name(f"{name}_stage_{k + 1}") for k in range(len(counts))]
            self.sections.setdefault("stages", {})[name] = names
            found |= dict(zip(names, counts / counts.sum(axis=0), strict=True))
        return found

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

    def new_name(self, name: str) -> str:
        while any(name in table for table in self.sections.values() if isinstance(table, dict)):
            name += "_"
        return name

    def drop_ended(self) -> None:
        problem, sections = self.problem, self.sections
        for name, spec in problem.controls.items():
            parts = [x for x in self.posterior.controls if x.name.variable == name]
            if parts[0].during and parts[0].during[1] <= self.start:
                sections["parameters"][name] = self.written([x.rest for x in parts], spec.axes)
                del sections["controls"][name]
                sections.get("feedback", {}).pop(name, None)
                for option in sections.get("options", {}).values():
                    option.pop(name, None)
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

        def route(text: str) -> str:
            """The amount, or else the share and the wait."""
            head, amount, after, wait = split_route(text)
            return head + "".join(
                change(ex.parse(x, "")) if x.strip() and x is not after else x
                for x in (amount, after, wait)
            )

        flows = self.sections.get("flows", {})
        flows.update({name: route(text) for name, text in flows.items()})
        for event in self.sections.get("events", {}).values():
            move = event["move"]
            event["move"] = route(move) if isinstance(move, str) else list(map(route, move))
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
        for name, event in self.problem.events.items():
            entry = self.sections["events"][name]
            entry["done"] = self.sections["time"]["start"]
            if self.shift:
                entry["at"] = [self.moved(at) for at in event.at]
                entry |= {} if event.until is None else {"until": self.moved(event.until)}
        self.move_options()
        if not self.shift:
            return
        for section in ("controls", "constraints", "feedback"):
            for name, entry in self.sections.get(section, {}).items():
                if isinstance(entry, dict) and "during" in entry:
                    window = getattr(self.problem, section)[name].during
                    entry["during"] = [self.moved(end) for end in window]

    def move_options(self) -> None:
        """A plan's table is written out, as its times and its columns may no longer fit."""
        controls = self.sections.get("controls", {})
        has_changed = self.shift or controls.keys() != self.problem.controls.keys()
        for name, option in self.problem.options.items() if has_changed else ():
            entry = self.sections["options"][name]
            kept = {k: x for k, x in option.controls.items() if k.partition("[")[0] in controls}
            if any("[" in key for key in kept):
                del self.sections["options"][name]
                self.warnings.append(
                    f"fitted.toml lacks the option '{name}', whose table is for the earlier start."
                )
                continue
            if "file" not in option.controls:
                entry.pop("file", None)
            for key, x in kept.items():
                if isinstance(x, TimeSeries):
                    values = entry[key]["values"] if isinstance(x.values, tuple) else x.values
                    times = [self.moved(time) if self.shift else time for time in x.times]
                    entry[key] = {"times": times, "values": list(values), "between": x.between}
                    entry[key]["hold"] = True

    def moved(self, end: Any) -> Any:
        if isinstance(end, ex.Expression):
            return f"{end.text} - {self.shift:.12g}"
        return self.problem.time.to_date(end)

    def move_series(self, entry: Any, quantity: Quantity, name: str) -> None:
        if isinstance(quantity, ByGroups):
            is_table = isinstance(entry, dict) and "by" in entry
            self.move_series(entry.get("values") if is_table else entry, quantity.values, name)
        elif isinstance(quantity, tuple):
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
