"""This module lets each key of the problem file be declared once.

A table of the file is a dataclass derived from `Keys`, and each of its keys is a field:

    @dataclass(frozen=True, kw_only=True)
    class Dynamics(Keys):
        stochastic: bool = key(FLAG, "Flows are random events in whole people.", False)

That line validates the key, stores its value, and gives its row in the manual and its part of the
JSON Schema (`json_schema.py`). Rules that involve several keys go in the class's `checked`. The
sections themselves are declared in `statement.py`.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cached_property
from typing import Any, Self

from epiplan.errors import InputError
from epiplan.expressions import Expression
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.time import as_moment, window_ends

Scope = tuple[str, ...] | None  # the sections whose names an expression may use; None is all
CONSTANTS = ("parameters", "decisions")


@dataclass(frozen=True, eq=False)
class Kind:
    """A kind of value has a name in the manual, a reader, and a JSON Schema.

    Within `json`, another `Kind` or a class of `Keys` stands for its own schema.
    """

    name: str
    reader: Callable[[Entry, Context], Any]
    json: Any

    def read(self, entry: Entry, context: Context) -> Any:
        """Check the entry, note its kind, and return its value."""
        context.kinds[entry.keys] = self.name
        return self.reader(entry, context)


@dataclass(frozen=True, eq=False)
class Key:
    """This declares one key. The function `key` explains the fields."""

    kind: Kind
    description: str
    default: Any = None
    name: str = ""
    needed: bool | str = False
    reads: Scope = None

    @property
    def has_default(self) -> bool:
        """Return whether the default is a value that the file could hold."""
        return isinstance(self.default, str | int | float) and self.default != ""

    def read(self, entry: Entry, context: Context) -> Any:
        """Return the entry's value, or the default if the entry is absent."""
        if not entry.given and isinstance(self.needed, str):
            raise entry.expected(self.needed)
        return self.kind.read(entry, context) if entry.given or self.needed else self.default


def key(
    kind: Kind,
    description: str,
    default: Any = None,
    *,
    name: str = "",
    needed: bool | str = False,
    reads: Scope = None,
) -> Any:
    """Declare a field of a `Keys` class as a key of the problem file.

    `description` is Markdown for the manual and for editors. `name` is the key's spelling, if it
    is not the field's. `needed` makes the key required; as text, it says what to give. `reads`
    limits the sections whose names the key's expressions may use.
    """
    declared = Key(kind, description, default, name, needed, reads)
    return field(default_factory=lambda: default, metadata={"key": declared})


def derived() -> Any:
    """Declare a field of a `Keys` class that is no key, and that `checked` fills in."""
    return field(default=None)


@dataclass(frozen=True, kw_only=True, eq=False)
class Keys:
    """This is a table of the problem file with fixed keys. `entry` is the table as written."""

    entry: Entry = field(default=Entry(None), compare=False, repr=False)

    @cached_property  # so that a table may have a key called `name` instead
    def name(self) -> str:
        """Return the name under which the table stands, such as `cases` for [data.cases]."""
        return str(self.entry.keys[-1])

    @classmethod
    def declared(cls) -> dict[str, Key]:
        """Return each key's declaration, by its spelling in the file."""
        return {spelling: declared for _, spelling, declared in _declarations(cls)}

    @classmethod
    def read(
        cls, entry: Entry, context: Context, without: Collection[str] = (), near: str = ""
    ) -> Self:
        """Check the table and return its values.

        The keys in `without` are refused. `near` is a key of a similar table, which a misspelt
        key may have meant.
        """
        entry.table(*(x for x in (*cls.declared(), near) if x and x not in without))
        return cls.key_by_key(entry, context).checked(context)

    @classmethod
    def key_by_key(cls, entry: Entry, context: Context) -> Self:
        """Return the values of a table's keys, not yet checked against each other."""
        values = {
            name: declared.read(entry[spelling], context)
            for name, spelling, declared in _declarations(cls)
        }
        return cls(entry=entry, **values)

    def checked(self, context: Context) -> Self:
        """Check the keys against each other, and return the record with its derived fields."""
        return self

    def error(self, message: str, key: str | None = None) -> InputError:
        """Return an error that names this table, or one of its keys."""
        return (self.entry[key] if key else self.entry).error(message)


def _declarations(record: Any) -> Iterator[tuple[str, str, Key]]:
    """Yield each declared field's name, its spelling in the file and its declaration."""
    for item in fields(record):
        if declared := item.metadata.get("key"):
            yield item.name, declared.name or item.name, declared


