"""This module finds what a misspelt name may have meant."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable

# These say how alike two spellings must be, as difflib's ratio from 0 to 1.
LOOSE = 0.6  # This is difflib's own default.
CLOSE = 0.75  # This allows one wrong letter in four.
# These parts of a name change a number's scale, as in `meanlog`, `log_beta` or `cum_cases`.
_SCALE = re.compile(
    r"log(?:it|10|1p|2)?|\bln\b|sqrt|\binv(?:erse)?|cum(?:ulative)?|pct|percent|half"
)
_MAX_LISTED = 15  # A longer list of choices would bury the rest of the message.


def folded(name: str) -> str:
    """Return a name without its case, accents, and kind of space, dash or apostrophe."""
    name = name.casefold()
    if not name.isascii():
        name = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name).casefold())
        name = re.sub("[‐‑–—−]", "-", name.replace("’", "'"))
    return " ".join(name.replace("_", " ").split())


def nearest(word: str, known: Iterable[str], alike: float = LOOSE) -> str | None:
    """Return the name that `word` most likely meant, if any is at least this `alike`.

    A name on another scale is never offered: whoever agreed would get a wrong number.
    """
    spellings, word = {folded(name): name for name in known}, folded(word)
    close = difflib.get_close_matches(word, spellings, cutoff=alike)
    return next((spellings[x] for x in close if not _differ_in_scale(word, x)), None)


def _differ_in_scale(first: str, second: str) -> bool:
    """Return whether two names are more alike once words such as `log` are taken out of both."""
    names = folded(first), folded(second)
    if _SCALE.findall(names[0]) == _SCALE.findall(names[1]):
        return False
    bare = [_SCALE.sub("", name).strip() for name in names]
    return _ratio(*bare) > _ratio(*names)


def _ratio(first: str, second: str) -> float:
    return difflib.SequenceMatcher(None, first, second).ratio()


def did_you_mean(word: str, known: Iterable[str], alike: float = LOOSE) -> str:
    """Return a sentence that offers the nearest name, with a space before it; or else nothing."""
    meant = nearest(word, known, alike)
    return "" if meant is None else f" Did you mean {meant!r}?"


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of `known`, or else lists them."""
    choices = list(known)
    if guess := did_you_mean(word, choices):
        return guess.lstrip()
    if not choices:
        return "None is defined."
    more = ", ..." if len(choices) > _MAX_LISTED else "."
    return f"Choose from: {', '.join(choices[:_MAX_LISTED])}{more}"
