"""This module holds the problem, which is checked when it is made and never changes afterwards."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from epiplan.errors import InputError
from epiplan.expressions import Expression, parse
from epiplan.problem import names
from epiplan.problem.context import Context
from epiplan.problem.data import DataSpec
from epiplan.problem.display import problem_html
from epiplan.problem.entry import Entry
from epiplan.problem.files import Exporter, Files
from epiplan.problem.groups import Element, elements_of, picked
from epiplan.problem.plain import plain
from epiplan.problem.scenarios import BASE, SHARED, ScenarioSpec, other
from epiplan.problem.schema import Scope, expressions_in
from epiplan.problem.settings import SettingsEditor
from epiplan.problem.statement import SECTIONS, Statement, expressions_of


@dataclass(kw_only=True, eq=False, repr=False)
class Problem(Statement):
    """A problem is an epidemic model and what is asked of it. Each keyword is a section."""

    if not TYPE_CHECKING:  # Editors show the dataclass's signature, which lists the sections.

        @wraps(Statement.__init__)
        def __init__(self, **sections: Any) -> None:
            self._read(Entry(plain(sections)), Files(Path.cwd()))
            self._whole()

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a Problem cannot be changed; problem.set(...) returns a changed copy")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return assemble, (self._root.value, self._root.origin, self._files)

    def __repr__(self) -> str:
        return f"<Problem {self.title or self._root.origin!r}: {', '.join(self.compartments)}>"

    def _repr_html_(self) -> str:
        return problem_html(self)

    def cells(self, part: Element) -> list[Element]:
        """Return a compartment in each combination of groups, or in those that `part` names."""
        named = picked(self.axes, part.groups)
        return [
            cell
            for cell in elements_of(part.variable, self.axes)
            if all(cell.groups[k] == self.axes[k].labels[at] for k, at in named.items())
        ]

    @cached_property
    def worlds(self) -> tuple[Scenario, ...]:
        """Return each scenario as a problem of its own. The first is always `base`."""
        if not self.scenarios:
            return (Scenario(BASE, self, 1.0, True, None),)
        total = sum(x.weight for x in self.scenarios.values() if x.plan_for)
        return tuple(
            Scenario(name, self._as(x), x.weight / total if x.plan_for else 0.0, x.plan_for, x.best)
            for name, x in self.scenarios.items()
        )

    @property
    def planned_for(self) -> tuple[Scenario, ...]:
        """Return the scenarios in which every limit must hold."""
        return tuple(x for x in self.worlds if x.plan_for)

    def combined(self, objectives: Sequence[float]) -> float:
        """Return the objective by `over`, given its value in each scenario that is planned for.

        The regret of an objective that is maximised is 0 or below, so that larger stays better.
        """
        assert self.objective is not None
        over = self.objective.over if self.scenarios else "mean"
        pairs = list(zip(self.planned_for, objectives, strict=True))
        if over == "mean":
            return sum(x.weight * value for x, value in pairs if x.weight)
        values = [value - ((x.best or 0) if over == "regret" else 0) for x, value in pairs]
        return min(values) if self.objective.maximize else max(values)

    def series_named(self, name: str) -> DataSpec | None:
        """Return the series of [data] that has this name, or the rows of a `total`, if any."""
        totals = {x.total_rows.name: x.total_rows for x in self.data.values() if x.total_rows}
        return self.data.get(name) or totals.get(Element.of(name))

    @property
    def paths(self) -> list[Path]:
        """Return the paths from which the problem file and its tables were read."""
        names = [Path(self._root.origin).name, *self._files.contents]
        return [self._files.folder / name for name in names if name]

    def set(self, mapping: Mapping[str, Any] | None = None, /, **values: Any) -> Problem:
        """Return a copy with parameters, or keys named by dotted paths, replaced.

        None removes a key.
        """
        files = replace(self._files, stored=False)
        settings = values if mapping is None else {**mapping, **values}
        return assemble(self._root.value, self._root.origin, files, settings)

    def decided(self, values: Mapping[str, float]) -> Problem:
        """Return a copy in which these decisions have values. They keep their bounds."""
        is_open = {name: x for name, x in values.items() if self.decisions[name].is_open}
        return self.set({f"decisions.{name}.value": x for name, x in is_open.items()})

    def export(self, stem: str = "problem") -> dict[str, bytes]:
        """Return the problem as TOML and every table that it needs, by file name."""
        rivals = {k: x.replacing for k, x in self.scenarios.items() if x.file}
        tables = self._files.contents
        for scenario in self.worlds:
            tables = scenario.problem._files.contents | tables
        return Exporter(tables, self._files.keys, stem).export(self._root.value, rivals)

    def place(self, *keys: str) -> str:
        """Return the file's name and the dotted key, with which an error message begins."""
        return Entry(None, self._root.origin, keys).place

    def expression(self, text: str, place: str = "expression") -> Expression:
        """Parse `text`, and check its names against this problem."""
        source = parse(text, place)
        names.check(source, self._names)
        return source

    def _whole(self) -> Problem:
        """Check the scenarios, keep their tables and return the problem. `set` puts this off."""
        for spec in self.scenarios.values():
            spec.refuse_other_choices(self._root.value)
        for scenario in self.worlds:
            self._files.contents.update(scenario.problem._files.contents)
            self._files.parsed.update(scenario.problem._files.parsed)
        return self

    def _as(self, spec: ScenarioSpec) -> Problem:
        """Return a scenario's own problem. Its errors, now and later, begin with its name."""
        sections, settings = spec.applied(self._root.value)
        origin = self._root.origin if spec.name == BASE else spec.entry.place
        with _blamed(origin):
            found = assemble(sections, origin, self._files, settings)
        ours, theirs = _shared(self), _shared(found)
        for name in ours:
            if ours[name] != theirs[name]:
                raise spec.error(other(name))
        for name in self.constraints.keys() ^ found.constraints.keys():
            raise spec.error(
                f"the limit '{name}' must be both in this scenario and in the problem, because "
                "limits are matched by name."
            )
        definitions = {k: list(expressions_in(x)) for k, x in self.parameters.items()}
        for name in names.reached(expressions_in(self.policy), definitions):
            if _written(found, name) != _written(self, name):
                raise spec.error(
                    f"this scenario changes {name}, which the policy reads, and a rule is not told "
                    "which scenario is true. Give the rule a parameter of its own."
                )
        return found

    def _read(self, root: Entry, files: Files) -> None:
        """Read every section, check the names in its expressions, and fill in the attributes."""
        root.table(*SECTIONS)
        context = Context(root, files)
        for name, section in SECTIONS.items():
            context.sections[name] = section.kind.read(root[name], context)
        for source, scope in expressions_of(context.sections):
            names.check(source, context.names, scope)
        for name, value in context.sections.items():
            vars(self)[name] = MappingProxyType(value) if isinstance(value, dict) else value
        vars(self).update(
            _root=root,
            _files=files,
            _names=MappingProxyType(context.names),
            order=self._order(context.names),
            warnings=(*files.warnings, *context.warnings),
            readings=tuple(context.readings),
            refusals=MappingProxyType(context.refusals),
        )

    def _expressions(self) -> Iterator[tuple[Expression, Scope]]:
        """Yield each expression of the model, with the sections whose names it may use."""
        return expressions_of(vars(self))

    def _order(self, section_of: Mapping[str, str]) -> names.Order:
        """Return an order in which to define the names, and refuse any that needs itself."""
        parameters, compartments = (
            names.in_order({name: list(expressions_in(x)) for name, x in section.items()})
            for section in (self.parameters, self.compartments)
        )
        definitions = {name: [flow.amount] for name, flow in self.flows.items()}
        drivers = [*(flow.amount for flow in self.flows.values()), *self.equations.values()]
        definitions |= {name: [source] for name, source in self.derived.items()}
        for name, event in self.events.items():
            key = name if section_of.get(name) == "events" else f"events.{name}"
            definitions[key] = [move.amount for move in event.moves]
            drivers += definitions[key]
        driving = names.reached(drivers, definitions) | (definitions.keys() - self.derived.keys())
        ordered = names.in_order(definitions)
        dynamics = tuple(name for name in ordered if name in driving)
        reported = tuple(name for name in ordered if name not in driving)
        return names.Order(parameters, compartments, dynamics, reported)


