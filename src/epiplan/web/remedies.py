"""What would make an infeasible setting feasible: one slider moved, and the plan found there."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from epiplan.web.sliders import Kind, Slider, tidy

_MOST_SLIDERS = 4
# Each is a whole search. Three bring the value within an eighth of the first move that worked.
_HALVINGS = 3
_MOST_RISK = 0.5  # a limit that is broken more often than kept is no limit
_CAP_FACTORS = (1.5, 3.0, 10.0)


def suspects(sliders: list[Slider], diagnosis: Mapping[str, Any]) -> list[Slider]:
    """The caps and risks of the limits to blame, and the bounds that may be in the way."""
    blamed = {name.partition("[")[0] for name in diagnosis["conflict"]}
    named = {(x["control"].partition("[")[0], x["bound"]) for x in diagnosis["bounds"]}
    return [
        slider
        for slider in sliders
        if blamed.intersection(slider.constraints)
        or (slider.kind is Kind.BOUND and slider.path[1:] in named)
    ][:_MOST_SLIDERS]


def remedy(slider: Slider, now: float, has_plan: Callable[[float], bool]) -> float | None:
    """A value near `now` at which `has_plan` is true, by bisection."""
    fails = now
    for works in _moves(slider, now):
        if has_plan(works):
            break
        fails = works
    else:
        return None
    for _ in range(_HALVINGS):
        middle = _on_a_step(slider, (fails + works) / 2)
        if not min(fails, works) < middle < max(fails, works):
            break
        fails, works = (fails, middle) if has_plan(middle) else (middle, works)
    return works


def _moves(slider: Slider, now: float) -> Iterator[float]:
    """Ever further in the direction that eases the problem."""
    ends = [slider.high if slider.eases > 0 else slider.low]
    if slider.kind is Kind.RISK:
        ends = [_MOST_RISK]
    elif slider.kind is Kind.CAP and now:
        grows = (slider.eases > 0) == (now > 0)
        ends = [_on_a_step(slider, now * x if grows else now / x) for x in _CAP_FACTORS]
    return (end for end in ends if (end - now) * slider.eases > 0)


def _on_a_step(slider: Slider, value: float) -> float:
    return tidy(slider.low + round((value - slider.low) / slider.step) * slider.step)
