"""The [signals.NAME] and [policy.CONTROL] sections."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, Self

from epiplan.expressions import Expression
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.schema import (
    DURATION,
    EXPRESSION,
    FLAG,
    NAME,
    NUMBERS,
    POSITIVE,
    Keys,
    Kind,
    choice,
    key,
    list_of,
    table,
)
from epiplan.problem.time import MAX_GRID_POINTS
from epiplan.spelling import suggestion

# Each family of noise, and the key of its parameter.
_NOISES = {
    "negative-binomial": "dispersion",
    "poisson": None,
    "normal": "sigma",
    "log-normal": "sigma",
    "binomial": "trials",
    "none": None,
}
_MOST_TIERS = 100


@dataclass(frozen=True, kw_only=True, eq=False)
class SignalSpec(Keys):
    """A report that a rule may read."""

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
    noise: str = key(choice(*_NOISES), "How reports scatter around the truth.", "negative-binomial")
    dispersion: float | None = key(POSITIVE, "The parameter of negative-binomial noise.")
    sigma: float | None = key(POSITIVE, "The parameter of normal or log-normal noise.")
    trials: float | None = key(POSITIVE, "The number of tests, for binomial noise.")

    @property
    def spread(self) -> float | None:
        """The parameter of the noise, if it has one."""
        name = _NOISES[self.noise]
        return getattr(self, name) if name else None

    def checked(self, context: Context) -> Self:
        """Require a report within the horizon, and the parameter of the noise."""
        horizon, own = context.time.end - context.time.origin, _NOISES[self.noise]
        if self.every * MAX_GRID_POINTS < horizon:
            raise self.error(f"this gives over {MAX_GRID_POINTS:,} reports; raise it", "every")
        if (first := self.every + self.delay) >= horizon:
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


def _read_signal_name(entry: Entry, context: Context) -> str:
    name, signals = entry.text(), context.sections["signals"]
    if name not in signals:
        raise entry.error(
            f"{name!r} is not in [signals], and a rule sees only what is reported. Add "
            f"[signals.NAME] with what it `observes`. {suggestion(name, signals)}"
        )
    return name


_SIGNAL = Kind("name", _read_signal_name, NAME)


@dataclass(frozen=True)
class SeesSpec:
    """A rule that the search designs from these signals."""

    signals: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class TiersSpec(Keys):
    """A rule that moves between a few levels as a signal crosses thresholds."""

    signal: str = key(_SIGNAL, "The signal that is compared with the thresholds.", needed=True)
    levels: tuple[float, ...] = key(NUMBERS, "The control's level in each tier.", needed=True)
    hold: float = key(DURATION, "The least time for which a tier is kept.", 0.0)
    up: tuple[float, ...] | None = key(
        NUMBERS, "The threshold for each step up. If it is left out, `optimize` chooses it."
    )
    down: tuple[float, ...] | None = key(NUMBERS, "The threshold for each step down, likewise.")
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
        for name, thresholds in (("up", self.up), ("down", self.down)):
            if thresholds and len(thresholds) != steps:
                raise self.error(
                    f"{steps + 1} levels need {steps} threshold{'s' if steps > 1 else ''}, one for "
                    f"each step between two of them, and this has {len(thresholds)}",
                    name,
                )
            for before, after in pairwise(thresholds or ()):
                if after < before:
                    raise self.error(
                        f"the thresholds are out of order: {after:g} follows {before:g}. List "
                        "them from the lowest to the highest.",
                        name,
                    )
        return self


@dataclass(frozen=True, eq=False)
class FormulaSpec:
    """A rule written out. Each part has one entry for the whole control, or one for each group."""

    formulas: tuple[Expression, ...]
    baselines: tuple[tuple[float, ...], ...]  # by period, added to the formula


PolicySpec = SeesSpec | TiersSpec | FormulaSpec


def _read_baselines(entry: Entry, context: Context) -> tuple[tuple[float, ...], ...]:
    rows = entry.items("a number for each period")
    rows = rows if isinstance(rows[0].value, list) else [entry]
    return tuple(NUMBERS.read(row, context) for row in rows)


@dataclass(frozen=True, kw_only=True, eq=False)
class PolicyKeys(Keys):
    """A [policy.CONTROL] section as written. It has just one of the `FORMS`."""

    sees: tuple[str, ...] | None = key(
        list_of(_SIGNAL, or_one=True), "The signals from which `optimize` designs a rule."
    )
    tiers: TiersSpec | None = key(table(TiersSpec), "Levels, and thresholds between them.")
    rule: tuple[Expression, ...] | None = key(
        list_of(EXPRESSION, or_one=True), "The level as a formula of the signals; or one by group."
    )
    baseline: tuple[tuple[float, ...], ...] = key(
        Kind("list", _read_baselines, {"type": "array"}),
        "A number for each period, which is added to `rule`; or such a list for each group.",
        (),
    )


FORMS = tuple(name for name in PolicyKeys.declared() if name != "baseline")


def _read_policy(entry: Entry, context: Context) -> PolicySpec:
    entry.table(*PolicyKeys.declared())
    if sum(entry[form].given for form in FORMS) != 1:
        raise entry.error('give just one of `sees`, `tiers` and `rule`, as in sees = ["admitted"]')
    keys = PolicyKeys.read(entry, context)
    if keys.rule:
        return FormulaSpec(keys.rule, keys.baseline)
    if keys.baseline:
        raise keys.error("this goes only with `rule`; remove it", "baseline")
    return keys.tiers or SeesSpec(tuple(dict.fromkeys(keys.sees or ())))


POLICY = Kind("table", _read_policy, PolicyKeys)
