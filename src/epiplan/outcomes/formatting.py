"""Numbers as the terminal, the report and the messages show them, to significant digits."""

from __future__ import annotations

import math


def number(value: float | None, digits: int = 3) -> str:
    if value is None or not math.isfinite(value):
        return "undefined"
    rounded = float(f"{value:.{digits}g}") + 0.0
    if 1000 <= abs(rounded) < 1e10:
        return f"{rounded:,.0f}"
    if 1 <= abs(rounded) < 1000:
        return f"{rounded:.15g}"
    mantissa, _, exponent = f"{rounded:.{digits}g}".partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


def percent(share: float | None, digits: int = 3) -> str:
    """Never rounded up to certainty."""
    if share is None or not math.isfinite(share):
        return "undefined"
    text = number(100 * share, digits)
    return (
        f"over {number(100 - 10.0 ** (2 - digits), digits)}%"
        if text == "100" and share < 1
        else f"{text}%"
    )
