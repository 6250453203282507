"""This module sets the risk that a search aims at, and the samples on which it measures that risk.

A plan that may risk 5% measures about 4.7%, for this reason. Verification confirms a risk r from n
fresh samples if their share of breaches is at most some r', a little below r. The search aims at a
risk a, and two independent errors separate that share from a. With s^2 = r' (1 - r'), the error of
the fresh samples has the variance s^2 / n, and that of the search's m reference samples has
c s^2 / m. So the plan is confirmed with probability `POWER` if

    a = r' - z_POWER s sqrt(1 / n + c / m).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from statistics import NormalDist

from epiplan.outcomes.constraints import ChanceResult
from epiplan.outcomes.outcome import Outcome
from epiplan.planning.budget import WORK
from epiplan.problem.scenarios import BASE
from epiplan.verification.risk import highest_confirmed

# This is the chance that a first verification confirms the plan. A higher one costs every plan
# more, and a lower one sends more plans back for a second search.
POWER = 0.945
# This is c, the variance of a share among Sobol points relative to random ones. It was measured on
# the hardest problems of the risk study. Where reports, events or drift add noise, c is 1.
_SOBOL_VARIANCE = 0.25
_LEAST_AIM = 0.25  # The aim keeps this share of r', so that few samples cannot drive it to zero.
# A rarer tail is taken to be this rare, so that no count of samples is infinite.
RAREST_TAIL = 1e-9
# With k samples in the rarest tail, a risk is measured to sqrt(c / k) of itself. That is 2% for the
# count that is wanted, and 3.5% for the fewest, which are taken at any cost.
_WANTED_IN_TAIL = 600
_FEWEST_IN_TAIL = 200
# The whole reference is kept within these sizes. The usual one measures a risk of 5% about as well
# as verification's 100,000 random samples do. The largest takes 17 MB an input.
_FEWEST_SAMPLES = 2**13
_USUAL_SAMPLES = 2**15
_MOST_SAMPLES = 2**21
_ROUGH_SHARE = 1 / 8  # An answer that is only compared with others gets this share of the samples.
_LEAST_FACTOR = 0.05  # One failed verification multiplies the aim by no less than this.


def aimed_risk(risk: float, verifying: int, reference: int, *, noisy: bool = False) -> float:
    """Return the a of this module's formula, from r, n and m."""
    top = highest_confirmed(risk, verifying, 0) or risk
    noise = math.sqrt(1 / verifying + (1 if noisy else _SOBOL_VARIANCE) / reference)
    margin = NormalDist().inv_cdf(POWER) * math.sqrt(top * (1 - top)) * noise
    return max(top - margin, _LEAST_AIM * top)


def reference_size(tail: float, work: float, *, rough: bool) -> int:
    """Return m, a power of two, from the rarest tail's probability and one sample's operations."""
    tail = max(tail, RAREST_TAIL)
    wanted = min(max(_WANTED_IN_TAIL / tail, _USUAL_SAMPLES), _MOST_SAMPLES)
    affordable = max(WORK.reference / max(work, 1), _FEWEST_IN_TAIL / tail, _FEWEST_SAMPLES)
    return int(2 ** math.ceil(math.log2(min(wanted, affordable) * (_ROUGH_SHARE if rough else 1))))


def aim_key(limit: str, scenario: str) -> str:
    """Return the name by which a search knows one limit in one scenario."""
    return limit if scenario == BASE else f"{limit} in {scenario}"


def risks_of(verified: Outcome) -> dict[tuple[str, str], ChanceResult]:
    """Return the risks that a search aims at, by limit and scenario. A formula has no aim."""
    each: Mapping[str, Mapping[str, object]] = {BASE: verified.constraints}
    if verified.scenarios:
        each = {name: x.constraints for name, x in verified.scenarios.items() if x.plan_for}
    return {
        (limit, scenario): result
        for scenario, results in each.items()
        for limit, result in results.items()
        if isinstance(result, ChanceResult) and result.method == "auto"
    }


def lower_aims(verified: Outcome, attempt: int) -> dict[str, float]:
    """Return what to multiply each unconfirmed limit's aims by, for this next attempt to pass.

    The risk just measured is brought to one standard error below the highest that will confirm.
    That goes for every scenario in which it is higher, since all are verified anew.
    """
    factors = {}
    for (limit, scenario), result in risks_of(verified).items():
        trials = result.effective_samples or result.samples
        top = highest_confirmed(result.allowed_risk, trials, attempt)
        if top and not verified.constraints[limit].holds:
            wanted = top - math.sqrt(top * (1 - top) / result.samples)
            # Numerical error widens an interval, and so counts as risk.
            measured = max(result.risk + result.risk_numerical_error, 0 if result.holds else top)
            if measured > wanted:
                factors[aim_key(limit, scenario)] = max(wanted / measured, _LEAST_FACTOR)
    return factors
