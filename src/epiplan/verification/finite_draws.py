"""This module measures how far a risk could move because a table of draws is only a sample.

Let g(x) be the chance of a breach given the row x of such a table. The risk under the posterior is
p = E[g], and the simulations estimate the mean of g over the table's M effective rows. That mean
has the variance Var[g] / M = p (1 - p) S / M, where S is the first-order Sobol index of the breach
with respect to the table: 1 if nothing else is uncertain, and 0 if the limit ignores the table.
So n simulations are worth n' independent trials, where

    1 / n' = 1 / n + D,    D = the sum over the tables of S / M.

S is estimated from two independent samples A and B, and from C, which is A with the table's rows
taken from B. The breaches of B and C share only those rows, and those of B and A share nothing, so

    S = E[f(B) (f(C) - f(A))] / Var[f].

Here f marks the epidemics that come nearest to a breach. Their share is fixed, so that S is defined
even where no epidemic breaks the limit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from epiplan.uncertainty import Inputs, Sampled, effective_size

# With this share marked, 4,096 samples hold 200 marks, which give S to within about 0.04. A
# rarer risk would leave too few marks, so it takes the S of this share.
_LEAST_SHARE = 0.05
_SAMPLES = 4096

# Given samples, this returns each limit's worst margin over its events, shaped (times, samples).
Margins = Callable[[np.ndarray], list[np.ndarray]]


def tables_of(inputs: Inputs) -> list[tuple[list[int], float]]:
    """Return the rows of a sample that each table of draws fills, and its effective size.

    A table of one row is left out, since it states a value and is no sample.
    """
    tables = [
        ([row], effective_size(law.weights))
        for row, law in enumerate(inputs.distributions)
        if isinstance(law, Sampled) and law.values.size > 1
    ]
    if inputs.draws_are_a_sample:
        tables.append((inputs.draw_rows, inputs.effective_draws))
    return tables


def draws_variances(inputs: Inputs, margins: Margins, risks: Sequence[float]) -> list[float]:
    """Return D for each limit, given the risk that it allows."""
    tables, variances = tables_of(inputs), [0.0 for _ in risks]
    if not (tables and risks):
        return variances
    generator = np.random.default_rng(0)
    first, second = (inputs.sample(_SAMPLES, generator) for _ in range(2))
    of_first, of_second = margins(first), margins(second)
    for rows, size in tables:
        mixed = first.copy()
        mixed[rows] = second[rows]
        for k, parts in enumerate(zip(of_first, of_second, margins(mixed), strict=True)):
            variances[k] += _sobol_index(np.array(parts), max(risks[k], _LEAST_SHARE)) / size
    return variances


def _sobol_index(margins: np.ndarray, share: float) -> float:
    """Return S at the worst time, from the margins of A, B and C, shaped (3, times, samples)."""
    margins = np.nan_to_num(margins, nan=np.finfo(float).max)
    edges = np.quantile(margins[1], 1 - share, axis=-1, method="lower")
    time = edges.argmax()
    marked = margins[:, time] > edges[time]
    if not marked[1].any():
        marked = margins[:, time] >= edges[time]
    first, second, mixed = marked.astype(float)
    # If every row gave the same margin, one that was not drawn may not. If B and C agree, nothing
    # but the table matters.
    if second.all() or np.array_equal(second, mixed):
        return 1.0
    return float(np.clip(np.mean(second * (mixed - first)) / second.var(), 0, 1))
