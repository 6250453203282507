"""This module reads the [signals.NAME] and [policy.CONTROL] sections."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np

from epiplan.errors import InputError
from epiplan.expressions import Expression
from epiplan.problem.context import Context
from epiplan.problem.data import NOISE_KEYS, DataSpec
from epiplan.problem.entry import Entry
from epiplan.problem.kinds import (
    DURATION,
    EXPRESSION,
    FLAG,
    NAME,
    NUMBER,
    NUMBERS,
    POSITIVE,
    TEXT,
    TIME,
)
from epiplan.problem.schema import Keys, choice, key, list_of, lists_of, table, whole
from epiplan.problem.time import MAX_GRID_POINTS, TimeSpan
from epiplan.spelling import suggestion

# A signal may have these families of noise. Each maps to the key of its parameter, if it has one.
_FAMILIES = ("negative-binomial", "poisson", "normal", "log-normal", "binomial", "none")
_NOISES = {name: NOISE_KEYS.get(name) for name in _FAMILIES}
# A series' tests are taken to go on at the median of this many last rows. Fewer would follow one
# odd week, and more would lag behind a change in testing.
_RECENT_ROWS = 8
_MOST_TIERS = 100  # This is far more than people apply by eye, and bounds the size of a search.
_MOST_AVERAGED = 100  # An average of more reports would be too slow to steer by.
_CHOSEN_SHAPE = (7, 5)  # The manual states that `optimize` gives a table at most this shape.
_LARGEST_SHAPE = (12, 8)  # A given table may have this shape at most, so that it fits on a card.


class SignalSpec(Keys):
    """A signal is a report that a rule may read."""

    observes: Expression = key(
        EXPRESSION,
        "What is reported, as in [`[data]`](fitting.md). One by group gives each `NAME[group]`.",
        needed=True,
    )
    kind: Literal["level", "new", "cumulative"] = key(
        choice("level", "new", "cumulative"),
        "A report gives the value at its time, the count in its period or the count so far.",
        "level",
    )
    every: float = key(
        POSITIVE,
        "The time between reports. The first is for the period that ends at start + `every`.",
        needed="the time between reports, as in every = 7",
    )
    delay: float = key(DURATION, "A report is known this long after its period ends.", 0.0)
    ends: float | None = key(
        TIME, "The end of any one period, which fixes the calendar of the reports."
    )
    lag: float = key(DURATION, "An event is reported under the date this long after it.", 0.0)
    share: float = key(POSITIVE, "The share of what happens that the reports count.", 1.0)
    noise: str = key(choice(*_NOISES), "How reports scatter around the truth.", "negative-binomial")
    dispersion: float | None = key(POSITIVE, "The parameter of negative-binomial noise.")
    sigma: float | None = key(POSITIVE, "The parameter of normal or log-normal noise.")
    trials: float | None = key(POSITIVE, "The number of tests, for binomial noise.")

    @property
    def spread(self) -> float | None:
        """Return the parameter of the noise, if it has one."""
        name = _NOISES[self.noise]
        return getattr(self, name) if name else None

    @property
    def unknown_spread(self) -> str | None:
        """Return the key of the noise's parameter, if that is left to a fit."""
        return _NOISES[self.noise] if self.spread is None else None

    def written(self, time: TimeSpan) -> dict[str, Any]:
        """Return the signal as a table of [signals], even if it was made from a series of data."""
        keys = {name: x for name in self.declared() if (x := getattr(self, name))}
        if self.ends is not None:
            keys["ends"] = time.to_date(self.ends) or self.ends
        return keys | {"observes": self.observes.text}

    def begins(self, start: float) -> float:
        """Return when the events of the period that is under way at `start` began."""
        ahead = ((start if self.ends is None else self.ends) - self.lag - start) / self.every
        # The rounding keeps a period that begins exactly at `start` from slipping by one.
        return start + self.every * round(ahead - np.ceil(round(ahead, 9)), 12)

    def checked(self, context: Context) -> Self:
        """Require a report within the horizon, and the parameter of the noise."""
        horizon, own = context.time.end - context.time.origin, _NOISES[self.noise]
        if self.every * MAX_GRID_POINTS < horizon:
            raise self.error(f"this gives over {MAX_GRID_POINTS:,} reports; raise it", "every")
        if (first := self.every + self.delay + self.lag) >= horizon:
            raise self.error(
                f"this never reports: its first report would be known {first:g} after the "
                f"start, and [time] lasts {horizon:g}. Lower `every` or `delay`."
            )
        for other in _NOISES.values():
            if other and other != own and self.entry[other].given:
                message = f'this is unused: noise = "{self.noise}" does not take it.'
                context.warn(self.entry[other], message)
        if own and self.spread is None:
            raise self.error(
                f'noise = "{self.noise}" needs this number, as a signal has no data to estimate it '
                'from. Give it, or choose another noise, such as "poisson" or "none".',
                own,
            )
        return self


