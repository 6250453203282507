"""Limits that a problem implies, added only where a plan turns out to break them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epiplan.engine import subdivide
from epiplan.planning.candidate import Candidate, Search
from epiplan.planning.explain.prices import shadow_prices
from epiplan.planning.formulate import reformulated
from epiplan.planning.formulation.program import TranscribedNlp
from epiplan.planning.search.nonnegative import with_implied_limits
from epiplan.planning.search.stages import solve
from epiplan.planning.transcription.solver import Solution
from epiplan.verification.between import Overshoot, finest_parts, overshoots

# Mending one breach can move it to another compartment, or to other times.
_MOST_ADDITIONS = 3
# In tolerances: the overshoot that may be left once the limit is also checked in between.
_LEFT_OVER = 0.3


def keep_nonnegative(candidate: Candidate) -> Candidate:
    for _ in range(_MOST_ADDITIONS):
        search = candidate.search
        if candidate.solution.status == "infeasible":
            break
        model = with_implied_limits(search.model, candidate.plan)
        if model is search.model:
            break
        candidate = solve(reformulated(search, model))
    return candidate


def hold_between_grid_times(candidate: Candidate, label: Callable[[float], str]) -> Candidate:
    """The exchange method: check each limit at more times, wherever it overshoots in between."""
    found = _overshoots(candidate)
    for _ in range(_MOST_ADDITIONS):
        search = candidate.search
        if not found or search.stop.reached:
            break
        search.progress("Checking the limits between the grid times")
        grid = subdivide(
            search.model.grid, np.max([_parts(search, part) for part in found], axis=0)
        )
        again = reformulated(search, replace(search.model, grid=grid))
        finer = solve(again, _with_rows_of(again.program, candidate))
        if not finer.converged:
            break
        candidate = replace(finer, starts=candidate.starts, warnings=candidate.warnings)
        found = _overshoots(candidate)
    return candidate.warning(*(part.warning(label(part.time)) for part in found))


def _parts(search: Search, overshoot: Overshoot) -> np.ndarray:
    """Into which to cut each grid interval. An overshoot falls with the square of the spacing."""
    grid, left_over = search.model.grid, _LEFT_OVER * search.accuracy.tolerance
    intervals = np.searchsorted(grid, overshoot.near, side="right") - 1
    parts = np.ones(grid.size - 1, int)
    parts[np.minimum(intervals, parts.size - 1)] = min(
        np.ceil(np.sqrt(overshoot.share / left_over)), finest_parts(search.model)
    )
    return parts


def _with_rows_of(program: TranscribedNlp, candidate: Candidate) -> Solution:
    """The solution with each multiplier at its old time, and none at the new ones."""
    old, new = candidate.program.functions, program.functions
    rows = {key: row for row, key in enumerate(zip(new.limit, new.times, strict=True))}
    places = [rows[key] for key in zip(old.limit, old.times, strict=True)]
    multipliers = np.bincount(places, candidate.solution.multipliers, new.limit.size)
    return replace(candidate.solution, multipliers=multipliers)


def _overshoots(candidate: Candidate) -> list[Overshoot]:
    if not candidate.converged:
        return []
    binding = frozenset(name for name, price in shadow_prices(candidate).items() if price)
    return overshoots(candidate.search.model, candidate.plan, candidate.search.accuracy, binding)
