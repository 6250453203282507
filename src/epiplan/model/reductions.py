"""The functions over time (total, peak, final) and over the uncertainty (mean and the rest)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca

from epiplan.model.symbols import Symbols, column, symbols_in
from epiplan.model.values import Misuse, Trait, Value, from_elements

_LEVELS = Trait.SAMPLE | Trait.SUMMARY


def over_time(symbols: Symbols, kind: str, value: Value, names: Sequence[str]) -> Value:
    """`total` or `peak`. `names` has one name for each element."""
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
        inner = _inside_means(symbols, element) if may_commute else None
        if inner is None:
            elements.append(symbols.aggregate(kind, element))
        else:
            elements.append(symbols.statistic("mean", symbols.running(kind, name, inner)))
    return from_elements(elements, value.axes, traits)


def _inside_means(symbols: Symbols, summary: ca.SX) -> ca.SX | None:
    """The sample expression whose mean is `summary`, if that is linear in means."""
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
    return replace(value, traits=value.traits & ~(Trait.VARYING | Trait.RUNNING) | Trait.FINAL)


def statistic(symbols: Symbols, kind: str, value: Value, level: float | None = None) -> Value:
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
    """A value that is the same in every sample, at the level of the ensemble."""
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