def _signal_of(data: DataSpec, context: Context) -> SignalSpec:
    """Return a signal that continues a series of data, with its rhythm, delays and noise."""
    rows, is_level = data.rows, data.kind == "level"
    faults = {
        "its last rows are incomplete": data.incomplete is not None,
        f"a signal cannot have {data.noise} noise": data.noise not in _NOISES,
        "its rows come at no regular interval": not (rows.is_regular and rows.usual > 0),
    }
    for fault in (fault for fault, is_found in faults.items() if is_found):
        raise _unreadable(data, fault)
    last = float((rows.dates if is_level else rows.periods(context.time, data.gaps).ends)[-1])
    tests = None if data.trials is None else data.trials[np.isfinite(data.trials)]
    return SignalSpec(
        entry=data.entry,
        observes=replace(data.observes),  # A fit carries on no expression that only data have.
        kind=data.kind,
        every=rows.usual,
        delay=0.0 if data.as_of is None else max(data.as_of - last, 0.0),
        ends=last,
        lag=0.0 if data.delay is None else float(f"{data.delay.mean:.3g}"),
        noise=data.noise,
        dispersion=data.spread if data.noise == "negative-binomial" else None,
        sigma=None if data.noise == "negative-binomial" else data.spread,
        trials=None if tests is None else float(np.round(np.median(tests[-_RECENT_ROWS:]))),
    )


def _unreadable(data: DataSpec, fault: str) -> InputError:
    return data.error(
        f"a rule cannot read this series as it stands, because {fault}. Add "
        f"[signals.{data.name.variable}] with the same `observes`, and with the `every`, `delay` "
        "and `noise` of the reports that will be acted on."
    )


def _adopt(name: str, context: Context, reports: int = 1) -> None:
    """Make a signal of the series `name`, if it is one. The rule averages so many `reports`."""
    signals = context.sections["signals"]
    data = next((x for x in context.sections["data"].values() if x.name.variable == name), None)
    if data and name not in signals:
        signals[name] = signal = _signal_of(data, context)
        if data.weekday and round(reports * signal.every * context.time.unit_days) % 7:
            raise _unreadable(data, "it has a pattern by weekday, and the rule lacks average = 7")


def _read_signal_name(entry: Entry, context: Context) -> str:
    series = (x.name.variable for x in context.sections["data"].values())
    name, known = entry.text(), [*context.sections["signals"], *series]
    if name not in known:
        raise entry.error(
            f"{name!r} is not in [signals] or [data], and a rule sees only what is reported. Add "
            f"[signals.NAME] with what it `observes`. {suggestion(name, known)}"
        )
    return name


_SIGNAL = NAME.read_by(_read_signal_name)


@dataclass(frozen=True)
class SeesSpec:
    """A `SeesSpec` asks the search to design a rule from these signals."""

    signals: tuple[str, ...]


class ByEyeKeys(Keys):
    """These are the keys of a rule that a person applies to one signal."""

    signal: str = key(_SIGNAL, "The signal, or the series of `[data]`, that is read.", needed=True)
    average: int = key(whole(1, _MOST_AVERAGED), "How many of the latest reports are averaged.", 1)

    def _check_order(self, name: str) -> None:
        for before, after in pairwise(getattr(self, name) or ()):
            if after < before:
                raise self.error(
                    f"the thresholds are out of order: {after:g} follows {before:g}. List them "
                    "from the lowest to the highest.",
                    name,
                )


class TiersSpec(ByEyeKeys):
    """A rule of tiers moves between a few levels as a signal crosses thresholds."""

    levels: tuple[float, ...] = key(NUMBERS, "The control's level in each tier.", needed=True)
    names: tuple[str, ...] = key(list_of(TEXT), "A name for each tier, such as a colour.", ())
    hold: float = key(DURATION, "The least time for which a tier is kept.", 0.0)
    up: tuple[float, ...] | None = key(
        NUMBERS, "The threshold for each step up. If it is left out, `optimize` chooses it."
    )
    down: tuple[float, ...] | None = key(
        NUMBERS, "The threshold for each step down. If it is left out, `optimize` chooses it."
    )
    trial: bool = key(
        FLAG,
        "Whether the search may put a `down` above its `up`, which relaxes a measure on trial.",
        False,
    )

    def checked(self, context: Context) -> Self:
        """Require distinct levels, and one threshold for each step, in order."""
        steps = len(self.levels) - 1
        if not steps or len(set(self.levels)) <= steps:
            raise self.entry["levels"].expected(
                "two or more different levels, from the first to the last"
            )
        if steps >= _MOST_TIERS:
            raise self.error(f"give at most {_MOST_TIERS} levels; for more, use `sees`", "levels")
        if self.names and not len(set(self.names) - {""}) == len(self.names) == steps + 1:
            raise self.error(f"give {steps + 1} different names, one for each level", "names")
        for name, thresholds in (("up", self.up), ("down", self.down)):
            if thresholds and len(thresholds) != steps:
                raise self.error(
                    f"{steps + 1} levels need {steps} threshold{'s' if steps > 1 else ''}, one for "
                    f"each step between two of them, and this has {len(thresholds)}",
                    name,
                )
            self._check_order(name)
        return self


