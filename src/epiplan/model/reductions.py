"""This module lowers the functions over time, such as peak, and over epidemics, such as mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca

from epiplan.model.model import Model
from epiplan.model.symbols import Symbols, column, symbols_in
from epiplan.model.values import Misuse, Trait, Value, from_elements
from epiplan.problem import TimeSpan

_LEVELS = Trait.SAMPLE | Trait.SUMMARY
# The share by which `peak_time` tilts a path over the horizon. That moves the peak by at most about
# this share of the horizon, and rounding adds 1e-16 divided by it.
_TILT = 1e-6


def over_time(symbols: Symbols, kind: str, value: Value, names: Sequence[str]) -> Value:
    """Return the `total` or the `peak` of a value. `names` has one name for each element."""
    if value.has(Trait.FINAL):
        raise Misuse(f"final(...) is known only at the end, so it cannot be inside {kind}(...)")
    traits = value.traits & ~Trait.VARYING | Trait.RUNNING
    pairs = zip(names, value.elements(), strict=True)
    if not value.has(Trait.SUMMARY):
        elements = [symbols.running(kind, name, element) for name, element in pairs]
        return from_elements(elements, value.axes, traits | Trait.SAMPLE)
    # A jump has slope zero, which would pass for linear.
    may_commute = kind == "total" and not value.has(Trait.JUMP)
    elements = []
    for name, element in pairs:
        inner = inside_means(symbols, element) if may_commute else None
        if inner is None:
            elements.append(symbols.carried(kind, name, symbols.aggregate(kind, element)))
        else:
            elements.append(symbols.statistic("mean", symbols.running(kind, name, inner)))
    return from_elements(elements, value.axes, traits)


def peak_time(
    symbols: Symbols, value: Value, span: TimeSpan, names: Sequence[str], peak_names: Sequence[str]
) -> Value:
    """Return when each element was at its highest so far. A flat top counts from its beginning.

    Let p(e) be the peak of x(t) (1 - e (t - start)). By the envelope theorem, dp/de is
    -x (t - start) at the time of the peak. So two slightly tilted peaks give that time, between
    grid times and with derivatives, from any simulator that can find a peak.
    """
    if value.has(Trait.FINAL):
        raise Misuse("final(...) is known only at the end, so it cannot be inside peak_time(...)")
    tilt, is_summary = _TILT / (span.last - span.start), value.has(Trait.SUMMARY)

    def peak(name: str, x: ca.SX) -> ca.SX:
        return symbols.aggregate("peak", x) if is_summary else symbols.since_start("peak", name, x)

    elements = []
    for name, peak_name, x in zip(names, peak_names, value.elements(), strict=True):
        once, twice = (peak(name, x * (1 - k * tilt * (symbols.time - span.start))) for k in (1, 2))
        when = span.start + (once - twice) / (tilt * (2 * once - twice + ca.eq(once, 0)))
        if not symbols.looks_ahead:
            when = symbols.time_of_peak(name, peak_name, peak(peak_name, x), when)
        elements.append(when)
    traits = value.traits & ~Trait.VARYING | Trait.RUNNING
    return from_elements(elements, value.axes, traits if is_summary else traits | Trait.SAMPLE)


def inside_means(symbols: Symbols | Model, summary: ca.SX) -> ca.SX | None:
    """Return the sample expression whose mean is `summary`, if that is linear in means."""
    used = symbols_in(summary)
    statistics = [s for s in symbols.statistics if s.symbol.element_hash() in used]
    if any(s.kind != "mean" for s in statistics):
        return None
    if any(aggregate.symbol.element_hash() in used for aggregate in symbols.aggregates):
        return None
    means = column(s.symbol for s in statistics)
    arguments = column(s.argument for s in statistics)
    if not symbols_in(ca.jacobian(summary, means)).isdisjoint(symbols_in(means)):
        return None
    return ca.substitute(summary, means, arguments)


def final(value: Value) -> Value:
    """Return the value, marked as meant only at the end time."""
    return replace(value, traits=value.traits & ~(Trait.VARYING | Trait.RUNNING) | Trait.FINAL)


def statistic(symbols: Symbols, kind: str, value: Value, level: float | None = None) -> Value:
    """Return a statistic of a sample value, as a summary expression."""
    if value.has(Trait.SUMMARY):
        raise Misuse(
            "one statistic cannot be inside another. Keep the outer one, or combine them side "
            "by side, as in mean(x) + 2 * std(x)."
        )
    elements = []
    for element in value.elements():
        if kind == "probability" or symbols.is_sampled(element):
            elements.append(symbols.statistic(kind, element, level))
        else:
            elements.append(ca.SX(0) if kind in ("std", "var") else element)
    return from_elements(elements, value.axes, value.traits & ~_LEVELS | Trait.SUMMARY)


def as_summary(symbols: Symbols, value: Value, text: str) -> Value:
    """Return a value that is the same in every sample as a summary, and refuse any other."""
    if not value.has(Trait.SAMPLE):
        return value
    if cause := symbols.cause_of_uncertainty(value.sx):
        x = text if len(text) <= 30 else "x"
        raise Misuse(
            f"this is uncertain, since it depends on {cause}. Say which statistic is meant: "
            f"mean({x}), quantile({x}, 0.95) or cvar({x}, 0.95). As a constraint, "
            f"P({x} <= limit) >= 0.95 bounds each day's risk, and "
            f"P(peak({x}) <= limit) >= 0.95 the risk of ever exceeding the limit."
        )
    return statistic(symbols, "mean", value)
