"""This module writes numbers for the terminal, the report and messages, to significant digits."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from decimal import Decimal

_LARGE_UNITS = ((1e12, "trillion"), (1e10, "billion"))  # Each is used from this size upward.
# Outside this range a number has an exponent, because its zeros would be too many to count.
_SMALLEST_DECIMAL = 1e-6
_LARGEST_NAMED = 1e15
_MOST_DIGITS = 10  # Two numbers that agree to so many digits are written as the same.


def number(value: float | None, digits: int = 3) -> str:
    """Write a number as in prose: `0.0000368`, `12,890` or `1.5 trillion`.

    Only a number that would take more than five leading zeros, or pass a thousand trillion, has an
    exponent.
    """
    if value is None or not math.isfinite(value):
        return "undefined"
    text = f"{value + 0.0:.{digits}g}"
    size = abs(float(text))
    if size and not _SMALLEST_DECIMAL <= size < _LARGEST_NAMED:
        mantissa, _, exponent = text.partition("e")
        return f"{mantissa}e{int(exponent)}" if exponent else mantissa
    for least, unit in _LARGE_UNITS:
        if size >= least:
            return f"{Decimal(text).scaleb(-3 * (int(math.log10(size)) // 3)):f} {unit}"
    return f"{Decimal(text):,f}"


def percent(share: float | None, digits: int = 3) -> str:
    """Write a share as a percentage. It is never rounded up to certainty."""
    if share is None or not math.isfinite(share):
        return "undefined"
    text = number(100 * share, digits)
    if text == "100" and share < 1:
        return f"over {number(100 - 10.0 ** (2 - digits), digits)}%"
    return f"{text}%"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Write a table as lines of text, with its columns in line."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def apart(
    value: float, bound: float, write: Callable[[float, int], str] = percent, digits: int = 3
) -> tuple[str, str]:
    """Write a value and its bound, with more digits if they differ but would look the same."""
    for enough in range(digits, _MOST_DIGITS):
        if write(value, enough) != write(bound, enough):
            return write(value, enough), write(bound, enough)
    return write(value, digits), write(bound, digits)


def estimate(
    value: float,
    interval: tuple[float, float],
    kind: str = "95% interval",
    write: Callable[[float, int], str] = number,
    unit: str = "",
) -> str:
    """Write `12 (95% interval 9 to 15)`, with enough digits to tell the interval's ends apart."""
    for digits in range(3, 7):
        low, high = (write(end, digits) for end in interval)
        if low != high:
            return f"{write(value, digits)}{unit} ({f'{kind} {low} to {high}'.lstrip()})"
    return write(value, 3) + unit