_THRESHOLDS = list_of(NUMBER, "a list of numbers", empty=True)


class TableSpec(ByEyeKeys):
    """A table changes the level by a step, which the latest report and its trend pick."""

    start: float | None = key(NUMBER, "The level until two reports are known.")
    bands: tuple[float, ...] | None = key(
        _THRESHOLDS, "The reports at which the second row begins, the third, and so on."
    )
    trends: tuple[float, ...] | None = key(
        _THRESHOLDS, "The values of (latest + 1) / (previous + 1) at which the later columns begin."
    )
    steps: tuple[tuple[float, ...], ...] | None = key(
        list_of(NUMBERS, "a list of rows"), "By row and column, what is added to the level."
    )

    @property
    def left_out(self) -> list[str]:
        """Return the keys that `optimize` is to fill in."""
        return [x for x in ("start", "bands", "trends", "steps") if getattr(self, x) is None]

    @property
    def shape(self) -> tuple[int, int]:
        """Return the number of rows, and of columns."""
        rows, columns = (len(self.steps), len(self.steps[0])) if self.steps else _CHOSEN_SHAPE
        return (
            rows if self.bands is None else len(self.bands) + 1,
            columns if self.trends is None else len(self.trends) + 1,
        )

    def checked(self, context: Context) -> Self:
        """Require thresholds in order, and one step for each row and column."""
        self._check_order("bands")
        self._check_order("trends")
        if self.trends and self.trends[0] <= 0:
            raise self.error("these are ratios, such as 0.8 for a fall of 20%", "trends")
        rows, columns = self.shape
        if rows > _LARGEST_SHAPE[0] or columns > _LARGEST_SHAPE[1]:
            raise self.error("give at most {} rows and {} columns".format(*_LARGEST_SHAPE))
        if self.steps and [len(row) for row in self.steps] != [columns] * rows:
            raise self.error(
                f"give {rows} row(s) of {columns} number(s). There is one row more than `bands`, "
                "and one column more than `trends`.",
                "steps",
            )
        return self


@dataclass(frozen=True, eq=False)
class FormulaSpec:
    """A formula is a rule written out. Each part has one entry for all groups, or one for each."""

    formulas: tuple[Expression, ...]
    baselines: tuple[tuple[float, ...], ...]  # These are added to the formula, period by period.


PolicySpec = SeesSpec | TiersSpec | TableSpec | FormulaSpec


class PolicyKeys(Keys):
    """These are the keys of a [policy.CONTROL] section, which has just one of the `FORMS`."""

    sees: tuple[str, ...] | None = key(
        list_of(_SIGNAL, or_one=True), "The signals from which `optimize` designs a rule."
    )
    tiers: TiersSpec | None = key(table(TiersSpec), "Levels, and thresholds between them.")
    card: TableSpec | None = key(
        table(TableSpec), "A card of steps, by the latest report and its trend.", name="table"
    )
    rule: tuple[Expression, ...] | None = key(
        list_of(EXPRESSION, or_one=True), "The level as a formula of the signals; or one by group."
    )
    baseline: tuple[tuple[float, ...], ...] = key(
        lists_of(NUMBERS, "a number for each period"),
        "A number for each period, which is added to `rule`; or such a list for each group.",
        (),
    )


# In a formula, a name from one of these is meant before a series of data with the same name.
_NAMED_FIRST = ("parameters", "decisions", "controls", "built in")
FORMS = tuple(name for name in PolicyKeys.declared() if name != "baseline")


def _read_policy(entry: Entry, context: Context) -> PolicySpec:
    """Read one control's rule, and make a signal of each series of data that it reads."""
    PolicyKeys.allow(entry)
    if sum(entry[form].given for form in FORMS) != 1:
        raise entry.error(
            'give just one of `sees`, `tiers`, `table` and `rule`, as in sees = ["admitted"]'
        )
    keys = PolicyKeys.read(entry, context)
    if by_eye := keys.tiers or keys.card:
        _adopt(by_eye.signal, context, by_eye.average)
    named = [node.name for source in keys.rule or () for node in source.names]
    named = [name for name in named if context.names.get(name) not in _NAMED_FIRST]
    for name in keys.sees or named:
        _adopt(name, context)
    if keys.rule:
        return FormulaSpec(keys.rule, keys.baseline)
    if keys.baseline:
        raise keys.error("this goes only with `rule`; remove it", "baseline")
    return by_eye or SeesSpec(tuple(dict.fromkeys(keys.sees or ())))


POLICY = table(PolicyKeys).read_by(_read_policy)
