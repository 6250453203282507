"""This module lets each key of the problem file be declared once.

A table of the file is a class derived from `Keys`, and each of its keys is a field:

    class Dynamics(Keys):
        stochastic: bool = key(FLAG, "Flows are random events in whole people.", False)

That line validates the key, stores its value, and gives its row in the manual and its part of the
JSON Schema. `FLAG` is one of the kinds of value in `kinds.py`. Rules that involve several keys go
in the class's `checked`. The sections themselves are declared in `statement.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self, dataclass_transform

from epiplan.errors import InputError
from epiplan.expressions import Expression
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry

Reader = Callable[[Entry, Context], Any]
# A scope lists the sections whose names an expression may use. None allows them all.
Scope = tuple[str, ...] | None
CONSTANTS = ("parameters", "decisions")


@dataclass(frozen=True, eq=False)
class Kind:
    """A kind of value has a name in the manual, a reader, and a JSON Schema.

    `read` checks an entry and returns its value. Within `json`, another `Kind` or a class of `Keys`
    stands for its own schema.
    """

    name: str
    read: Reader
    json: Any
    item: Kind | None = None  # Each entry has this kind, if the user chooses a table's keys.
    short: str = ""  # A bare value, given in place of a table, stands for this key of it.

    def read_by(self, reader: Reader) -> Kind:
        """Return a kind that is written as this one is, but has another reader."""
        return replace(self, read=reader)

    def after(self, check: Reader) -> Kind:
        """Return a kind that calls `check` on an entry, and then reads it as this one does."""

        def read(entry: Entry, context: Context) -> Any:
            check(entry, context)
            return self.read(entry, context)

        return self.read_by(read)


@dataclass(frozen=True, eq=False)
class Key:
    """A `Key` declares one key of the problem file.

    `description` is Markdown for the manual and for editors. `name` is the key's spelling, if it
    is not the field's. `needed` makes the key required; as text, it says what to give. `reads`
    limits the sections whose names the key's expressions may use.
    """

    kind: Kind
    description: str
    default: Any = None
    name: str = ""
    needed: bool | str = False
    reads: Scope = None

    def __get__(self, record: object, owner: type) -> Any:
        # A record stores only the keys that were given, so this supplies the others.
        return self if record is None else self.default

    @property
    def has_default(self) -> bool:
        """Return whether the default is a value that the file could hold."""
        return isinstance(self.default, str | int | float) and self.default != ""


# This alias returns Any, so a type checker accepts `key(...)` as the default of any field.
key: Callable[..., Any] = Key


def derived() -> Any:
    """Declare a field that is no key of the file, and that is filled in after the keys are read."""
    return None


@dataclass_transform(kw_only_default=True, frozen_default=True)
@dataclass(frozen=True, kw_only=True, init=False, repr=False, eq=False)
class Keys:
    """A `Keys` holds the values of a table with fixed keys. `entry` is the table as written.

    Each subclass becomes a frozen dataclass. They all share the methods here, because generating
    methods for each class would slow the import. So two records are equal only if they are the same
    object; to compare two problems, compare their `sections`.
    """

    entry: Entry = Entry(None)  # noqa: RUF009 (an entry cannot be changed)
    _keys: ClassVar[dict[str, Key]] = {}  # This holds each declaration by its field's name.

    def __init_subclass__(cls) -> None:
        cls._keys = cls._keys | {name: x for name, x in vars(cls).items() if isinstance(x, Key)}
        dataclass(frozen=True, kw_only=True, init=False, repr=False, eq=False)(cls)

    def __init__(self, **values: Any) -> None:
        vars(self).update(values)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._keys)
        return f"{type(self).__name__}({values})"

    @cached_property  # Unlike a property, this lets a table have a key that is called `name`.
    def name(self) -> str:
        """Return the name under which the table stands, such as `cases` for [data.cases]."""
        return self.entry.key

    @classmethod
    def declared(cls) -> dict[str, Key]:
        """Return each key's declaration, by its spelling in the file."""
        return {declared.name or name: declared for name, declared in cls._keys.items()}

    @classmethod
    def allow(cls, entry: Entry, without: Collection[str] = (), near: str = "") -> None:
        """Refuse a table that has an unknown key, or one of the keys in `without`.

        `near` is a key of a similar table, which a misspelt key may have meant.
        """
        entry.table(*(x for x in (*cls.declared(), near) if x and x not in without))

    @classmethod
    def read(cls, entry: Entry, context: Context, **allowing: Any) -> Self:
        """Check a table and return its values. Any keywords are those of `allow`."""
        cls.allow(entry, **allowing)
        values = {}
        for name, declared in cls._keys.items():
            item = entry[declared.name or name]
            if not item.given and isinstance(declared.needed, str):
                raise item.expected(declared.needed)
            if item.given or declared.needed:
                values[name] = declared.kind.read(item, context)
        return cls(entry=entry, **values).checked(context)

    def checked(self, context: Context) -> Self:
        """Check the keys against each other, and return the record with its derived fields."""
        return self

    def error(self, message: str, key: str | None = None) -> InputError:
        """Return an error that names this table, or one of its keys."""
        return (self.entry[key] if key else self.entry).error(message)


