"""This module puts a problem's names, amounts and times in its reader's language.

Every sentence, table and chart passes them through `Words`, so this is the one place where
`[labels]` apply.
"""

from __future__ import annotations

import datetime as dt
import math
from functools import partial

from epiplan.outcomes.formatting import estimate, number, percent
from epiplan.problem import Element, Problem
from epiplan.problem.policy import TiersSpec

OBJECTIVE = "objective"  # The objective's label has this key.


class Words:
    """This words one problem. A key is a name of the problem, such as `I` or `I[old]`."""

    def __init__(self, problem: Problem) -> None:
        self._labels = problem.labels
        self._span = problem.time
        self._policy = problem.policy
        self.time_unit = problem.time.unit.removesuffix("s")

    def is_labelled(self, key: str) -> bool:
        """Return whether `[labels]` gives this key a name."""
        label = self._labels.get(Element.of(key).variable)
        return bool(label and label.name)

    def name(self, key: str) -> str:
        """Return `patients in hospital (old)`, or the key itself if it has no label."""
        if not self.is_labelled(key):
            return str(key)
        element = Element.of(key)
        name = self._labels[element.variable].name
        return f"{name} ({', '.join(element.groups)})" if element.groups else name

    def quoted(self, key: str) -> str:
        """Return a limit's name as a sentence has it, in quotation marks."""
        return f"“{self.name(key)}”"

    def opening(self, key: str) -> str:
        """Return the name to begin a sentence with. A symbol keeps its case: `i` is not `I`."""
        return capitalised(self.name(key)) if self.is_labelled(key) else str(key)

    def unit(self, key: str) -> str:
        """Return the key's unit, or an empty text."""
        label = self._labels.get(Element.of(key).variable)
        return label.unit if label else ""

    def is_share(self, key: str) -> bool:
        """Return whether the key's values are shown as percentages."""
        return self.unit(key) == "%"

    def title(self, key: str, detail: str = "") -> str:
        """Return the heading of a chart or a row: `Patients in hospital, by age (people)`."""
        unit = "" if self.is_share(key) or self.unit(key) in self.name(key) else self.unit(key)
        return self.opening(key) + detail + (f" ({unit})" if unit else "")

    def value(self, key: str, value: float | None, digits: int = 3) -> str:
        """Return `30%` or `1,000`, for a place where the unit is already known."""
        return percent(value, digits) if self.is_share(key) else number(value, digits)

    def amount(self, key: str, value: float | None, digits: int = 3) -> str:
        """Return `30%` or `1,000 people`."""
        return self.value(key, value, digits) + self._suffix(key)

    def tiers(self, key: str) -> dict[float, str]:
        """Return the name of each of a control's levels, if it follows tiers that have names."""
        spec = self._policy.get(Element.of(key).variable)
        if not isinstance(spec, TiersSpec):
            return {}
        return dict(zip(spec.levels, spec.names, strict=False))

    def level(self, key: str, value: float | None, digits: int = 3) -> str:
        """Return a control's level as `30%`, as `red (30%)`, or as `red` for a numbered stage."""
        tiers, amount = self.tiers(key), self.amount(key, value, digits)
        if value is None or value not in tiers:
            return amount
        is_numbered = not self.unit(key) and all(x.is_integer() for x in tiers)
        return tiers[value] if is_numbered else f"{tiers[value]} ({amount})"

    def _suffix(self, key: str) -> str:
        """Return the unit as it follows a number, unless it is a percentage."""
        return f" {self.unit(key)}" if self.unit(key) and not self.is_share(key) else ""

    def between(self, key: str, low: float, high: float, digits: int = 3) -> str:
        """Return `10 to 20`, or one value if the two look the same."""
        return " to ".join(dict.fromkeys(self.value(key, x, digits) for x in (low, high)))

    def estimate(
        self, key: str, value: float, interval: tuple[float, float], kind: str = "95% interval"
    ) -> str:
        """Return `12 days (95% interval 9 to 15)`. `kind` says what the interval is."""
        return estimate(value, interval, kind, partial(self.value, key), self._suffix(key))

    def when(self, time: float) -> str:
        """Return `24 Mar 2020`, or `day 42` if the problem has no dates."""
        span, date = self._span, self._span.to_date(time)
        if date is None:
            # A time is shown to a hundredth of a step, or finer.
            decimals = max(2 - math.floor(math.log10(span.step)), 2)
            return f"{self.time_unit} {round(float(time), decimals) + 0.0:.10g}"
        has_hours = span.step * span.unit_length < dt.timedelta(days=1)
        hour = f" {date:%H:%M}" if isinstance(date, dt.datetime) and has_hours else ""
        return f"{date.day} {date:%b %Y}{hour}"

    def on(self, time: float) -> str:
        """Return `on 24 Mar 2020`, `on day 42` or `at week 2.5`."""
        is_daily = self._span.start_date is not None or self.time_unit == "day"
        return f"{'on' if is_daily else 'at'} {self.when(time)}"

    def during(self, first: float, last: float) -> str:
        """Return `day 3 to day 9`, or one time if the two look the same."""
        return " to ".join(dict.fromkeys([self.when(first), self.when(last)]))

    def length(self, duration: float) -> str:
        """Return `1 day` or `14 days`."""
        return counted(duration, self.time_unit)


def counted(count: float, noun: str) -> str:
    """Return `1 point` or `1,200 points`."""
    return f"{number(count, 9)} {noun if count == 1 else noun + 's'}"


def capitalised(text: str) -> str:
    """Make the first letter a capital, and leave the others alone."""
    return text[:1].upper() + text[1:]
