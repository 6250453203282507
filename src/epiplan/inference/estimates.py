"""This module states the estimates, and what a user should know before trusting them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from epiplan.engine import Pointwise, column
from epiplan.expressions import listed
from epiplan.inference.posterior import Posterior
from epiplan.inference.ridges import find_ridges
from epiplan.inference.sampling.metropolis import Sample
from epiplan.outcomes.findings import Findings
from epiplan.outcomes.fits import Estimate
from epiplan.outcomes.outcome import Outcome
from epiplan.uncertainty import Distribution

# A draw's score is its place in the prior, as a standard normal. These numbers only decide which
# warnings are given, so each trades a needless warning against a missed one.
_HELD_BY_PRIOR = 0.3  # If the scores spread more than this, the prior limits the parameter.
_IDLE_SPREAD = 0.8  # If they spread more than this, the data have hardly narrowed it.
_IDLE_SHIFT = 0.5  # If their mean is also within this of 0, the estimate repeats the prior.
_FAR_SCORE = 3.3  # The prior puts one value in a thousand further out than this.
_ON_BOUND = 1e-6  # The search for the best fit ends within this many prior deviations of a bound.


def estimates(posterior: Posterior, best: np.ndarray, sample: Sample) -> Findings:
    """Return the estimates, their draws and their warnings. `best` is shaped (unknowns, 1)."""
    # In every row of values below, the best fit comes first and the draws follow.
    points, count = np.hstack([best, sample.points]), len(posterior.parameters)
    values = posterior.reported(points)
    shown = _by_name(posterior, points, values)
    entries = {
        name: replace(_entry(x), ess=sample.ess[k], rhat=sample.rhat[k])
        for k, (name, x) in enumerate(shown.items())
    }
    if (start := posterior.spec.start) and posterior.problem.time.start_date is not None:
        entry, label = entries[start], posterior.problem.time.label
        dates = tuple(label(x)[:10] for x in (entry.value, *entry.interval))
        entries[start] = replace(entry, dates=dates)

    values, laws = values[:count], posterior.priors.laws[:count]
    shares = np.array([law.cdf(x[1:]) for law, x in zip(laws, values, strict=True)])
    scores = special.ndtri(shares.reshape(values[:, 1:].shape).clip(1e-12, 1 - 1e-12))
    combinations, warnings, in_ridge = {}, [], set[str]()
    for ridge in find_ridges(values[:, 1:], scores.std(axis=1) > _HELD_BY_PRIOR):
        members = [posterior.parameters[k] for k in ridge.rows]
        text = ridge.text(posterior.parameters)
        if set(members) & set(posterior.estimated):
            entry = replace(_entry(ridge.values(values)), parameters=tuple(members))
            combinations[text] = entry
            in_ridge.update(members)
            warnings.append(
                f"The data cannot separate {listed(members, most=8)}. They fix {text} = "
                f"{entry.value:.3g} (95% interval {entry.interval[0]:.3g} to "
                f"{entry.interval[1]:.3g}). Use the joint draws, not the single values; to tell "
                "them apart, narrow a prior or add another series."
            )
    # Each of many regions has unknowns of its own, which matter only if they are asked for.
    wanted = set(posterior.estimated) - in_ridge
    if posterior.shared and not posterior.spec.estimate:
        wanted &= set(posterior.shared)
    for name, law, own, score in zip(posterior.parameters, laws, values, scores, strict=True):
        if name in posterior.influential:
            plain = name.removesuffix(".score")
            if name in wanted and score.std() > _IDLE_SPREAD and abs(score.mean()) < _IDLE_SHIFT:
                warnings.append(
                    f"The data say little about {plain}: its estimate mostly repeats its prior."
                )
            warnings += _prior_conflict(plain, law, own, score)
    listing = list(entries.items())
    return Findings(
        outcome=Outcome(
            estimates=dict(listing[:count]), noise=dict(listing[count:]), combinations=combinations
        ),
        tables={"draws": {name: x[1:] for name, x in shown.items()}},
        warnings=[*warnings, *_treatment(posterior)],
    )


def _by_name(posterior: Posterior, points: np.ndarray, values: np.ndarray) -> dict[str, np.ndarray]:
    """Return the unknowns' values by name.

    A parameter whose prior reads others is sampled as a score. It is shown in place of that score.
    """
    model, names = posterior.model, posterior.priors.names
    shown = dict(enumerate(zip(names, values, strict=True)))
    if nested := [x for x in model.parameters if f"{x}.score" in names]:
        expressions = column(model.parameters[x] for x in nested)
        read = Pointwise(model.input_symbols, model.constants, expressions)
        for pair in zip(nested, read(posterior.inputs(points), model.constant_values), strict=True):
            shown[names.index(f"{pair[0]}.score")] = pair
    return dict(shown.values())


def _entry(values: np.ndarray) -> Estimate:
    """Return the estimate of a quantity, from its best fit followed by its draws."""
    draws = values[1:]
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975]).tolist()
    return Estimate(
        value=float(values[0]),
        interval=(low, high),
        median=median,
        mean=float(draws.mean()),
        std=float(draws.std(ddof=1)),
    )


def _prior_conflict(
    name: str, prior: Distribution, values: np.ndarray, scores: np.ndarray
) -> Iterator[str]:
    """Yield a warning if a parameter lies on or near a bound, or far in its prior's tail."""
    value, spread, bounds = values[0], values[1:].std(), _cutting_bounds(prior)
    if sides := [k for k, x in bounds.items() if abs(value - x) <= _ON_BOUND * prior.std]:
        yield (
            f"The best fit of {name} sits on its {sides[0]} bound, {bounds[sides[0]]:g}, so the "
            "bound decides it, not the data. Widen the prior if values beyond it are possible."
        )
    elif near := [x for x in bounds.values() if abs(value - x) < 0.5 * spread < 0.25 * prior.std]:
        yield (
            f"The estimate of {name} presses against its bound, {near[0]:g}, which cuts off its "
            "interval. Widen the prior if values beyond it are possible."
        )
    elif abs(np.median(scores)) > _FAR_SCORE and not _is_flat(prior):
        yield (
            f"The data pull {name} to {value:.3g}, far into the tail of its prior. Check the "
            "prior and its units, and the model."
        )


