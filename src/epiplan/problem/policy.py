"""The [signals.NAME] and [policy.CONTROL] sections."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from epiplan.expressions import Expression
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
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
FORMS = ("sees", "tiers", "rule")


@dataclass(frozen=True, eq=False)
class SignalSpec:
    name: str
    observes: Expression
    kind: Literal["level", "new", "cumulative"]
    every: float
    delay: float
    noise: str
    spread: float | None  # the noise's parameter


@dataclass(frozen=True)
class SeesSpec:
    signals: tuple[str, ...]


@dataclass(frozen=True)
class TiersSpec:
    signal: str
    levels: tuple[float, ...]
    hold: float
    # Each has a threshold for every step between two levels, or is left to the search.
    up: tuple[float, ...] | None
    down: tuple[float, ...] | None


@dataclass(frozen=True, eq=False)
class FormulaSpec:
    """Each part has one entry for the whole control, or one for each of its groups."""

    formulas: tuple[Expression, ...]
    baselines: tuple[tuple[float, ...], ...]  # by period, added to the formula


PolicySpec = SeesSpec | TiersSpec | FormulaSpec


def read_signal(name: str, entry: Entry, context: Context) -> SignalSpec:
    keys = dict.fromkeys(key for key in _NOISES.values() if key)
    entry.table("observes", "kind", "every", "delay", "noise", *keys)
    if not entry["every"].given:
        raise entry["every"].expected("the time between reports, as in every = 7")
    every, horizon = entry["every"].positive(), context.time.end - context.time.start
    if every * MAX_GRID_POINTS < horizon:
        raise entry["every"].error(f"this gives over {MAX_GRID_POINTS:,} reports; raise it")
    delay = entry["delay"].number() if entry["delay"].given else 0.0
    if delay < 0:
        raise entry["delay"].expected("a length of time, 0 or more")
    if every + delay >= horizon:
        raise entry.error(
            f"this never reports: its first report would be known {every + delay:g} after the "
            f"start, and [time] lasts {horizon:g}. Lower `every` or `delay`."
        )
    noise = entry["noise"].choice(tuple(_NOISES))
    key = _NOISES[noise]
    for other in keys:
        if other != key and entry[other].given:
            context.warn(entry[other], f'this is unused: noise = "{noise}" does not take it.')
    if key and not entry[key].given:
        raise entry[key].error(
            f'noise = "{noise}" needs this number, as a signal has no data to estimate it from. '
            'Give it, or choose another noise, such as "poisson" or "none".'
        )
    kind = entry["kind"].choice(("level", "new", "cumulative"))
    spread = entry[key].positive() if key else None
    return SignalSpec(name, entry["observes"].expression(), kind, every, delay, noise, spread)


def read_policy(
    control: str, entry: Entry, controls: Collection[str], signals: Collection[str]
) -> PolicySpec:
    if control not in controls:
        raise entry.error(f"{control!r} is not in [controls]. {suggestion(control, controls)}")
    entry.table(*FORMS, "baseline")
    if sum(entry[form].given for form in FORMS) != 1:
        raise entry.error('give just one of `sees`, `tiers` and `rule`, as in sees = ["admitted"]')
    if entry["rule"].given:
        return _read_formula(entry)
    if entry["baseline"].given:
        raise entry["baseline"].error("this goes only with `rule`; remove it")
    if entry["tiers"].given:
        return _read_tiers(entry["tiers"], signals)
    seen = entry["sees"]
    items = [seen] if isinstance(seen.value, str) else seen.items("a list of signals")
    return SeesSpec(tuple(dict.fromkeys(_signal_name(item, signals) for item in items)))


def _signal_name(entry: Entry, signals: Collection[str]) -> str:
    name = entry.text()
    if name not in signals:
        raise entry.error(
            f"{name!r} is not in [signals], and a rule sees only what is reported. Add "
            f"[signals.NAME] with what it `observes`. {suggestion(name, signals)}"
        )
    return str(name)


def _read_formula(entry: Entry) -> FormulaSpec:
    rule, baseline = entry["rule"], entry["baseline"]
    formulas = rule.items() if isinstance(rule.value, list) else [rule]
    rows = baseline.items("a number for each period") if baseline.given else []
    if rows and not isinstance(rows[0].value, list):
        rows = [baseline]
    return FormulaSpec(tuple(x.expression() for x in formulas), tuple(map(_numbers, rows)))


def _read_tiers(entry: Entry, signals: Collection[str]) -> TiersSpec:
    entry.table("signal", "levels", "hold", "up", "down")
    levels = _numbers(entry["levels"])
    if len(levels) < 2 or len(set(levels)) < len(levels):
        raise entry["levels"].expected("two or more different levels, from the first to the last")
    if len(levels) > _MOST_TIERS:
        raise entry["levels"].error(f"give at most {_MOST_TIERS} levels; for more, use `sees`")
    hold = entry["hold"].number() if entry["hold"].given else 0.0
    if hold < 0:
        raise entry["hold"].expected("a length of time, 0 or more")
    up, down = (_thresholds(entry[key], len(levels) - 1) for key in ("up", "down"))
    return TiersSpec(_signal_name(entry["signal"], signals), levels, hold, up, down)


def _thresholds(entry: Entry, count: int) -> tuple[float, ...] | None:
    if not entry.given:
        return None
    thresholds = _numbers(entry)
    if len(thresholds) != count:
        raise entry.error(
            f"{count + 1} levels need {count} threshold{'s' * (count > 1)}, one for each step "
            f"between two of them, and this has {len(thresholds)}"
        )
    for before, after in pairwise(thresholds):
        if after < before:
            raise entry.error(
                f"the thresholds are out of order: {after:g} follows {before:g}. List them from "
                "the lowest to the highest."
            )
    return thresholds


def _numbers(entry: Entry) -> tuple[float, ...]:
    return tuple(item.number() for item in entry.items("a list of numbers"))
