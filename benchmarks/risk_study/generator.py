"""A problem from a seed: feasible by construction, and in need of a plan.

More effort is not always a lower peak: it can postpone a wave into a worse season, or past the
waning of immunity. So several constant plans are simulated, and each cap is placed between what
the best of them achieves and what no action does. A draw that leaves no such gap is drawn again.
"""

from dataclasses import replace

import numpy as np

from benchmarks.risk_study.case import Case, Kind, Limit
from benchmarks.risk_study.drift import Drift
from benchmarks.risk_study.families import FAMILIES, YEAR
from benchmarks.risk_study.inputs import SHAPES, Law, rounded, sample

STREAM = 20261221
MOST_INPUTS = 8
# Users ask for rare risks and daily changes only over horizons up to this.
SHORT = 120
# A cap is at least this many times what the known plan needs.
ROOM = 1.15
# Enough samples to rank plans, and how many lie beyond a quantile that places a cap.
ROUGH_SAMPLES, TAIL_SAMPLES = 256, 24
# Transmission varies less than durations and shares do, or no plan could contain it.
FIRST_SPREAD, OTHER_SPREAD = (0.06, 0.18), (0.08, 0.28)
COSTS = ("{}", "{}^2", "{}^2", "{0} + 0.2 * {0}^2")
# What stands beside the main cap, and how often.
COMPANIONS = {"none": 0.4, "joint": 0.15, "second": 0.15, "mean": 0.15, "budget": 0.15}


def _pick(rng, options):
    return options[rng.integers(len(options))]


def _parameters(family, count, rng):
    first, *others = family.parameters
    uncertain = {first, *rng.permutation(others)[: count - 1]}
    values = {}
    for name, span in family.parameters.items():
        centre = rounded(np.exp(rng.uniform(*np.log(span))))
        spread = rng.uniform(*(FIRST_SPREAD if name == first else OTHER_SPREAD))
        law = Law.around(_pick(rng, SHAPES), centre, spread)
        values[name] = law if name in uncertain else centre
    return values


def _outline(seed, kind, rng):
    """Return all but the limits. Drift and rules last a year at most, and no rule is daily."""
    family = FAMILIES[seed % len(FAMILIES)]
    days = _pick(rng, [x for x in family.horizons if kind == "fixed" or x <= YEAR])
    period = _pick(rng, (1, 1, 7, 14) if days <= SHORT and "rule" not in kind else (7, 14, 28))
    controls = tuple(family.controls)[: _pick(rng, (1, 1, 2))]
    term = _pick(rng, COSTS)
    terms = [term.format(f"({name} / {family.controls[name]})") for name in controls]
    count = rng.integers(1, min(len(family.parameters), MOST_INPUTS) + 1)
    return Case(
        seed,
        family,
        days,
        step=_pick(rng, [step for step in (1, 1, 7, 14) if step <= period]),
        period=period,
        phase=int(rng.integers(YEAR)),
        parameters=_parameters(family, count, rng),
        controls=controls,
        cost=f"total({' + '.join(terms)})",
        kind=kind,
        drift=Drift.random(days, rng) if "drift" in kind else None,
    )


def _needs(case, effort, inputs, kind, risk):
    """The lowest caps that a constant plan keeps, for both watched compartments."""
    plan, daily = case.constant_plan(effort), kind != Kind.PEAK
    rng = np.random.default_rng([STREAM, case.seed, 1])
    peaks, paths, _ = case.epidemics(inputs, plan, rng, daily=daily, substeps=1)
    if not daily:
        return np.quantile(peaks, 1 - risk, axis=-1)
    paths = paths[:, case.grid]
    by_day = paths.mean(axis=-1) if kind == Kind.MEAN else np.quantile(paths, 1 - risk, axis=-1)
    return by_day.max(axis=-1)


def _with_limits(case, kind, risk, companion, rng):
    """None if the known plan is not clearly better than no action."""
    rough = sample(case.parameters, ROUGH_SAMPLES, rng)
    tail = risk / (4 if companion == "joint" else 2)
    # A budget that allowed full effort throughout would limit nothing.
    efforts = (0.6, 0.75) if companion == "budget" else (0.6, 0.8, 1.0)
    effort = min(efforts, key=lambda effort: _needs(case, effort, rough, kind, tail)[0])
    fine = sample(case.parameters, max(TAIL_SAMPLES / tail, 4 * ROUGH_SAMPLES), rng)
    low = ROOM * _needs(case, effort, fine, kind, tail)
    high = _needs(case, 0.0, rough, kind, max(2 * risk, 0.1)) / ROOM
    if low[0] >= high[0]:
        return None
    if companion == "mean":
        low[1] = ROOM * _needs(case, effort, fine, Kind.MEAN, None)[1]
        high[1] = _needs(case, 0.0, rough, Kind.MEAN, None)[1] / ROOM
    caps = low + rng.uniform(0.05, 0.5, 2) * np.maximum(high - low, 0)
    main, other = ({name: rounded(caps[i])} for i, name in enumerate(case.family.watched))
    budget = {case.controls[0]: rounded(1.05 * case.constant_plan(effort)[0].sum())}
    beside = {
        "second": [Limit(kind, other, risk)],
        "mean": [Limit(Kind.MEAN, other)],
        "budget": [Limit(Kind.BUDGET, budget)],
    }
    first = Limit(kind, main | other if companion == "joint" else main, risk)
    return replace(case, limits=(first, *beside.get(companion, [])), known_effort=effort)


def generate(seed, kind="fixed"):
    """Return the problem of that seed and kind."""
    rng = np.random.default_rng([STREAM, seed])
    case = _outline(seed, kind, rng)
    risks = [0.2, 0.1, 0.05] + [0.01] * (case.days <= YEAR)
    if case.days <= SHORT and kind == "fixed":
        risks += [0.001, 0.001]
    form, risk = _pick(rng, [Kind.PEAK] * 3 + [Kind.DAILY]), _pick(rng, risks)
    companion = rng.choice(list(COMPANIONS), p=list(COMPANIONS.values()))
    while (found := _with_limits(case, form, risk, companion, rng)) is None:
        # Only the parameters, so that hard outlines stay as common as easy ones.
        case = replace(case, parameters=_parameters(case.family, case.inputs, rng))
        if case.drift:
            case = replace(case, drift=Drift.random(case.days, rng))
    return found