def scoped_expressions(value: Any, scope: Scope = None) -> Iterator[tuple[Expression, Scope]]:
    """Yield each expression within a value that has been read, with the sections it may use."""
    if isinstance(value, Expression):
        yield value, scope
    elif isinstance(value, tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from scoped_expressions(item, scope)
    elif is_dataclass(value) and not isinstance(value, Entry):
        for item in fields(value):
            own = item.metadata["key"].reads if "key" in item.metadata else None
            yield from scoped_expressions(
                getattr(value, item.name), item.metadata.get("reads", own) or scope
            )


def expressions_in(value: Any) -> Iterator[Expression]:
    """Yield each expression within a quantity, a section's record, or a collection of those."""
    return (source for source, _ in scoped_expressions(value))


def simple(name: str, read: Callable[[Entry], Any], json: Any) -> Kind:
    """Return a kind that can be read without knowing the rest of the problem."""
    return Kind(name, lambda entry, _: read(entry), json)


def unchecked(name: str, *forms: Any) -> Kind:
    """Return a kind whose meaning depends on other keys, so that `checked` has to read it."""
    return simple(name, lambda entry: entry.value, {"anyOf": forms})


def choice(*words: str) -> Kind:
    """Return the kind of a key that is one of `words`."""
    return simple("choice", lambda entry: entry.choice(words), {"enum": words})


def whole(low: int, high: int) -> Kind:
    """Return the kind of a whole number from `low` to `high`."""
    json = {"type": "integer", "minimum": low, "maximum": high}
    return simple("whole number", lambda entry: entry.whole(low, high), json)


def bounded(high: float | None, what: str) -> Kind:
    """Return the kind of a number from 0 to `high`. An error asks for `what`."""

    def read(entry: Entry) -> float:
        if as_moment(entry.value) or entry.number() < 0 or (high and entry.number() > high):
            raise entry.expected(what)
        return entry.number()

    json = {"type": "number", "minimum": 0}
    return simple("number", read, {**json, "maximum": high} if high else json)


def list_of(kind: Kind, what: str = "a list", *, or_one: bool = False, empty: bool = False) -> Kind:
    """Return the kind of a list, which is read as a tuple.

    `or_one` lets one value stand for the list, and `empty` lets it have no items.
    """

    def read(entry: Entry, context: Context) -> tuple[Any, ...]:
        if empty and entry.value == []:
            return ()
        items = entry.one_or_more() if or_one else entry.items(what)
        return tuple(kind.read(item, context) for item in items)

    json = {"type": "array", "items": kind}
    if or_one:
        return Kind(f"{kind.name} or list", read, {"anyOf": [kind, json]})
    return Kind("list", read, json)


def by_name(kind: Kind, *, of: str = "") -> Kind:
    """Return the kind of a table whose keys the user chooses, which is read as a dict.

    With `of`, each key must be a name in that section.
    """

    def read(entry: Entry, context: Context) -> dict[str, Any]:
        for name in entry.entries() if of else ():
            context.require(name, of, entry[name])
        return {name: kind.read(item, context) for name, item in entry.entries().items()}

    return Kind("table", read, {"type": "object", "additionalProperties": kind})


def table(keys: type[Keys], *, short: str = "") -> Kind:
    """Return the kind of a table of `keys`. A bare value stands for the key `short`, if given."""

    def read(entry: Entry, context: Context) -> Keys:
        if short and not isinstance(entry.value, dict):
            return keys(entry=entry, **{short: keys.declared()[short].read(entry, context)})
        return keys.read(entry, context)

    return Kind("table", read, {"anyOf": [keys.declared()[short].kind, keys]} if short else keys)


def unless_refused(kind: Kind) -> Kind:
    """Return a kind that is None where a result folder holds a table that is refused today."""

    def read(entry: Entry, context: Context) -> Any:
        try:
            return kind.read(entry, context)
        except InputError as error:
            if not context.files.stored:
                raise
            context.refusals[entry.path] = str(error)
            return None

    return Kind(kind.name, read, kind)


def _moment(entry: Entry, context: Context) -> Expression | float:
    is_text = isinstance(entry.value, str) and as_moment(entry.value) is None
    # A mistyped date must not pass for arithmetic.
    if is_text and not re.fullmatch(r"\s*\d+([-/.]\d+){2}\s*", entry.value):
        return EXPRESSION.read(entry, context)
    return TIME.read(entry, context)


def _number_or_date(entry: Entry, context: Context) -> float:
    return (TIME if as_moment(entry.value) else NUMBER).read(entry, context)


def _window(entry: Entry, context: Context) -> tuple[float, float]:
    first, last = (TIME.read(end, context) for end in window_ends(entry))
    if first > last:
        raise entry.error("the window ends before it starts; write [from, to]")
    return first, last


def _moving_window(entry: Entry, context: Context) -> tuple[Expression | float, ...]:
    return tuple(MOMENT.read(end, context) for end in window_ends(entry))


_SCALAR = {"type": ["number", "string"]}
_PAIR = {"type": "array", "items": _SCALAR, "minItems": 2, "maxItems": 2}

TEXT = simple("text", Entry.text, {"type": "string"})
NAME = simple("name", Entry.text, {"type": "string"})
FLAG = simple("true or false", Entry.flag, {"type": "boolean"})
NUMBER = simple("number", Entry.number, {"type": "number"})
POSITIVE = simple("number", Entry.positive, {"type": "number", "exclusiveMinimum": 0})
DURATION = bounded(None, "a length of time, 0 or more")
NUMBERS = list_of(NUMBER, "a list of numbers")
EXPRESSION = simple("expression", Entry.expression, _SCALAR)
FILE = simple("file", lambda entry: entry.value, {"type": "string"})  # `Files.read` opens it
TIME = Kind("time", lambda entry, context: context.time.read(entry), _SCALAR)
NUMBER_OR_DATE = Kind("number or date", _number_or_date, _SCALAR)
MOMENT = Kind("time or expression", _moment, _SCALAR)
WINDOW = Kind("two times", _window, _PAIR)
MOVING_WINDOW = Kind("two times or expressions", _moving_window, _PAIR)
