"""This module reads the keys `delay` and `incomplete`, which say how late reports come."""

from __future__ import annotations

from typing import Any

import numpy as np

from epiplan import expressions as ex
from epiplan import tables, uncertainty
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.quantities import read_quantity

_PER_CENT = 3  # no row reads this many times its final count
_MOSTLY_IN = 0.9  # a list of shares that ends below this, and below its highest, is something else
_NEGLIGIBLE = 1e-3  # the chance of a negative time that is put down to a distribution's tail
_EXAMPLE = 'a distribution of a time, such as "Gamma(mean=5, std=3)", or one number'


def read_lag(entry: Entry, context: Context) -> uncertainty.Distribution | None:
    """Return the distribution of a time that cannot be negative, if the entry is given."""
    if not entry.given:
        return None
    if isinstance(entry.value, list):
        raise entry.expected(_EXAMPLE)
    if isinstance(entry.value, dict) and "file" in entry.value:
        entry = Entry({"as": "distribution", **entry.value}, entry.origin, entry.keys)
    lag = read_quantity(entry, context)
    if isinstance(lag, float):
        lag = uncertainty.Empirical([lag])
    elif isinstance(lag, ex.Expression) and isinstance(call := lag.root, ex.Call):
        positional = [_literal(entry, node) for node in call.operands]
        named = {key: _literal(entry, node) for key, node in call.keywords}
        with entry.blamed():
            lag = uncertainty.make_distribution(call.function, positional, named)
    if not isinstance(lag, uncertainty.Distribution):
        raise entry.expected(_EXAMPLE)
    if lag.ppf(_NEGLIGIBLE) < 0:
        raise entry.error("this time can be negative. Add low=0, or use Gamma or LogNormal.")
    return lag


def _literal(entry: Entry, node: ex.Node) -> Any:
    if isinstance(node, ex.Items):
        return [_literal(entry, item) for item in node.operands]
    if not isinstance(node, ex.Number):
        raise entry.error(
            "write this distribution's arguments as plain numbers. To estimate a delay, give the "
            "model a compartment for those who are waiting."
        )
    return node.value


def read_incomplete(
    entry: Entry, context: Context, series: tables.TableSeries
) -> uncertainty.Distribution | np.ndarray | tables.Vintages | None:
    """Return a distribution, the shares from the last row back, or the vintages to learn from."""
    if entry.value == "estimate":
        if series.vintages is None:
            raise entry.error(
                "estimating this takes earlier vintages. Name their column in `as_of`."
            )
        return series.vintages
    if not isinstance(entry.value, list):
        return read_lag(entry, context)
    shares = np.array([item.positive() for item in entry.items()])
    if shares.max(initial=0) > _PER_CENT:
        raise entry.error("these seem to be in per cent. Write shares, such as 0.8 for 80%.")
    if shares.size and shares[-1] < min(shares.max(), _MOSTLY_IN):
        totals = (shares.cumsum() / max(shares.sum(), 1)).round(3).tolist()
        raise entry.error(
            "these are the shares that are in, from the last row back, so they should rise toward "
            f"1. If they are the chance of each delay, add them up: {totals}."
        )
    return shares
