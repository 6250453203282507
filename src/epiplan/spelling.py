"""What a misspelt name may have meant."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable

LOOSE, CLOSE = 0.6, 0.75  # how alike two spellings must be, from 0 to 1
_MAX_LISTED = 15


def folded(name: str) -> str:
    """A name without its case, accents, and kind of space, dash or apostrophe."""
    name = name.casefold()
    if not name.isascii():
        name = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name).casefold())
        name = re.sub("[‐‑–—−]", "-", name.replace("’", "'"))
    return " ".join(name.replace("_", " ").split())


def nearest(word: str, known: Iterable[str], alike: float = LOOSE) -> str | None:
    spellings = {folded(name): name for name in known}
    close = difflib.get_close_matches(folded(word), spellings, n=1, cutoff=alike)
    return spellings[close[0]] if close else None


def did_you_mean(word: str, known: Iterable[str], alike: float = LOOSE) -> str:
    """A sentence with a space before it, or nothing."""
    meant = nearest(word, known, alike)
    return "" if meant is None else f" Did you mean {meant!r}?"


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence offering the nearest of `known`, or else listing them."""
    choices = list(known)
    if guess := did_you_mean(word, choices):
        return guess.lstrip()
    if not choices:
        return "None is defined."
    more = ", ..." if len(choices) > _MAX_LISTED else "."
    return f"Choose from: {', '.join(choices[:_MAX_LISTED])}{more}"
