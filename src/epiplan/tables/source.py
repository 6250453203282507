"""A file's bytes, and the text that they stand for."""

from __future__ import annotations

import codecs
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from epiplan.errors import InputError
from epiplan.spelling import CLOSE, did_you_mean

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 2 * 1024**3
_SNIFFED_BYTES = 4096  # the start of a file tells text from binary, and UTF-16 from the rest
_MOST_CONTROL_CHARACTERS = 8  # in those; text has a stray one at most

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_WESTERN_WORD = re.compile(r"[À-ÿŒœŠšŽž‘’“”–—…°±²³µ·§©®ªº«»€£†‡•¿¡\xa0]{1,3}")


@dataclass(frozen=True)
class Source:
    """A file held in memory, so that it can travel to a worker with no shared disk."""

    name: str
    content: bytes = field(repr=False)

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Source:
        """Read the file at `path`."""
        name = os.fspath(path)
        if re.match(r"https?:/", name):
            raise InputError(f"{name} is a web address. Download the file and give its path.")
        try:
            file = Path(name).expanduser()
            if file.is_dir():
                raise InputError(f"{name} is a folder. Give the path of a file in it.")
            if file.stat().st_size > MAX_BYTES:
                raise InputError(f"{name} is larger than 2 GB. Keep only the rows that you need.")
            return cls(name, file.read_bytes())
        except FileNotFoundError:
            raise InputError(f"{name}: there is no such file. {_neighbour(file)}") from None
        except (OSError, ValueError, RuntimeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"{name} cannot be opened: {reason}.") from None


AnySource: TypeAlias = "str | os.PathLike[str] | Source | pd.DataFrame"


def _neighbour(file: Path) -> str:
    try:
        guess = did_you_mean(file.name, os.listdir(file.parent), CLOSE)
    except OSError:
        guess = ""
    return guess.lstrip() or "Check the path."


def decode_text(content: bytes, name: str) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a legacy code page, with \\n line ends."""
    declared = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    declared = declared or _unmarked_utf16(content[:_SNIFFED_BYTES])
    try:
        text = content.decode(declared or "utf-8")
    except UnicodeDecodeError as error:
        if declared not in (None, "utf-8"):
            raise InputError(
                f"{name} is damaged: byte {error.start} is not valid {declared}. Save it again."
            ) from None
        text = _decode_legacy(content.removeprefix(codecs.BOM_UTF8))
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text or len(_CONTROL.findall(text, 0, _SNIFFED_BYTES)) > _MOST_CONTROL_CHARACTERS:
        raise InputError(f"{name} is not a text file. Save it as UTF-8 text.")
    if "\r" in text:
        text = re.sub(r"\r+\n", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n")
        text = text.replace("\r", "\n")
    return text


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_legacy(content: bytes) -> str:
    # Detection is unreliable on a few accents among digits, so Windows-1252 wins when plausible.
    lines = [line for line in content[:1_000_000].splitlines() if not line.isascii()]
    sample = b"\n".join(dict.fromkeys(lines))[:50_000]
    western = sample.decode("cp1252", errors="replace")
    runs = re.findall(r"[^\x00-\x7f]+", western)
    if not all(_WESTERN_WORD.fullmatch(run) for run in runs) or re.search("[a-z]³[a-z]", western):
        if re.search(rb"[\xc3\xc2][\x80-\xbf]", sample) and "Ã" in western:
            return "".join(map(_utf8_or_western, content.splitlines(keepends=True)))
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_exclusion=["utf_16", "utf_16_be", "utf_16_le"]).best()
        if best is not None:
            return content.decode(best.encoding, errors="replace")
    return content.decode("cp1252", errors="replace")


def _utf8_or_western(line: bytes) -> str:
    """For a UTF-8 file to which another program has added rows."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")
