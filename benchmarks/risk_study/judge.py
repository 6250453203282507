"""Does a plan keep its limits? A t-test over independently scrambled Sobol replicates.

A first look passes the limits that are clearly not 10% over. Any other is measured again on fresh
replicates, at the time when it looked worst, and that one test decides. So trying many days, and
looking twice, add no false alarms. See Owen, Practical Quasi-Monte Carlo Integration.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from benchmarks.risk_study.case import Kind
from benchmarks.risk_study.inputs import sample

STREAM = 20261222
REPLICATES = 16
SIGNIFICANCE = 0.001
CRITICAL_T = stats.t.isf(SIGNIFICANCE, REPLICATES - 1)
# Breaches expected at the risk asked for, at least, in the first look and in the second.
FIRST_BREACHES, SECOND_BREACHES = 400, 1600
FEWEST_SAMPLES = 256
# A first look must rule out this ratio, as of 5.5% to 5%.
DETECTED = 1.1
# Means and budgets are met to a solver's tolerance. Risks get none.
TOLERANCE = 0.005
# Bounds the memory of the daily paths.
BATCH = 2048

TEST = (
    "A plan is within the promise unless one of its limits is exceeded by a one-sided t-test at "
    f"{SIGNIFICANCE} over {REPLICATES} scrambled Sobol replicates, with exact peaks. "
    f"Means and budgets may be {TOLERANCE:.1%} over, and risks not at all."
)


@dataclass(frozen=True)
class Verdict:
    ratio: float  # measured over allowed, at the worst time
    error: float  # its standard error
    over: bool


def _ratios(case, plan, rule, inputs, rng):
    """For each limit, measured over allowed at each time that it covers."""
    daily = any(limit.kind in (Kind.DAILY, Kind.MEAN) for limit in case.limits)
    peaks, paths, spent = case.epidemics(inputs, plan, rng, daily=daily, rule=rule)
    for limit in case.limits:
        if limit.kind == Kind.BUDGET:
            yield np.array([spent / limit.caps[case.controls[0]]])
            continue
        values = peaks[:, None] if limit.kind == Kind.PEAK else paths
        times = [0] if limit.kind == Kind.PEAK else case.grid
        pairs = [(values[case.family.watched.index(k)], cap) for k, cap in limit.caps.items()]
        if limit.kind == Kind.MEAN:
            [(value, cap)] = pairs
            yield np.nan_to_num(value.mean(axis=-1)[times] / cap, nan=np.inf)
        else:
            kept = np.all([value <= cap for value, cap in pairs], axis=0)
            yield (1 - kept.mean(axis=-1)[times]) / limit.risk


def _look(case, plan, rule, breaches, rng):
    """For each limit, the ratios' means and standard errors."""
    count = max(breaches / case.limits[0].risk / REPLICATES, FEWEST_SAMPLES)
    replicates = []
    for _ in range(REPLICATES):
        inputs = sample(case.parameters, count, rng)
        batches = np.split(inputs, max(inputs.shape[1] // BATCH, 1), axis=1)
        found = zip(*(_ratios(case, plan, rule, batch, rng) for batch in batches), strict=True)
        replicates.append([np.mean(ratios, axis=0) for ratios in found])
    return [
        (np.mean(ratios, axis=0), np.std(ratios, axis=0, ddof=1) / np.sqrt(REPLICATES))
        for ratios in zip(*replicates, strict=True)
    ]


def judge(case, plan, rule=None):
    """Return a verdict for each limit. A `rule` sets the main control in place of the plan."""
    rng = np.random.default_rng([STREAM, case.seed])
    first, second, verdicts = _look(case, plan, rule, FIRST_BREACHES, rng), None, []
    for i, limit in enumerate(case.limits):
        allowed = 1 if limit.risk else 1 + TOLERANCE
        worst = np.argmax(first[i][0])
        ratio, error = (values[worst] for values in first[i])
        if not (ratio <= allowed and ratio + CRITICAL_T * error < DETECTED):
            second = second or _look(case, plan, rule, SECOND_BREACHES, rng)
            ratio, error = (values[worst] for values in second[i])
        kept = ratio - CRITICAL_T * error <= allowed
        verdicts.append(Verdict(float(ratio), float(error), not kept))
    return verdicts
