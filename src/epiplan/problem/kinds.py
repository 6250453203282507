"""This module lists the common kinds of value, and declares the keys that every table file has."""

from __future__ import annotations

import math
import re
from typing import Any

from epiplan.expressions import Expression
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry, as_moment
from epiplan.problem.groups import MAX_COMBINATIONS, Axes, shape_of
from epiplan.problem.schema import Keys, Kind, bounded, choice, key, list_of, simple

_MOST_SHEETS = 10_000  # This only catches a slip. The reader checks that the sheet exists.


def _moment(entry: Entry, context: Context) -> Expression | float:
    """Read a time, or an expression for one. A mistyped date must not pass for arithmetic."""
    is_text = isinstance(entry.value, str) and as_moment(entry.value) is None
    if is_text and not re.fullmatch(r"\s*\d+([-/.]\d+){2}\s*", entry.value):
        return entry.expression()
    return context.time.read(entry)


def _number_or_date(entry: Entry, context: Context) -> float:
    return context.time.read(entry) if as_moment(entry.value) else entry.number()


def _ends(entry: Entry) -> list[Entry]:
    if not isinstance(entry.value, list) or len(entry.value) != 2:
        raise entry.expected("[from, to]")
    return entry.items()


def _window(entry: Entry, context: Context) -> tuple[float, float]:
    first, last = map(context.time.read, _ends(entry))
    if first > last:
        raise entry.error("the window ends before it starts; write [from, to]")
    return first, last


def _moving_window(entry: Entry, context: Context) -> tuple[Expression | float, ...]:
    return tuple(_moment(end, context) for end in _ends(entry))


def _columns(entry: Entry) -> str | list[str]:
    return [x.text() for x in entry.items()] if isinstance(entry.value, list) else entry.text()


def _by(entry: Entry, context: Context) -> Axes:
    """Return the groupings that a `by` key names, in the order written."""
    if not entry.given:
        return ()
    if not context.axes:
        raise entry.error("there is no [groups] section; add one, or remove `by`")
    known = {axis.name: axis for axis in context.axes}
    axes = tuple(known[item.choice(tuple(known))] for item in entry.one_or_more())
    if max(map(axes.count, axes)) > 2:
        raise entry.expected("the grouping's name, or a list that has it twice")
    if math.prod(shape_of(axes)) > MAX_COMBINATIONS**2:
        raise entry.error(f"this comes to over {MAX_COMBINATIONS**2:,} values; use fewer groupings")
    return axes


_SCALAR = {"type": ["number", "string"]}
_PAIR = {"type": "array", "items": _SCALAR, "minItems": 2, "maxItems": 2}

TEXT = simple("text", Entry.text, {"type": "string"})
NAME = simple("name", Entry.text, {"type": "string"})
FLAG = simple("true or false", Entry.flag, {"type": "boolean"})
NUMBER = simple("number", Entry.number, {"type": "number"})
POSITIVE = simple("number", Entry.positive, {"type": "number", "exclusiveMinimum": 0})
DURATION = bounded("a length of time, 0 or more")
NUMBERS = list_of(NUMBER, "a list of numbers")
EXPRESSION = simple("expression", Entry.expression, _SCALAR)
FILE = simple("file", lambda entry: entry.value, {"type": "string"})  # `Files.read` checks it.
TIME = Kind("time", lambda entry, context: context.time.read(entry), _SCALAR)
NUMBER_OR_DATE = Kind("number or date", _number_or_date, _SCALAR)
MOMENT = Kind("time or expression", _moment, _SCALAR)
WINDOW = Kind("two times", _window, _PAIR)
MOVING_WINDOW = Kind("two times or expressions", _moving_window, _PAIR)
COLUMNS = simple("column or list", _columns, list_of(TEXT, or_one=True))
BY = Kind("name or list", _by, COLUMNS)


def _where(entry: Entry) -> dict[str, Any]:
    for item in entry.entries().values():
        if isinstance(item.value, dict):
            raise item.expected("a value, or a list of values")
    return entry.value


def _sheet(entry: Entry) -> int | str:
    return entry.whole(0, _MOST_SHEETS) if isinstance(entry.value, int) else entry.text()


class TableKeys(Keys):
    """These keys say where a table is and how to read it. All but `file` go to its reader."""

    file: Any = key(
        FILE, "The path of a text table, perhaps `.gz`, or a workbook. In Python, a DataFrame."
    )
    where: dict[str, Any] | None = key(
        simple("table", _where, {"type": "object"}),
        'Keeps the rows that hold these values. A list means any of them, and `""` a blank cell.',
    )
    sheet: int | str | None = key(
        simple("text", _sheet, {"type": ["string", "integer"]}),
        "The sheet's name, which is needed if several sheets hold numbers.",
    )
    decimal: str | None = key(choice(".", ","), "The decimal mark, if the numbers leave a doubt.")
    encoding: str | None = key(TEXT, 'The encoding of a text file, such as `"cp1250"`.')
    delimiter: str | None = key(
        TEXT, 'What separates the cells of a text file, such as `";"` or `"tab"`.'
    )

    def load(self, context: Context, reader: Any, **options: Any) -> Any:
        """Return what a reader of `tables` makes of the table, given these keys and `options`.

        An option replaces the key of the same name, so `where=None` reads all the rows.
        """
        own = {name: getattr(self, name) for name in TableKeys.declared() if name != "file"}
        return context.files.read(self.entry["file"], reader, **own | options)