def _cutting_bounds(prior: Distribution) -> dict[str, float]:
    """Return, by side, the bounds at which the prior is cut off while its density is still high.

    A log-normal has none: its density falls to nothing at 0, and cannot be widened past it.
    """
    found = {}
    for side, bound, share in zip(("lower", "upper"), prior.support, (0.01, 0.99), strict=True):
        if np.isfinite(bound) and not prior.discrete:
            inner = float(prior.ppf(share))
            if prior.logpdf(bound + _ON_BOUND * (inner - bound)) > prior.logpdf(inner) - 1:
                found[side] = bound
    return found


def _is_flat(prior: Distribution) -> bool:
    """Return whether a prior is bounded and has about the same density throughout."""
    if not np.isfinite(prior.support).all():
        return False
    return bool(np.ptp(prior.logpdf(prior.ppf([1e-4, 0.5, 1 - 1e-4]))) < 1)


def _treatment(posterior: Posterior) -> Iterator[str]:
    """Yield a warning wherever the unknowns are not simply those that the user asked for."""
    if idle := [name for name in posterior.estimated if name not in posterior.influential]:
        yield (
            f"The observations do not depend on {listed(idle, most=8)}, so the data say nothing "
            "there: the estimate repeats the prior."
        )
    if others := [name for name in posterior.influential if name not in posterior.estimated]:
        yield (
            f"Also estimated, being uncertain and bearing on the data: {listed(others, most=8)}. "
            "That keeps the intervals honest. To hold a parameter fixed, give it a number."
        )
    if drawn := [name for name in posterior.parameters if name in posterior.problem.draws]:
        yield (
            f"[draws] served as the prior of {listed(drawn, most=8)}, through each column's "
            "distribution and their rank correlations. If those draws came from these same data, "
            "the data now count twice."
        )
