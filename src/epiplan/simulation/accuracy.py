"""This module gives the cubature rules, sample counts and tolerances that [solver] implies."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from epiplan.errors import InputError
from epiplan.model import Model
from epiplan.model.model import NOISE_INPUT
from epiplan.problem import SolverSettings
from epiplan.uncertainty import Rule, choose_rule

# The manual states these two defaults, for `solver.tolerance` and `solver.samples`.
_DEFAULT_TOLERANCE = 1e-3
_DEFAULT_SAMPLES = 100_000
# So many expected breaches measure a risk to 2% of itself, since 1 / sqrt(2500) is 0.02.
_BREACHES = 2500
# These cap the time spent on a small risk. A risk that is promised gets more than one that is only
# reported.
_MOST_TO_CONFIRM = 20_000_000
_MOST_TO_REPORT = 2_000_000
# A cubature rule with more nodes than this is not checked by a finer one, and a finer one may have
# three times as many. It then costs about as much as the default sample.
_MOST_CHECKING_NODES = 40_000
# Where cubature cannot serve, so many samples give a mean to 0.55% of the spread or better.
_MOMENT_SAMPLES = 2**15
_FIRST_MOMENT_SAMPLES = 2**9  # The default rule for many inputs has as many.
_FINEST_TIME_TOLERANCE = 1e-10  # Below this, rounding outweighs the integrator's error.


def _samples_for(risk: float, most: int) -> int:
    """Return how many samples measure a risk to 2% of itself, from the default up to `most`."""
    return min(max(_DEFAULT_SAMPLES, math.ceil(_BREACHES / max(risk, 1 / most))), most)


def time_tolerance(*, sampled: bool) -> float:
    """Return the relative tolerance on the states when a plan is measured.

    That for a `sampled` measurement is a hundredth of the noise of the default sample.
    """
    return 2e-5 if sampled else 1e-6


def samples_moments(model: Model) -> bool:
    """Return whether moments come from samples, since noise and thresholds defeat cubature."""
    return NOISE_INPUT in model.inputs.names or bool(model.policy and model.inputs.dimension)


@dataclass(frozen=True, eq=False)
class Accuracy:
    """An Accuracy works out one model's tolerances, sample counts and cubature rules."""

    model: Model
    settings: SolverSettings
    _rules: dict[int, Rule] = field(default_factory=dict)

    @property
    def seed(self) -> int:
        """Return the seed from which all the samples follow."""
        return self.settings.seed

    @property
    def tolerance(self) -> float:
        """Return the relative tolerance on statistics."""
        return self.settings.tolerance or _DEFAULT_TOLERANCE

    @property
    def time_tolerance(self) -> float:
        """Return the relative tolerance on the states during a search."""
        # The steps take a small part of the tolerance. One epidemic can afford a smaller part.
        parts = 10 if self.model.inputs.dimension else 50
        return max(self.tolerance / parts, _FINEST_TIME_TOLERANCE)

    @property
    def is_fixed(self) -> bool:
        """Return whether the user chose the cubature rule, and it is used."""
        is_chosen = self.settings.points is not None or self.settings.level is not None
        return is_chosen and not self.samples_moments

    @property
    def samples(self) -> int:
        """Return how many random samples verify a plan."""
        if not self.model.inputs.dimension:
            return 1
        counts = [
            _samples_for(x.risk, _MOST_TO_CONFIRM if x.method == "auto" else _MOST_TO_REPORT)
            for x in self.model.chance_constraints
        ]
        tails = [min(x.level, 1 - x.level) for x in self.model.statistics if x.level]
        counts += [_samples_for(tail, _MOST_TO_REPORT) for tail in tails]
        return self.settings.samples or max(counts, default=_DEFAULT_SAMPLES)

    @property
    def side_samples(self) -> int:
        """Return how many samples judge a plan that is only compared with, or is known to fail.

        A tenth as many give three times the error, which a comparison can bear.
        """
        return min(self.samples, max(self.samples // 10, 10_000), 200_000)

    @property
    def samples_moments(self) -> bool:
        """Return whether means and variances come from samples, and not from cubature."""
        return samples_moments(self.model)

    def generator(self, stream: int) -> np.random.Generator:
        """Return a stream of random numbers, independent of the others and of Sobol points."""
        return np.random.default_rng([self.seed, 1, stream])

    def rule(self, refinement: int = 0) -> Rule:
        """Return the rule for means and variances. Each `refinement` is a finer one."""
        if refinement not in self._rules:
            self._rules[refinement] = self._new_rule(refinement)
        return self._rules[refinement]

    def finer_rule(self, refinement: int) -> Rule | None:
        """Return the rule of a refinement, or None if that is too large or the last is exact."""
        coarser = self.rule(0) if refinement == 1 else self.finer_rule(refinement - 1)
        if not coarser or coarser.exact or coarser.size > _MOST_CHECKING_NODES:
            return None
        if self.samples_moments and coarser.size == _MOMENT_SAMPLES:
            return None
        try:
            rule = self.rule(refinement)
        except InputError:
            return None
        return rule if rule.size <= 3 * _MOST_CHECKING_NODES else None

    def reported_rule(self, refinement: int = 0) -> Rule:
        """Return the rule behind the moments in a result, if the search used that `refinement`."""
        finer = self.finer_rule(refinement + 1)
        if finer and self.samples_moments:
            return self.reported_rule(refinement + 1)
        return finer or self.rule(refinement)

    def _new_rule(self, refinement: int) -> Rule:
        """Return a cubature rule or, where none can serve, a quasi-random sample."""
        model, settings = self.model, self.settings
        if not self.samples_moments:
            try:
                return choose_rule(model.inputs, settings.points, settings.level, refinement)
            except InputError as error:
                raise InputError(f"solver: {error}") from None
        count = _MOMENT_SAMPLES
        if model.follows_equations:  # Newton's method then searches on the rule's nodes.
            count = min(_FIRST_MOMENT_SAMPLES * 4**refinement, count)
        # A search's rule must not be part of the sample that checks it.
        nodes = model.inputs.quasi_random(count, self.seed + (count == _MOMENT_SAMPLES))
        return Rule(nodes, np.full(count, 1 / count), f"sample of {count:,} epidemics")
