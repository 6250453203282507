"""This module makes a positive rule of any size, by reweighting quasi-random points to fit moments.

Sobol points are drawn as normal scores z of standard deviation s > 1, to reach the tails, and get
the importance weights q ~ exp(-(1 - 1/s^2) |z|^2 / 2). Exponential tilting (`entropy.tilt`) then
gives the weights nearest q under which each orthonormal polynomial up to some degree has its true
mean, 0. See Hainmueller, "Entropy balancing for causal effects".
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from epiplan.uncertainty.arrays import Array
from epiplan.uncertainty.basis import Basis, count_terms
from epiplan.uncertainty.discrete import Empirical
from epiplan.uncertainty.entropy import tilt
from epiplan.uncertainty.inputs import Inputs
from epiplan.uncertainty.positive import affordable_terms, positive_rule
from epiplan.uncertainty.rule import Rule, check_size, polynomials
from epiplan.uncertainty.sobol_sequence import sobol_points

_OWN_DEGREE = 4  # each input's own moments are matched up to its kurtosis
_HIGHEST_DEGREE = 9  # each degree that fails costs an attempt, so none above this is tried
_NODES_PER_MOMENT = 2.2  # below 2, positive weights that fit random points rarely exist
_MOST_VALUES = 2e7  # this many values of polynomials at nodes take 160 MB
_ANCHOR_WEIGHT = 0.01  # the nodes that cover rare values start with this share of the weight
_STRETCH = 0.6  # s = 1 + this / sqrt(dimension), so the weights' spread is alike in any dimension
_MOST_LOG_FAVOUR = 5  # this caps a draw's favour, so that a few outliers cannot take all the nodes


def balanced_rule(inputs: Inputs, size: int) -> Rule:
    """Return a rule of about `size` nodes, exact up to the highest degree that they allow."""
    check_size(size, "a finer rule", "Ask for less accuracy, or fix the inputs that matter least.")
    nodes, prior = _candidates(inputs, size)
    if any(law.discrete for law in inputs.distributions):
        # The points can miss a rare value, without which no weights would fit.
        anchor = positive_rule(inputs, 2)
        nodes = np.hstack([nodes, anchor.nodes])
        prior = np.concatenate([prior, _ANCHOR_WEIGHT * prior.sum() * anchor.weights])
    room = min(prior.size / _NODES_PER_MOMENT, affordable_terms(inputs), _MOST_VALUES / prior.size)
    degrees = [k for k in range(_HIGHEST_DEGREE, 1, -1) if count_terms(inputs, k) <= room]
    for degree, own_degree in [(k, _OWN_DEGREE) for k in [*degrees, 1]] + [(1, 2), (1, 1)]:
        weights = tilt(_features(inputs, nodes, degree, own_degree), prior, iterations=20)
        if weights is not None:
            description = f"quasi-random rule, exact to degree {degree}"
            return Rule(nodes, weights, description, degree=degree)
    note = "The nodes miss some rare values of the inputs; set `points` or `level` to include them."
    return Rule(nodes, prior / prior.sum(), "quasi-random rule", (note,), degree=0)


def _candidates(inputs: Inputs, size: int) -> tuple[Array, Array]:
    """Return mirrored Sobol points that favour the tails, and the weights that undo that."""
    stretch = 1 + _STRETCH / math.sqrt(inputs.dimension)
    favour = (1 - stretch**-2) / 2
    half = sobol_points(len(inputs.distributions) + inputs.correlated, size // 2, seed=size)
    uniform = np.hstack([half, 1 - half])
    scores = stretch * special.ndtri(uniform[: len(inputs.distributions)])
    prior = np.exp(-favour * (scores**2).sum(axis=0))
    if 0 < 4 * len(scores) <= size:
        # Removing chance correlations here helps most where there are too many to match later.
        variances, axes = np.linalg.eigh((scores * prior / prior.sum()) @ scores.T)
        scores = (axes / np.sqrt(variances)) @ axes.T @ scores
    nodes = np.empty((inputs.dimension, prior.size))
    for row, own in zip(inputs.marginal_rows, scores, strict=True):
        nodes[row] = inputs.distributions[row].from_scores(own)
    if inputs.correlated:
        chosen, importance = _choose_draws(inputs, favour, prior.size)
        rank = np.argsort(np.argsort(uniform[-1]))
        nodes[len(inputs.distributions) :] = inputs.joint[:, chosen[rank]]
        prior *= importance[rank]
    rows = inputs.marginal_rows + inputs.draw_rows
    _, first, position = np.unique(nodes[rows], axis=1, return_index=True, return_inverse=True)
    return nodes[:, first], np.bincount(position.ravel(), prior).astype(float)


def _choose_draws(inputs: Inputs, favour: float, count: int) -> tuple[np.ndarray, Array]:
    """Return the positions of `count` draws that favour the tails, and their importance weights.

    They are a systematic sample, in order of distance from the centre.
    """
    distance = (Basis(inputs.only_draws(), 1).draw_factors() ** 2).sum(axis=0)
    order = np.argsort(distance, kind="stable")
    distance, weights = distance[order], inputs.draw_weights[order]
    log_favour = np.minimum(favour * (distance - distance @ weights), _MOST_LOG_FAVOUR)
    chance = weights * np.exp(log_favour)
    for _ in range(20):  # a draw that is sure to be chosen gains nothing from being chosen twice
        chance = np.minimum(chance * count / chance.sum(), np.ceil(count * weights))
    picks = np.searchsorted(np.cumsum(chance) / chance.sum(), (np.arange(count) + 0.5) / count)
    return order[picks], weights[picks] / chance[picks]


def _features(inputs: Inputs, nodes: Array, degree: int, own_degree: int) -> Array:
    """Return polynomials whose true mean is 0, shaped (polynomials, nodes).

    They reach a total `degree`, and `own_degree` in each input alone.
    """
    laws = [*inputs.distributions, *(Empirical(x, inputs.draw_weights) for x in inputs.joint)]
    own = [
        polynomials(laws[row].recurrence(own_degree + 1), laws[row].standardise(nodes[row]))
        for row in inputs.marginal_rows + inputs.draw_rows
    ]
    return np.vstack([Basis(inputs, degree).evaluate(nodes)[1:], *(p[degree + 1 :] for p in own)])
