"""The rules, sample counts and tolerances that a problem's [solver] section implies."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from epiplan.errors import InputError
from epiplan.model import Model
from epiplan.model.model import NOISE_INPUT
from epiplan.problem import SolverSettings
from epiplan.uncertainty import Rule, choose_rule

DEFAULT_TOLERANCE = 1e-3
# A rule that only checks another is not built past this many nodes.
_MOST_CHECKING_NODES = 40_000

DEFAULT_SAMPLES = 100_000
# Behind the moments of a model that cubature cannot serve. A mean gets 0.55% of its spread or less.
_MOMENT_SAMPLES = 2**15
_FIRST_MOMENT_SAMPLES = 2**9  # as many as the default rule for many inputs has
_MOST_TO_CONFIRM = 20_000_000
_MOST_TO_REPORT = 2_000_000
# This many expected breaches measure a risk to 2% of itself.
_BREACHES = 2500
_FINEST_TIME_TOLERANCE = 1e-10  # below this, rounding outweighs the integrator's error


def samples_for(risk: float, *, promised: bool) -> int:
    """Return how many samples measure a risk to 2% of itself, within limits."""
    needed = math.ceil(_BREACHES / max(risk, 1e-12))
    return min(max(DEFAULT_SAMPLES, needed), _MOST_TO_CONFIRM if promised else _MOST_TO_REPORT)


def time_tolerance(*, sampled: bool) -> float:
    """Return the relative tolerance on the states in a measurement.

    The noise of a sample of 100,000 is a hundred times the looser one.
    """
    return 2e-5 if sampled else 1e-6


def samples_moments(model: Model) -> bool:
    """Return whether moments come from samples, since noise and thresholds defeat cubature."""
    return NOISE_INPUT in model.inputs.names or bool(model.policy and model.inputs.dimension)


@dataclass(frozen=True, eq=False)
class Accuracy:
    """Works out the tolerances, samples and rules for one model from its [solver] settings."""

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
        return self.settings.tolerance or DEFAULT_TOLERANCE

    @property
    def time_tolerance(self) -> float:
        """Return the relative tolerance on the states during a search."""
        return max(
            self.tolerance / (10 if self.model.inputs.dimension else 50), _FINEST_TIME_TOLERANCE
        )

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
        limits, levels = (
            self.model.chance_constraints,
            [s.level for s in self.model.statistics if s.level],
        )
        counts = [samples_for(limit.risk, promised=limit.method == "auto") for limit in limits]
        counts += [samples_for(min(level, 1 - level), promised=False) for level in levels]
        return self.settings.samples or max(counts, default=DEFAULT_SAMPLES)

    @property
    def side_samples(self) -> int:
        """Return how many judge a plan that is only compared with, or is known to fail."""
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
        """Return that rule, or None if the one before is exact or this one would be too large."""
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
        model, settings = self.model, self.settings
        if not self.samples_moments:
            try:
                return choose_rule(model.inputs, settings.points, settings.level, refinement)
            except InputError as error:
                raise InputError(f"solver: {error}") from None
        count = _MOMENT_SAMPLES
        if not (model.policy or model.chance):  # Newton's method then searches on the rule's nodes
            count = min(_FIRST_MOMENT_SAMPLES * 4**refinement, count)
        # A search's rule must not be part of the sample that checks it.
        nodes = model.inputs.quasi_random(count, self.seed + (count == _MOMENT_SAMPLES))
        return Rule(nodes, np.full(count, 1 / count), f"sample of {count:,} epidemics")
