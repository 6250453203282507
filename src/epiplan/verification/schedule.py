"""This module finds where a given plan does what its controls do not allow."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise

import numpy as np

from epiplan.expressions import listed
from epiplan.model import Model
from epiplan.model.model import Control
from epiplan.problem import TimeSpan

# A table of six digits is rounded by this share of a control's size, or of the horizon.
_ROUNDING = 1e-6
# The search keeps max_change, like any limit, only to about this share of it.
_SLACK = 1e-3


def departures(model: Model, columns: Mapping[str, np.ndarray], time: TimeSpan) -> list[str]:
    """Return a warning for each key of [controls] that the levels by grid interval break."""
    instant = _ROUNDING * (model.grid[-1] - model.grid[0])
    if time.start_date is not None:  # Dates are written to the second.
        instant = max(instant, 1 / time.unit_length.total_seconds())
    lasting = np.diff(model.grid) > instant
    starts = model.grid[:-1][lasting]
    found: dict[tuple[str, str], list[tuple[str, str]]] = {}
    for control in model.controls:
        if control.name in columns:
            values = columns[control.name][lasting]
            for key, text in _departures(control, starts, values, instant, time.label):
                found.setdefault((control.name.variable, key), []).append((control.name, text))
    warnings = []
    for (_, text), *others in found.values():
        names = listed([name for name, _ in others], most=4) if others else ""
        also = f" The same key is broken by {names}." if others else ""
        warnings.append(f"{text}{also} It is simulated as given.")
    return warnings


def _departures(
    control: Control,
    starts: np.ndarray,
    values: np.ndarray,
    instant: float,
    label: Callable[[float], str],
) -> Iterator[tuple[str, str]]:
    """Yield each key that one control's levels break, with a sentence that says where.

    Each of the `values` holds from its time in `starts`. Times within an `instant` are the same.
    """
    name, low, high = control.name, control.low, control.high
    room = _ROUNDING * max(abs(low), abs(high), abs(control.rest))
    opens, closes = control.during or (starts[0], np.inf)
    inside = (starts > opens - instant) & (starts < closes - instant)

    if (beyond := np.where(inside, np.maximum(low - values, values - high), 0)).max() > room:
        k = beyond.argmax()
        text = (
            f"The plan takes {name} outside its bounds of {low:g} and {high:g}: it is "
            f"{values[k]:g} at time {label(starts[k])}."
        )
        yield "bounds", text
    if (acting := ~inside & (np.abs(values - control.rest) > room)).any():
        k = acting.argmax()
        text = (
            f"The plan sets {name} to {values[k]:g} at time {label(starts[k])}, but outside its "
            f"`during`, {label(opens)} to {label(closes)}, it should rest at {control.rest:g}."
        )
        yield "during", text

    if control.before is not None:  # The level in force counts as one more stretch.
        began = starts[0] - min(control.held, control.hold + 1)
        starts, values = np.append(began, starts), np.append(control.before, values)
        inside = np.append(True, inside)

    if control.levels:
        off = inside & (np.abs(values[:, None] - control.levels).min(axis=1) > room)
        off[0] &= control.before is None
        if off.any():
            text = (
                f"The plan sets {name} to {values[off][0]:g} at time {label(starts[off][0])}, "
                f"which is not among its `levels`, {listed([f'{x:g}' for x in control.levels])}."
            )
            yield "levels", text
        switches = np.flatnonzero(np.abs(np.diff(values)) > room) + 1
        for first, after in pairwise([0, *switches]):
            length = starts[after] - starts[first]
            if inside[first:after].all() and length < control.hold - instant:
                text = (
                    f"The plan keeps {name} at {values[first]:g} for only {length:g} from time "
                    f"{label(starts[first])}, but its `hold` is {control.hold:g}."
                )
                yield "hold", text
                break

    # As in the search, the steps into and out of the window are free.
    steps, times = np.where(inside[:-1] & inside[1:], np.abs(np.diff(values)), 0), starts[1:]

    def change(k: np.intp) -> str:
        return (
            f"The plan changes {name} by {steps[k]:g} at time {label(times[k])}, from "
            f"{values[k]:g} to {values[k + 1]:g}"
        )

    most, period = control.max_change, control.period
    if most is not None and (abrupt := steps > most * (1 + _SLACK) + room).any():
        count = f" It is exceeded {abrupt.sum()} times in all." if abrupt.sum() > 1 else ""
        yield "max_change", f"{change(steps.argmax())}, but its `max_change` is {most:g}.{count}"
    if period:
        offsets = np.abs((times - opens + period / 2) % period - period / 2)
        if (untimely := (steps > room) & (offsets > instant)).any():
            rule = f"its `period` allows a change only every {period:g} from {label(opens)}"
            yield "period", f"{change(untimely.argmax())}, but {rule}."
