"""The estimates, and what a user should know before trusting them."""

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

# A draw's score is its place in the prior, as a standard normal. Scores that spread more than this
# are held by the prior, not the data.
_HELD_BY_PRIOR = 0.3
# Scores that spread more than the first, about a mean within the second, just repeat the prior.
_IDLE_SPREAD = 0.8
_IDLE_SHIFT = 0.5
_FAR_SCORE = 3.3  # the prior puts one value in a thousand further out
_ON_BOUND = 1e-6  # in the prior's standard deviations: what the optimiser leaves of the distance


def estimates(posterior: Posterior, best: np.ndarray, sample: Sample) -> Findings:
    """Return the estimates, their draws and their cautions. `best` is shaped (unknowns, 1)."""
    names, count = posterior.priors.names, len(posterior.parameters)
    values, draws = posterior.reported(best), posterior.reported(sample.points)
    entries = {
        name: replace(_entry(values[k, 0], draws[k]), ess=sample.ess[k], rhat=sample.rhat[k])
        for k, name in enumerate(names)
    }
    if start := posterior.spec.start:
        entry, time = entries[start], posterior.problem.time
        if time.start_date is not None:
            dates = tuple(time.label(x)[:10] for x in (entry.value, *entry.interval))
            entries[start] = replace(entry, dates=dates)

    values, parameters, laws = values[:count], draws[:count], posterior.priors.laws[:count]
    # Under the prior alone these would be standard normal.
    shares = np.array([law.cdf(x) for law, x in zip(laws, parameters, strict=True)])
    scores = special.ndtri(shares.reshape(parameters.shape).clip(1e-12, 1 - 1e-12))
    outcome = Outcome(
        estimates={name: entries[name] for name in names[:count]},
        noise={name: entries[name] for name in names[count:]},
        combinations={},
    )
    findings = Findings(outcome=outcome, tables={"draws": dict(zip(names, draws, strict=True))})
    _without_scores(posterior, np.hstack([best, sample.points]), findings)
    in_ridge: set[int] = set()
    for ridge in find_ridges(parameters, scores.std(axis=1) > _HELD_BY_PRIOR):
        members = [names[k] for k in ridge.rows]
        if not set(members) & set(posterior.estimated):
            continue
        entry = _entry(ridge.values(values)[0], ridge.values(parameters))
        entry = replace(entry, parameters=tuple(members))
        findings.add(Outcome(combinations={ridge.text(names): entry}))
        findings.warnings.append(
            f"The data cannot separate {listed(members, most=8)}. They fix {ridge.text(names)} = "
            f"{entry.value:.3g} (95% interval {entry.interval[0]:.3g} to "
            f"{entry.interval[1]:.3g}). Use the joint draws, not the single values; to tell "
            "them apart, narrow a prior or add another series."
        )
        in_ridge.update(ridge.rows)
    for k, name in enumerate(posterior.parameters):
        if name in posterior.influential:
            # Each of many regions has unknowns of its own, which matter only if they are asked for.
            is_minor = (
                posterior.shared and name not in posterior.shared and not posterior.spec.estimate
            )
            may_be_idle = name in posterior.estimated and k not in in_ridge and not is_minor
            findings.warnings += _cautions(
                name.removesuffix(".score"),
                laws[k],
                values[k, 0],
                parameters[k].std(),
                scores[k],
                may_be_idle,
            )
    findings.warnings += _treatment(posterior)
    return findings


def _without_scores(posterior: Posterior, points: np.ndarray, findings: Findings) -> None:
    """Report each parameter whose prior reads others, in place of the score that it is made from.

    The first of the `points` is the best fit.
    """
    model, entries, draws = posterior.model, findings.outcome.estimates, findings.tables["draws"]
    names = [x for x in model.parameters if f"{x}.score" in draws]
    if not (names and entries):
        return
    read = Pointwise(
        model.input_symbols, model.constants, column(model.parameters[x] for x in names)
    )
    found = read(posterior.inputs(points), model.constant_values)
    own = {f"{name}.score": (name, x) for name, x in zip(names, found, strict=True)}
    findings.tables["draws"] = dict(
        (own[k][0], own[k][1][1:]) if k in own else (k, x) for k, x in draws.items()
    )
    shown = {}
    for key, entry in entries.items():
        name, x = own.get(key, (key, None))
        shown[name] = (
            entry if x is None else replace(_entry(x[0], x[1:]), ess=entry.ess, rhat=entry.rhat)
        )
    findings.outcome = replace(findings.outcome, estimates=shown)


def _entry(value: float, draws: np.ndarray) -> Estimate:
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975]).tolist()
    return Estimate(
        value=float(value),
        interval=(low, high),
        median=median,
        mean=float(draws.mean()),
        std=float(draws.std(ddof=1)),
    )


def _cautions(
    name: str,
    prior: Distribution,
    value: float,
    spread: float,
    scores: np.ndarray,
    may_be_idle: bool,
) -> Iterator[str]:
    is_idle = scores.std() > _IDLE_SPREAD and abs(scores.mean()) < _IDLE_SHIFT
    if is_idle and may_be_idle:
        yield f"The data say little about {name}: its estimate mostly repeats its prior."
    bounds = _cutting_bounds(prior)
    on_bound = [x for x in bounds.items() if abs(value - x[1]) <= _ON_BOUND * prior.std]
    if on_bound:
        side, bound = on_bound[0]
        yield (
            f"The best fit of {name} sits on its {side} bound, {bound:g}, so the bound decides "
            "it, not the data. Widen the prior if values beyond it are possible."
        )
    elif near := [x for x in bounds.values() if abs(value - x) < 0.5 * spread < 0.25 * prior.std]:
        yield (
            f"The estimate of {name} presses against its bound, {near[0]:g}, which cuts off its "
            "interval. Widen the prior if values beyond it are possible."
        )
    elif abs(np.median(scores)) > _FAR_SCORE and not (
        np.isfinite(prior.support).all() and _is_flat(prior)
    ):
        yield (
            f"The data pull {name} to {value:.3g}, far into the tail of its prior. Check the "
            "prior and its units, and the model."
        )


def _cutting_bounds(prior: Distribution) -> dict[str, float]:
    """Return, by side, the bounds at which the prior is cut off while its density is still high.

    A log-normal has none: its density falls to nothing at 0, and cannot be widened past it.
    """
    if prior.discrete:
        return {}
    ends = zip(("lower", "upper"), prior.support, (0.01, 0.99), strict=True)
    return {
        side: bound
        for side, bound, share in ends
        if np.isfinite(bound)
        for inner in [float(prior.ppf(share))]
        if prior.logpdf(bound + _ON_BOUND * (inner - bound)) > prior.logpdf(inner) - 1
    }


def _is_flat(prior: Distribution) -> bool:
    return bool(np.ptp(prior.logpdf(prior.ppf([1e-4, 0.5, 1 - 1e-4]))) < 1)


def _treatment(posterior: Posterior) -> Iterator[str]:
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
