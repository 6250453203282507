"""This module holds the best strategy so far, and adds the limits that it turns out to need."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epiplan.analysis.scenarios import followed
from epiplan.engine import subdivide
from epiplan.model import Model
from epiplan.planning.aims import aim_key
from epiplan.planning.formulation.variables import regridded
from epiplan.planning.nonnegative import emptied, with_nonnegative
from epiplan.planning.searcher import Found, Request, Strategy, WarmStart
from epiplan.planning.searchers import search
from epiplan.planning.space import Space
from epiplan.simulation.accuracy import Accuracy
from epiplan.verification.between import Overshoot, finest_parts, overshoots
from epiplan.verification.risk import highest_confirmed
from epiplan.verification.verify import trials_of

_MOST_ADDITIONS = 3  # Mending one breach can move it to another compartment, or to other times.
# More times are checked until an overshoot should be this share of the tolerance. The rest of the
# tolerance is left for the new plan, which differs from the one that was measured.
_LEFT_OVER = 0.3


@dataclass(frozen=True, eq=False)
class Incumbent:
    """An Incumbent is what a search found, with the space and the request that it answers."""

    space: Space
    request: Request
    found: Found
    # If a fixed plan is given in place of a rule, this is the space in which the rule was sought.
    in_place_of: Space | None = None

    @cached_property
    def strategy(self) -> Strategy:
        """Return the strategy as it will be verified and written."""
        strategy = self.found.strategy
        return strategy.as_rule(self.in_place_of.problem) if self.in_place_of else strategy

    def with_strategy(self, strategy: Strategy) -> Incumbent:
        """Return the same answer with another strategy in it."""
        return replace(self, found=replace(self.found, strategy=strategy))

    def again(self, **changes: Any) -> Incumbent:
        """Search on from here, with these changes to the request."""
        request = replace(self.request, **changes)
        return replace(self, request=request, found=search(self.space, request, self.found.start))

    def aiming(self, factors: Mapping[str, float]) -> Incumbent:
        """Search on from here, with the aim of each named chance limit multiplied by its factor."""
        known = self.request.risk_factors
        aims = {name: known.get(name, 1) * factor for name, factor in factors.items()}
        return self.again(risk_factors={**known, **aims})

    @cached_property
    def checked(self) -> tuple[Model, np.ndarray]:
        """Return the model with the implied limits and checked times, and the plan on its grid."""
        strategy = self.found.strategy
        model = self.request.checked(strategy.model)
        return model, regridded(strategy.plan, strategy.model.grid, model.grid)

    def everywhere(self) -> Iterator[tuple[str, Model, np.ndarray]]:
        """Yield the name of each scenario that is planned for, and what `checked` is in it."""
        base, *others = self.found.strategy.problem.planned_for
        yield base.name, *self.checked
        for scenario in others:
            model, plan = followed(scenario, *self.checked)
            yield scenario.name, with_nonnegative(model, self.request.nonnegative), plan

    @cached_property
    def overshoots(self) -> list[Overshoot]:
        """Return the limits that hold at the checked times, and are broken between them."""
        if self.found.unfinished or not self.found.is_feasible:
            return []
        settings, binding = self.request.settings, self.found.binding
        return [
            overshoot
            for _, model, plan in self.everywhere()
            for overshoot in overshoots(model, plan, Accuracy(model, settings), binding)
        ]


def best_of(space: Space, request: Request, start: WarmStart | None = None) -> Incumbent:
    """Search a space, and again for whatever the first answer shows that it must also keep."""
    best = Incumbent(space, request, search(space, request, start))
    return _between_grid_times(_allowing_for_draws(_nonnegative(best)))


def _nonnegative(best: Incumbent) -> Incumbent:
    """Add a limit for each compartment that the strategy takes below zero."""
    for _ in range(_MOST_ADDITIONS):
        if best.request.stop.reached or not best.found.is_feasible:
            break
        names = dict.fromkeys(
            x for _, model, plan in best.everywhere() for x in emptied(model, plan)
        )
        if not names:
            break
        best = best.again(nonnegative=(*best.request.nonnegative, *names))
    return best


def _allowing_for_draws(best: Incumbent) -> Incumbent:
    """Aim lower where few draws widen a risk's interval, as verification will find."""
    if best.found.unfinished or not best.found.is_feasible:
        return best
    factors = {}
    for scenario, model, plan in best.everywhere():
        accuracy = Accuracy(model, best.request.settings)
        trials = trials_of(model, plan, accuracy)
        for limit in model.chance_constraints:
            top = highest_confirmed(limit.risk, trials[limit.name], 0)
            if top and limit.method == "auto" and trials[limit.name] < accuracy.samples:
                usual = highest_confirmed(limit.risk, accuracy.samples, 0)
                factors[aim_key(limit.name, scenario)] = top / usual
    safer = best.aiming(factors) if factors else best
    return safer if safer.found.is_feasible else best


def _between_grid_times(best: Incumbent) -> Incumbent:
    """Check each limit at more times wherever it overshoots. This is the exchange method."""
    for _ in range(_MOST_ADDITIONS):
        if best.request.stop.reached or not best.overshoots:
            break
        best.request.progress("Checking the limits between the grid times")
        model = best.checked[0]
        left_over = _LEFT_OVER * Accuracy(model, best.request.settings).tolerance
        parts = np.ones(model.grid.size - 1, int)
        for overshoot in best.overshoots:  # each falls with the square of the spacing
            near = np.minimum(np.searchsorted(model.grid, overshoot.near, "right"), parts.size) - 1
            needed = min(np.ceil(np.sqrt(overshoot.share / left_over)), finest_parts(model))
            parts[near] = np.maximum(parts[near], needed)
        finer = best.again(checked_times=tuple(subdivide(model.grid, parts).tolist()))
        if finer.found.unfinished or not finer.found.is_feasible:
            break
        best = finer
    return best
