"""The problem: checked when it is made, and unchanging afterwards."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import Any

from epiplan.expressions import Expression, parse
from epiplan.problem import names, parts
from epiplan.problem.context import Context
from epiplan.problem.data import read_data
from epiplan.problem.decisions import read_decisions
from epiplan.problem.display import problem_html
from epiplan.problem.draws import JointDraws, read_draws
from epiplan.problem.dynamics import read_dynamics
from epiplan.problem.entry import Entry
from epiplan.problem.feedback import read_feedback
from epiplan.problem.files import Files
from epiplan.problem.fit import read_fit
from epiplan.problem.flows import read_event, read_flow, read_stages
from epiplan.problem.groups import Groups, read_groups
from epiplan.problem.options import read_option
from epiplan.problem.past import read_past
from epiplan.problem.plain import plain
from epiplan.problem.policy import read_policy, read_signal
from epiplan.problem.quantities import Quantity, expressions_in, read_quantity
from epiplan.problem.settings import SECTIONS, change
from epiplan.problem.solver import read_solver
from epiplan.problem.statement import Statement
from epiplan.problem.time import read_time
from epiplan.spelling import suggestion

MAX_STATES = 5_000
_NAMING = ("groups", "parameters", "decisions", "compartments", "controls", "flows", "derived")


class Problem(Statement):
    """An epidemic model and what is asked of it. The keywords are the problem file's sections."""

    _files: Files
    _kinds: Mapping[str, str]  # the section of each name

    def __init__(self, **sections: Any) -> None:
        self._read(Entry(plain(sections)), Files(Path.cwd()))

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

    @property
    def paths(self) -> list[Path]:
        """Where the problem file and its tables were read from."""
        names = [Path(self._root.origin).name, *self._files.contents]
        return [self._files.folder / name for name in names if name]

    def set(self, mapping: Mapping[str, Any] | None = None, /, **values: Any) -> Problem:
        """A copy with parameters, or keys named by dotted paths, replaced. None removes a key."""
        sections = plain(self._root.value)
        for key, value in {**(mapping or {}), **values}.items():
            drawn = self.draws if self.draws.overrule else ()
            change(sections, str(key), value, self.parameters, drawn)
        return assemble(sections, self._root.origin, replace(self._files, stored=False))

    def decided(self, values: Mapping[str, float]) -> Problem:
        """A copy in which these decisions have values. They keep their bounds."""
        is_open = {name: x for name, x in values.items() if self.decisions[name].is_open}
        return self.set({f"decisions.{name}.value": x for name, x in is_open.items()})

    def export(self, stem: str = "problem") -> dict[str, bytes]:
        """By file name, the problem as TOML and every table that it needs."""
        from epiplan.problem.export import export

        return export(self._root.value, self._files.contents, stem)

    def place(self, *keys: str) -> str:
        """The file and the key, to start an error message with."""
        return Entry(None, self._root.origin, ".".join(keys)).place

    def expression(self, text: str, place: str = "expression") -> Expression:
        """`text` parsed, with its names checked against this problem."""
        source = parse(text, place)
        names.check(source, self._kinds)
        return source

    def _keep(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            self.__dict__[name] = MappingProxyType(value) if isinstance(value, dict) else value

    def _read(self, root: Entry, files: Files) -> None:
        root.table(*SECTIONS)
        decisions = read_decisions(root)
        decided = {name: spec.current for name, spec in decisions.items()}
        context = Context(read_time(root["time"], decided), read_groups(root["groups"]), files)
        kinds = _kinds(root, context.groups)
        _check_compartments(root, context.groups)

        def each(section: str) -> Iterator[tuple[str, Entry]]:
            return iter(root[section].entries().items())

        compartments, parameters = (
            {name: context.unless_refused(read_quantity, x) for name, x in each(section)}
            for section in ("compartments", "parameters")
        )
        controls = {name: parts.read_control(name, x, context) for name, x in each("controls")}
        flows = {name: read_flow(x, context, compartments) for name, x in each("flows")}
        signals = {k: read_signal(k, x, context) for k, x in root["signals"].named().items()}
        self._keep(
            _root=root,
            _files=files,
            title=root["title"].text(""),
            source=root["source"].text(""),
            time=context.time,
            groups=context.groups,
            dynamics=read_dynamics(root),
            solver=read_solver(root["solver"]),
            parameters=parameters,
            decisions=decisions,
            past=read_past(root["past"], context),
            compartments=compartments,
            controls=controls,
            flows=flows,
            events={name: read_event(x, context, compartments) for name, x in each("events")},
            stages=read_stages(root, context, flows),
            equations={name: x.expression() for name, x in each("equations")},
            derived={name: x.expression() for name, x in each("derived")},
            objective=parts.read_objective(root["objective"]),
            constraints={k: parts.read_constraint(k, x, context) for k, x in each("constraints")},
            feedback={k: read_feedback(k, x, context, controls) for k, x in each("feedback")},
            signals=signals,
            policy={k: read_policy(k, x, controls, signals) for k, x in each("policy")},
            options={
                k: read_option(k, x, context, controls, decisions) for k, x in each("options")
            },
            data={
                name: spec
                for name, x in each("data")
                if (spec := context.unless_refused(partial(read_data, name), x))
            },
        )
        sources = list(self._expressions())
        undefined = {node.name for source, _ in sources for node in source.names} - kinds.keys()
        draws = context.unless_refused(
            read_draws, root["draws"], parameters, compartments, undefined, self.past.drawn
        )
        for name in undefined if draws is None else draws:
            if name in undefined:
                parameters[name], kinds[name] = None, "parameters"
        for source, allowed in sources:
            names.check(source, kinds, allowed)
        self._keep(
            _kinds=kinds,
            draws=JointDraws() if draws is None else draws,
            fit=read_fit(root["fit"], context, [*parameters, *compartments]),
            order=self._order(kinds),
            warnings=(*files.warnings, *context.warnings),
            readings=tuple(context.readings),
            refusals=context.refusals,
        )

    def _expressions(self) -> Iterator[tuple[Expression, tuple[str, ...] | None]]:
        """Each expression, and the sections whose names it may use if not all."""
        given: list[Quantity] = [*self.parameters.values()]
        for x in self.controls.values():
            given += [x.low, x.high, x.rest, x.period, x.during, x.max_change, x.hold]
            given += x.levels
        given += [x for option in self.options.values() for x in option.controls.values()]
        given += [constraint.during for constraint in self.constraints.values()]
        given += [(x.at, x.every, x.until, x.done) for x in self.events.values()]
        for source in expressions_in((*given, *self.stages.values())):
            yield source, ("parameters", "decisions")
        for source in expressions_in(tuple(flow.wait for flow in self.flows.values())):
            yield source, ("parameters", "decisions", "controls")
        for source in expressions_in(tuple(self.compartments.values())):
            yield source, ("parameters", "compartments", "decisions")
        free = [*(flow.amount for flow in self.flows.values()), *self.equations.values()]
        free += [move.amount for event in self.events.values() for move in event.moves]
        free += [*self.derived.values(), *(x.require for x in self.constraints.values())]
        free += [self.objective.expression] if self.objective else []
        free += [x for spec in self.feedback.values() for x in spec.expressions]
        free += [x for spec in self.data.values() for x in spec.expressions]
        free += [spec.observes for spec in self.signals.values()]
        for source in free:
            yield source, None

    def _order(self, kinds: Mapping[str, str]) -> names.Order:
        parameters, compartments = (
            names.in_order({name: list(expressions_in(x)) for name, x in section.items()})
            for section in (self.parameters, self.compartments)
        )
        definitions = {name: [flow.amount] for name, flow in self.flows.items()}
        drivers = [*(flow.amount for flow in self.flows.values()), *self.equations.values()]
        definitions |= {name: [source] for name, source in self.derived.items()}
        for name, event in self.events.items():
            key = name if kinds.get(name) == "events" else f"events.{name}"
            definitions[key] = [move.amount for move in event.moves]
            drivers += definitions[key]
        driving = names.reached(drivers, definitions) | (definitions.keys() - self.derived.keys())
        ordered = names.in_order(definitions)
        dynamics = tuple(name for name in ordered if name in driving)
        reported = tuple(name for name in ordered if name not in driving)
        return names.Order(parameters, compartments, dynamics, reported)


def assemble(sections: dict[str, Any], origin: str, files: Files) -> Problem:
    """A problem that comes from the file `origin` and starts out with the tables in `files`."""
    problem = Problem.__new__(Problem)
    problem._read(Entry(plain(sections), origin), files.copy())
    return problem


def _kinds(root: Entry, groups: Groups | None) -> dict[str, str]:
    kinds: dict[str, str] = {}
    for section in _NAMING:
        for name, entry in root[section].named().items():
            if kinds.get(name, "groups") != "groups":  # a parameter may take the grouping's name
                raise entry.error(f"{name!r} is already a name in [{kinds[name]}]; rename one")
            kinds[name] = section
    for axis in groups.axes if groups else ():
        if axis.midpoints is None and kinds[axis.name] == "groups":
            del kinds[axis.name]
    # An event may take any name, and expressions can read it if nothing else has that one.
    events = dict.fromkeys(root["events"].entries(), "events")
    return {**events, "t": "built in", "pi": "built in", **kinds}


def _check_compartments(root: Entry, groups: Groups | None) -> None:
    compartments = root["compartments"].entries()
    if not compartments:
        raise root["compartments"].error("give each compartment's initial value, as in S = 0.99")
    count = len(compartments) * (len(groups.labels) if groups else 1)
    if count > MAX_STATES:
        raise root["compartments"].error(
            f"the model has {count:,} states and the limit is {MAX_STATES:,}. Merge groups or "
            "compartments."
        )
    for name, entry in root["equations"].entries().items():
        if name not in compartments:
            raise entry.error(
                f"{name!r} is not in [compartments]. {suggestion(name, compartments)}"
            )
