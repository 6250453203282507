"""This module pairs each value of the problem with its place, so that errors can name the place."""

from __future__ import annotations

import datetime as dt
import math
import reprlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from epiplan.errors import InputError
from epiplan.expressions import Expression, is_name, parse
from epiplan.spelling import suggestion

# A path holds the keys of tables, and positions in lists, which count from 0.
KeyPath = tuple[str | int, ...]


def as_moment(value: Any) -> dt.datetime | None:
    """Return a date in any of its usual forms as a datetime, and anything else as None."""
    if type(value).__name__ == "datetime64":
        value = value.astype("datetime64[us]").item()
    if isinstance(value, str) and value[4:5] == "-":
        try:
            value = dt.datetime.fromisoformat(value.strip())
        except ValueError:
            return None
    if isinstance(value, dt.datetime):
        return dt.datetime.combine(value.date(), value.time())
    return dt.datetime.combine(value, dt.time()) if isinstance(value, dt.date) else None


@dataclass(frozen=True, eq=False)
class Entry:
    """An entry is a value as the user wrote it. Its methods check its type and return it.

    `value` is None if the key is absent. `origin` names the file, and `keys` lead to the value.
    """

    value: Any
    origin: str = ""
    keys: KeyPath = ()

    @property
    def key(self) -> str:
        """Return the last of the keys, under which the value stands."""
        return str(self.keys[-1])

    @property
    def path(self) -> str:
        """Return the dotted key, such as `events.campaign.at[2]`. Positions count from 1."""
        parts = (f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in self.keys)
        return "".join(parts).removeprefix(".")

    @property
    def place(self) -> str:
        """Return the file and the dotted key, with which an error begins."""
        return ": ".join(part for part in (self.origin, self.path) if part) or "the problem"

    @property
    def given(self) -> bool:
        """Return whether the key is present."""
        return self.value is not None

    def error(self, message: str) -> InputError:
        """Return an error that names this place."""
        return InputError(f"{self.place}: {message}")

    def expected(self, what: str) -> InputError:
        """Return an error that says what should stand here."""
        if not self.given:
            return self.error(f"this is missing; give {what}")
        return self.error(f"expected {what}, not {reprlib.repr(self.value)}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Add this place to the errors of packages that do not know it."""
        try:
            yield
        except InputError as fault:
            raise self.error(str(fault)) from None

    def __getitem__(self, key: str) -> Entry:
        return Entry((self.value or {}).get(key), self.origin, (*self.keys, key))

    def table(self, *keys: str) -> None:
        """Refuse anything but a table with no other keys than these. It may be absent."""
        if self.given and not isinstance(self.value, dict):
            raise self.expected(f"a table with the keys {', '.join(keys)}")
        for key in self.value or {}:
            if key not in keys:
                raise self.error(f"unknown key {key!r}. {suggestion(key, keys)}")

    def entries(self) -> dict[str, Entry]:
        """Return the entries of a table whose keys the user chooses."""
        if self.given and not isinstance(self.value, dict):
            raise self.expected("a table of name = value")
        return {key: self[key] for key in self.value or {}}

    def named(self) -> dict[str, Entry]:
        """Return the entries of a table whose keys will be used in expressions."""
        for key in self.entries():
            if key == "t":
                raise self[key].error("t is the time; choose another name")
            if not is_name(key):
                raise self.error(
                    f"{key!r} cannot be a name. Use letters, digits and _, with no digit first; "
                    "'and' and 'or' are taken."
                )
        return self.entries()

    def items(self, what: str = "a list") -> list[Entry]:
        """Return the entries of a list, which may not be empty. An error asks for `what`."""
        if not isinstance(self.value, list) or not self.value:
            raise self.expected(what)
        return [Entry(item, self.origin, (*self.keys, k)) for k, item in enumerate(self.value)]

    def one_or_more(self) -> list[Entry]:
        """Return the entries of a list, or this entry alone if it is not a list."""
        return self.items() if isinstance(self.value, list) else [self]

    def text(self) -> str:
        """Return the value, which must be text."""
        if not isinstance(self.value, str):
            raise self.expected("text in quotes")
        return self.value

    def choice(self, choices: Sequence[str]) -> Any:
        """Return the value, which must be one of `choices`."""
        if (word := self.text()) not in choices:
            raise self.error(f"{word!r} is not known. {suggestion(word, choices)}")
        return word

    def flag(self) -> bool:
        """Return the value, which must be true or false."""
        if not isinstance(self.value, bool):
            raise self.expected("true or false")
        return self.value

    def number(self) -> float:
        """Return the value, which must be a finite number."""
        if isinstance(self.value, bool) or not isinstance(self.value, int | float | str):
            raise self.expected("a number")
        try:
            number = float(self.value)
        except (ValueError, OverflowError):
            raise self.expected("a number") from None
        if not math.isfinite(number):
            raise self.expected("a finite number")
        return number

    def number_or_nan(self) -> float:
        """Return the value, which must be a finite number, or `nan` for a missing one."""
        is_nan = isinstance(self.value, float) and math.isnan(self.value)
        return math.nan if is_nan else self.number()

    def bounded(self, what: str, high: float | None) -> float:
        """Return the value, which must be 0 or more, and at most `high` if that is given."""
        if as_moment(self.value) or not 0 <= self.number() <= (high or math.inf):
            raise self.expected(what)
        return self.number()

    def positive(self) -> float:
        """Return the value, which must be a number above 0."""
        if self.number() <= 0:
            raise self.expected("a number above 0")
        return self.number()

    def whole(self, low: int, high: int) -> int:
        """Return the value, which must be a whole number from `low` to `high`."""
        if self.number() % 1 or not low <= self.number() <= high:
            raise self.expected(f"a whole number from {low:,} to {high:,}")
        return self.value if isinstance(self.value, int) else int(self.number())

    def expression(self) -> Expression:
        """Return the value parsed. A number is an expression too."""
        if isinstance(self.value, str):
            return parse(self.value, self.place)
        if not isinstance(self.value, int | float):
            raise self.expected("an expression in quotes")
        return parse(repr(self.number()), self.place)