def scoped_expressions(value: Any, scope: Scope = None) -> Iterator[tuple[Expression, Scope]]:
    """Yield each expression within a value that has been read, with the sections it may use."""
    if isinstance(value, Expression):
        yield value, scope
    elif isinstance(value, Keys):
        for name, declared in value._keys.items():
            if name in vars(value):
                yield from scoped_expressions(getattr(value, name), declared.reads or scope)
    elif isinstance(value, tuple | Mapping):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from scoped_expressions(item, scope)
    elif is_dataclass(value):
        for part in fields(value):
            own = part.metadata.get("reads", scope)
            yield from scoped_expressions(getattr(value, part.name), own)


def expressions_in(value: Any) -> Iterator[Expression]:
    """Yield each expression within a quantity, a section's record, or a collection of those."""
    return (source for source, _ in scoped_expressions(value))


def simple(name: str, read: Callable[[Entry], Any], json: Any) -> Kind:
    """Return a kind that can be read without knowing the rest of the problem."""
    return Kind(name, lambda entry, _: read(entry), json)


def unchecked(name: str, *forms: Any) -> Kind:
    """Return a kind that is kept as written, because its meaning depends on other keys."""
    return simple(name, lambda entry: entry.value, {"anyOf": forms})


def choice(*words: str) -> Kind:
    """Return the kind of a key that is one of `words`."""
    return simple("choice", lambda entry: entry.choice(words), {"enum": words})


def whole(low: int, high: int) -> Kind:
    """Return the kind of a whole number from `low` to `high`."""
    json = {"type": "integer", "minimum": low, "maximum": high}
    return simple("whole number", lambda entry: entry.whole(low, high), json)


def bounded(what: str, high: float | None = None) -> Kind:
    """Return the kind of a number of 0 or more, up to `high` if given. An error asks for `what`."""
    json = {"type": "number", "minimum": 0} | ({"maximum": high} if high else {})
    return simple("number", lambda entry: entry.bounded(what, high), json)


def list_of(kind: Kind, what: str = "a list", *, or_one: bool = False, empty: bool = False) -> Kind:
    """Return the kind of a list, which is read as a tuple. An error asks for `what`.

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


def lists_of(kind: Kind, what: str, *, empty: bool = False) -> Kind:
    """Return the kind of a list whose items are lists of `kind`. One of those may stand alone."""
    several = list_of(kind, what, empty=empty)

    def read(entry: Entry, context: Context) -> tuple[Any, ...]:
        is_one = entry.value != [] and not isinstance(entry.items(what)[0].value, list)
        return (kind.read(entry, context),) if is_one else several.read(entry, context)

    return Kind("list", read, {"anyOf": [kind, several]})


def by_name(kind: Kind, *, of: str = "") -> Kind:
    """Return the kind of a table whose keys the user chooses, which is read as a dict.

    With `of`, each key must be a name in that section.
    """

    def read(entry: Entry, context: Context) -> dict[str, Any]:
        for name in entry.entries() if of else ():
            context.require(name, of, entry[name])
        return {name: kind.read(item, context) for name, item in entry.entries().items()}

    return Kind("table", read, {"type": "object", "additionalProperties": kind}, item=kind)


def table(keys: type[Keys], *, short: str = "") -> Kind:
    """Return the kind of a table of `keys`. A bare value stands for the key `short`, if given."""
    if not short:
        return Kind("table", keys.read, keys)
    bare = keys.declared()[short].kind

    def read(entry: Entry, context: Context) -> Keys:
        if isinstance(entry.value, dict):
            return keys.read(entry, context)
        return keys(entry=entry, **{short: bare.read(entry, context)})

    return Kind("table", read, {"anyOf": [bare, keys]}, short=short)