@dataclass(frozen=True, eq=False)
class Scenario:
    """A scenario is one way that the world may be.

    Its `problem` has no scenarios, and shares the decisions and the policy of the whole problem.
    The weights of all scenarios sum to 1. `best` is its own best objective, if that was given.
    """

    name: str
    problem: Problem
    weight: float
    plan_for: bool
    best: float | None

    def blamed(self) -> AbstractContextManager[None]:
        """Return a context in which each error begins with this scenario's name."""
        return _blamed(self.problem._root.origin)


@contextmanager
def _blamed(origin: str) -> Iterator[None]:
    """Put `origin` before each error's message, unless it is already there."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(origin):
            raise
        raise InputError(f"{origin}: {error}") from None


def _written(problem: Problem, parameter: str) -> str:
    """Return a parameter as it is written, with its factor."""
    factor = (problem.dynamics.factors or {}).get(parameter)
    return repr((problem._root["parameters"][parameter].value, factor))


def _shared(problem: Problem) -> dict[str, Any]:
    """Return, by section, what no scenario may change and can be compared without a model."""
    return {name: problem._root.value.get(name) for name in SHARED} | {
        "time": replace(problem.time, elapsed=0.0, at_equilibrium=False),
        "controls": list(problem.controls),
        "objective": problem.objective and problem.objective.maximize,
    }


def assemble(
    sections: Mapping[str, Any],
    origin: str,
    files: Files,
    settings: Mapping[str, Any] | None = None,
) -> Problem:
    """Return the problem that comes from the file `origin` and starts out with `files`.

    The `settings` are those of `Problem.set`. They apply before anything is read.
    """
    changed = SettingsEditor(plain(sections), settings or {})
    problem = Problem.__new__(Problem)
    problem._read(Entry(changed.sections, origin), files.copy())
    if changed.outrank_draws(problem):
        problem._read(Entry(changed.sections, origin), problem._files)
    return problem
