"""The [dynamics] section."""

from __future__ import annotations

from dataclasses import dataclass

from epiplan.problem.entry import Entry

# Leaps of this size get a standard deviation to about 1%, and a mean far more closely.
DEFAULT_LEAP = 0.02
_LONGEST_LEAP = 0.2


@dataclass(frozen=True)
class Dynamics:
    stochastic: bool = False
    leap: float = DEFAULT_LEAP  # the share of a compartment that one leap may move; 0 is exact


def read_dynamics(root: Entry) -> Dynamics:
    entry = root["dynamics"].table("stochastic", "leap")
    leap = entry["leap"].number() if entry["leap"].given else DEFAULT_LEAP
    if not 0 <= leap <= _LONGEST_LEAP:
        raise entry["leap"].expected(f"a share from 0, for no leaps, to {_LONGEST_LEAP}")
    if not entry["stochastic"].flag():
        return Dynamics(False, leap)
    if root["equations"].entries():
        raise root["equations"].error(
            "a stochastic model moves whole people, and an equation does not say who goes where. "
            'Write each term in [flows], as in infection = "S -> I: beta * S * I / N".'
        )
    if not root["flows"].entries():
        raise entry["stochastic"].error("there are no [flows], so nothing can happen by chance")
    if root["feedback"].entries():
        raise root["feedback"].error(
            "a feedback law is derived from differential equations. In a stochastic model use "
            "[policy], or remove dynamics.stochastic."
        )
    return Dynamics(True, leap)
