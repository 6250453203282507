"""This module finds where the search starts, and units in which its numbers are of order one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from epiplan.engine import column
from epiplan.errors import InputError
from epiplan.planning.budget import FEASIBLE
from epiplan.planning.formulation.program import TranscribedNlp
from epiplan.simulation.faults import hazards
from epiplan.simulation.reformulation import ChanceBound

# These constant shares of each range are tried. They are denser near zero, since a little of a
# control with a generous bound often suffices.
_LEVELS = np.array([0, 0.03, 0.1, 0.25, 0.45, 0.7, 1])
_ROUGH_TOLERANCE = 1e-2  # The constant plans are only ranked, so they are integrated to 1%.
_NO_COST = 1e-12  # A cost below this share of its range is rounding, and gives no scale.
# The other starts take these shares of each range. They only have to differ widely, and to lie
# inside the bounds.
_LIGHT = 0.03
_HEAVY = 0.9
_EASED = 0.05
_MIDDLING = 0.45


@dataclass(frozen=True, eq=False)
class InitialGuess:
    """An InitialGuess holds what the constant plans show of a program."""

    program: TranscribedNlp  # This is scaled by what those plans gave.
    best: np.ndarray
    safest: np.ndarray  # This plan has the most room in its tightest row.
    is_feasible: bool
    several_basins: bool


def initial_guess(program: TranscribedNlp, *, integrable: bool = False) -> InitialGuess:
    """Try constant plans, and scale the program by them.

    `integrable` says that the mesh already suits the plans that matter.
    """
    program = program if integrable else _integrable(program)
    ones = np.ones(program.variables.count)
    arguments = [program.arguments(level * ones) for level in _LEVELS]
    results = np.array([program.functions.values(v, program.parameters) for v in arguments])
    finite = np.isfinite(results).all(axis=1)
    if not finite.any():
        _refuse(program, results)
    bounds = program.functions.sizes(arguments[int(finite.argmax())], program.parameters)[0]
    scales = np.append(1, _row_sizes(program, bounds, results[finite, 1:]))
    worst = [program.excess(r / scales)[~program.fixed].max(initial=-1) for r in results]
    tightest = np.where(finite, worst, np.inf)
    violations = np.maximum(tightest, 0)

    feasible = violations <= FEASIBLE
    merit = np.where(feasible, results[:, 0], np.inf) if feasible.any() else violations
    best = int(merit.argmin())
    padded = np.concatenate([[np.inf], merit, [np.inf]])
    basins = ((merit < padded[:-2]) & (merit < padded[2:])).sum()

    # A cost with a large constant part is measured by how much it varies.
    costs = results[finite, 0]
    varies = float(np.ptp(costs))
    size = min(abs(results[best, 0]), varies or np.inf)
    if size <= _NO_COST * varies:
        size = float(np.sort(np.abs(costs))[min(2, costs.size - 1)])
    scales[0] = (size or 1.0) / program.scaled_cost_size
    chosen = _LEVELS[best] * ones, _LEVELS[tightest.argmin()] * ones
    return InitialGuess(replace(program, scales=scales), *chosen, bool(feasible.any()), basins > 1)


def other_starts(program: TranscribedNlp) -> list[np.ndarray]:
    """Return plans of other shapes: light, heavy, early, in the middle and late."""
    columns = program.variables.columns
    first_interval = np.nonzero(columns >= 0)[0][
        np.unique(columns[columns >= 0], return_index=True)[1]
    ]
    phase = 3 * first_interval // len(columns)
    starts = [np.full(phase.size, _LIGHT), np.full(phase.size, _HEAVY)]
    starts += [np.where(phase == third, _HEAVY, _EASED) for third in range(3)]
    return list(np.unique(starts, axis=0))


def _integrable(program: TranscribedNlp) -> TranscribedNlp:
    """Return the program with steps that suit every constant plan that can be integrated."""
    failures = []
    for level in (0.0, 1.0):
        try:
            program = program.integrated_to(
                _ROUGH_TOLERANCE, np.full(program.variables.count, level)
            )
        except InputError as failure:
            failures.append(failure)
    if len(failures) < 2:
        return program
    try:
        return program.integrated_to(_ROUGH_TOLERANCE, np.full(program.variables.count, _MIDDLING))
    except InputError:
        raise failures[0] from None


def _row_sizes(program: TranscribedNlp, bounds: np.ndarray, rows: np.ndarray) -> np.ndarray:
    functions, model = program.functions, program.model
    chance = {
        s.symbol.element_hash(): s.size for s in model.statistics if isinstance(s, ChanceBound)
    }
    sizes = np.ones(functions.limit.size)
    for index in np.unique(functions.limit):
        own = functions.limit == index
        size = np.abs(bounds[own]).max()
        if not size and index < len(model.constraints):
            size = chance.get(model.constraints[index].left.element_hash(), 0.0)
        sizes[own] = size or np.median(np.abs(rows[:, own]).max(axis=1)) or 1.0
    return sizes


def _refuse(program: TranscribedNlp, results: np.ndarray) -> None:
    result = int(np.isfinite(results).sum(axis=0).argmin())
    place = "The objective"
    if result:
        functions = program.functions
        name = functions.names[functions.limit[result - 1]]
        place = f"At time {functions.times[result - 1]:g}, constraints.{name}"
    system = program.system
    causes = hazards(column([program.functions.results[result], system.outputs, system.rate]))
    raise InputError(f"{place} is not a finite number under any constant plan. Look for {causes}.")
