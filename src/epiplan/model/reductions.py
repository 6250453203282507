"""This module lowers the functions over time, such as peak, and over epidemics, such as mean."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca

from epiplan.model.model import Model
from epiplan.model.symbols import Symbols, column, symbols_in
from epiplan.model.values import Misuse, Trait, Value
from epiplan.problem import TimeSpan

# `peak_time` tilts a path by this share over the horizon. That moves the peak by at most about the
# same share of the horizon, and rounding adds 1e-16 divided by it.
_TILT = 1e-6


def over_time(symbols: Symbols, kind: str, value: Value, name: str) -> Value:
    """Return the `total` or the `peak` of a value. `name` is the text of the call."""
    traits, elements = _running_traits(value, kind), []
    # The total of a mean is the mean of a total, which the integrator finds more accurately. A
    # jump has a slope of 0, which would pass for linear in the means.
    may_commute = kind == "total" and not value.has(Trait.JUMP)
    for label, x in value.named(name).items():
        if not value.has(Trait.SUMMARY):
            found = _with_past(symbols, kind, label, symbols.since_start(kind, label, x))
        elif may_commute and (inner := inside_means(symbols, x)) is not None:
            total = _with_past(symbols, kind, label, symbols.since_start(kind, label, inner))
            found = symbols.statistic("mean", total)
        else:
            found = _with_past(symbols, kind, label, symbols.aggregate(kind, x))
        elements.append(found)
    return Value(column(elements), value.axes, traits)


def _running_traits(value: Value, function: str) -> Trait:
    """Return the traits of a function over time of this value."""
    if value.has(Trait.FINAL):
        raise Misuse(f"final(...) is known only at the end, so it cannot be inside {function}(...)")
    level = Trait.SUMMARY if value.has(Trait.SUMMARY) else Trait.SAMPLE
    return value.traits & ~Trait.VARYING | Trait.RUNNING | level


def _with_past(symbols: Symbols, kind: str, name: str, since_start: ca.SX) -> ca.SX:
    """Join a `total` or `peak` with what it had reached by the start, and register it by name."""
    if kind == "peak" and symbols.looks_ahead:
        return since_start
    whole = since_start
    if name in symbols.reached:
        whole = (ca.fmax if kind == "peak" else ca.plus)(since_start, symbols.reached[name])
    symbols.running[name] = whole
    return whole


def peak_time(symbols: Symbols, value: Value, span: TimeSpan, name: str, peak_name: str) -> Value:
    """Return when each element was at its highest so far. A flat top counts from its beginning.

    Let p(e) be the peak of x(t) (1 - e (t - start)). By the envelope theorem, dp/de is
    -x (t - start) at the time of the peak. So two slightly tilted peaks give that time, between
    grid times and with derivatives, from any simulator that can find a peak.

    `name` is the text of the call, and `peak_name` that of `peak` with the same argument.
    """
    traits, elements = _running_traits(value, "peak_time"), []
    tilt, reached = _TILT / (span.last - span.start), symbols.reached

    def peak(label: str, x: ca.SX) -> ca.SX:
        if value.has(Trait.SUMMARY):
            return symbols.aggregate("peak", x)
        return symbols.since_start("peak", label, x)

    for label, x in value.named(name).items():
        once, twice = (
            peak(label, x * (1 - k * tilt * (symbols.time - span.start))) for k in (1, 2)
        )
        when = span.start + (once - twice) / (tilt * (2 * once - twice + ca.eq(once, 0)))
        if not symbols.looks_ahead:
            peak_label = label.renamed(peak_name)
            height = peak(peak_label, x)
            _with_past(symbols, "peak", peak_label, height)  # A later start needs the peak too.
            if label in reached and peak_label in reached:
                is_higher = height > reached[peak_label]
                when = is_higher * when + (1 - is_higher) * reached[label]
            symbols.running[label] = when
        elements.append(when)
    return Value(column(elements), value.axes, traits)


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
    return Value(column(elements), value.axes, value.traits & ~Trait.SAMPLE | Trait.SUMMARY)


def as_summary(symbols: Symbols, value: Value, text: str) -> Value:
    """Return a value that is the same in every sample as a summary, and refuse any other."""
    if not value.has(Trait.SAMPLE):
        return value
    if cause := symbols.cause_of_uncertainty(value.sx):
        x = text if len(text) <= 30 else "x"  # The message repeats it five times.
        raise Misuse(
            f"this is uncertain, since it depends on {cause}. Say which statistic is meant: "
            f"mean({x}), quantile({x}, 0.95) or cvar({x}, 0.95). As a constraint, "
            f"P({x} <= limit) >= 0.95 bounds each day's risk, and "
            f"P(peak({x}) <= limit) >= 0.95 the risk of ever exceeding the limit."
        )
    return statistic(symbols, "mean", value)
