"""The problem: checked when it is made, and unchanging afterwards."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import wraps
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from epiplan.expressions import Expression, parse
from epiplan.problem import names
from epiplan.problem.context import Context
from epiplan.problem.display import problem_html
from epiplan.problem.entry import Entry, KeyPath
from epiplan.problem.export import export
from epiplan.problem.files import Files
from epiplan.problem.groups import Axes, Element, elements_of, picked
from epiplan.problem.plain import plain
from epiplan.problem.schema import FILE, Scope, expressions_in
from epiplan.problem.settings import Changes
from epiplan.problem.statement import SECTIONS, Statement, expressions_of


@dataclass(kw_only=True, eq=False, repr=False)
class Problem(Statement):
    """An epidemic model and what is asked of it. The keywords are the problem file's sections."""

    if not TYPE_CHECKING:  # Editors show the dataclass's signature, which lists the sections.

        @wraps(Statement.__init__)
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
    def axes(self) -> Axes:
        """The groupings by which every compartment is split."""
        return self.groups.axes if self.groups else ()

    def cells(self, part: Element) -> list[Element]:
        """Return a compartment in each combination of groups, or in those that `part` names."""
        named = picked(self.axes, part.groups)
        return [
            cell
            for cell in elements_of(part.variable, self.axes)
            if all(cell.groups[k] == self.axes[k].labels[at] for k, at in named.items())
        ]

    def keys_of(self, kind: str) -> list[KeyPath]:
        """Return the path within `sections` of each value of a kind, such as "file" or "time"."""
        return [path for path, own in self._kinds.items() if own == kind]

    @property
    def paths(self) -> list[Path]:
        """The paths from which the problem file and its tables were read."""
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
        return export(self._root.value, self._files.contents, self.keys_of(FILE.name), stem)

    def place(self, *keys: str) -> str:
        """Return the file's name and the dotted key, with which an error message begins."""
        return Entry(None, self._root.origin, keys).place

    def expression(self, text: str, place: str = "expression") -> Expression:
        """Parse `text`, and check its names against this problem."""
        source = parse(text, place)
        names.check(source, self._names)
        return source

    def _keep(self, **attributes: Any) -> None:
        for name, value in attributes.items():
            self.__dict__[name] = MappingProxyType(value) if isinstance(value, dict) else value

    def _read(self, root: Entry, files: Files) -> None:
        root.table(*SECTIONS)
        context = Context(root, files)
        for name, section in SECTIONS.items():
            context.sections[name] = section.kind.read(root[name], context)
        self._keep(**context.sections)
        for source, scope in self._expressions():
            names.check(source, context.names, scope)
        self._keep(
            _root=root,
            _files=files,
            _names=context.names,
            _kinds=context.kinds,
            order=self._order(context.names),
            warnings=(*files.warnings, *context.warnings),
            readings=tuple(context.readings),
            refusals=context.refusals,
        )

    def _expressions(self) -> Iterator[tuple[Expression, Scope]]:
        return expressions_of(vars(self))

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


def assemble(
    sections: Mapping[str, Any],
    origin: str,
    files: Files,
    settings: Mapping[str, Any] | None = None,
) -> Problem:
    """Return the problem that comes from the file `origin` and starts out with `files`.

    The `settings` are those of `Problem.set`. They apply before anything is read.
    """
    changed = Changes(plain(sections), settings or {})
    problem = Problem.__new__(Problem)
    problem._read(Entry(changed.sections, origin), files.copy())
    if changed.outrank_draws(problem):
        problem._read(Entry(changed.sections, origin), problem._files)
    return problem
