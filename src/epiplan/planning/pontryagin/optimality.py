"""Check a plan against the maximum principle, written for a minimum.

With H = running cost + costates . rates, a costate is the rise in the cost that one more unit of
its compartment brings, and the switching function is dH/d(control): positive where less is better.
A path constraint adds its multiplier times its value to H, which is the direct adjoining approach
of Hartl, Sethi and Vickson, "A survey of the maximum principles for optimal control problems with
state constraints", doi:10.1137/1037043.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from epiplan.engine import column, depends
from epiplan.outcomes.findings import Findings, Table, stacked
from epiplan.outcomes.formatting import percent
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.plans import Arc, Optimality, Skipped
from epiplan.planning.formulation.program import TranscribedNlp
from epiplan.planning.pontryagin.arcs import Pieces
from epiplan.planning.pontryagin.hamiltonian import Hamiltonian
from epiplan.planning.transcription.solver import Solution
from epiplan.simulation.summaries import endpoints_within, jumps

# A variable this near a bound, or a scaled row this near zero, is on it. The augmented Lagrangian
# leaves a binding row 2e-4 inside, so the second must pass that.
_ON_BOUND = 1e-3
_ACTIVE = 3e-4
# A residual of this share of the cost, which is ten default tolerances, earns a warning.
_SUSPECT = 0.01
_FLAT = 1e-9  # A scaled d2H/du2 below this is rounding, and the arc is singular.
_MOST_VALUES = 30_000_000  # At most so many costates are held at once, which take 240 MB.
SIGN = (
    "A costate is the rise in the cost per unit of its compartment, and a control is at its min "
    "where its switching function is positive. The cost is the objective, or minus one to maximize."
)


@dataclass(frozen=True, eq=False)
class _PathConstraint:
    """This is a constraint that holds over a stretch of time."""

    name: str
    rows: np.ndarray
    endpoints: np.ndarray
    two_sided: bool
    controls: np.ndarray  # For each control, this says whether the constraint reads it directly.


def check_optimality(program: TranscribedNlp, solution: Solution, grid: np.ndarray) -> Findings:
    """Return a plan's arcs and residual, with tables on `grid`, which may be any grid."""
    integrator = program.integrator
    if program.mesh.segments * integrator.system.states.numel() * integrator.count > _MOST_VALUES:
        reason = "The costates of every sample at every time would take too much memory."
        return Findings(outcome=Outcome(optimality=Skipped(reason)))
    values, weights = solution.values, np.append(1, solution.multipliers)
    hamiltonian, paths = Hamiltonian(program, values, weights), _path_constraints(program)
    # The switching function leaves out what a limit adds by reading the control itself.
    mixed = np.append(False, program.functions.limit >= len(program.model.constraints))
    spread = np.zeros(weights.size, bool)
    for path in paths:
        mixed[1 + path.rows], spread[1 + path.rows] = path.controls.any(), not path.two_sided
    slopes = hamiltonian.gradient - hamiltonian.direct(weights * mixed)
    convex = hamiltonian.curvature(weights * ~mixed) > _FLAT * program.scales[0]
    results = program.evaluate(values)
    active = program.excess(results) > -_ACTIVE

    arcs: dict[str, tuple[Arc, ...]] = {}
    switching = []
    middles = (grid[:-1] + grid[1:]) / 2
    for index in np.unique(program.variables.control):
        own = np.flatnonzero(program.variables.control == index)
        edges = _edges(program, index)
        kinds = np.select(
            [
                values[own] < _ON_BOUND,
                values[own] > 1 - _ON_BOUND,
                _on_boundary(program, paths, active, index, edges),
                convex[own],
            ],
            ["min", "max", "boundary", "interior"],
            "singular",
        )
        function = slopes[own] / np.diff(edges) / program.variables.span[index]
        name = program.model.controls[index].name
        arcs[name] = Pieces(edges, values[own], function, kinds).arcs()
        inside = (middles > edges[0]) & (middles < edges[-1])
        arc = np.searchsorted([arc.end for arc in arcs[name]], middles[inside])
        switching.append(
            {
                "time": grid[:-1][inside],
                "control": name,
                "switching": function[np.searchsorted(edges, middles[inside]) - 1],
                "arc": np.array([arc.kind.value for arc in arcs[name]])[arc],
            }
        )

    residual = _residual(program, solution, hamiltonian.gradient, results)
    switches = {name: tuple(arc.start for arc in own[1:]) for name, own in arcs.items()}
    found = Optimality(residual, switches, arcs, SIGN)
    tables = {
        "costates": _costates(hamiltonian, values, weights * spread, grid),
        "switching": stacked(switching),
    }
    if paths:
        tables["multipliers"] = stacked(
            [_multiplier_density(program, solution, p, grid) for p in paths]
        )
    findings = Findings(outcome=Outcome(optimality=found), tables=tables)
    if not residual <= _SUSPECT:
        findings.warnings.append(
            f"The plan meets the maximum principle only to {percent(residual, 2)} of its cost, so "
            "a cheaper one may lie nearby. Try another solver.method, or a `period` on the "
            "controls."
        )
    return findings


def _residual(
    program: TranscribedNlp, solution: Solution, gradient: np.ndarray, results: np.ndarray
) -> float:
    """Return the worse of any breach and of what is left to gain, relative to the cost.

    The gain is that of moving each variable to its better bound along the Hamiltonian's tangent,
    plus each multiplier times its row's slack. In a convex problem no plan gains more.
    """
    values, multipliers = solution.values, solution.multipliers
    gain = np.maximum(gradient * values, gradient * (values - 1)).sum()
    gain += np.abs(multipliers * results[1:] * program.scales[1:]).sum()
    wrong_sign = (multipliers < 0) & ~program.functions.equality
    gain -= (multipliers * program.scales[1:])[wrong_sign].sum()
    size = program.cost_size(results[0] * program.scales[0])
    return float(np.max([gain / size, program.excess(results)[~program.fixed].max(initial=0)]))


def _path_constraints(program: TranscribedNlp) -> list[_PathConstraint]:
    model, paths = program.model, []
    counts, seen = Counter(limit.name for limit in model.constraints), Counter[str]()
    for index, limit in enumerate(model.constraints):
        seen[limit.name] += 1
        gap = limit.left - limit.right
        two_sided = jumps(model, gap)
        endpoints = endpoints_within(model.grid, limit.during, both_sides=two_sided)
        if endpoints.size > 1:
            used = depends(gap, [statistic.symbol for statistic in model.statistics])
            parts = [s.argument for s, needed in zip(model.statistics, used, strict=True) if needed]
            controls = depends(column([gap, *parts]), [c.symbol for c in model.controls])
            name = limit.name if counts[limit.name] == 1 else f"{limit.name}.{seen[limit.name]}"
            rows = np.flatnonzero(program.functions.limit == index)
            paths.append(_PathConstraint(name, rows, endpoints, two_sided, controls))
    return paths


def _edges(program: TranscribedNlp, control: int) -> np.ndarray:
    """Return the times at which a control's variables begin, and at which the last one ends."""
    changes = np.diff(program.variables.columns[:, control], prepend=-1, append=-1)
    return program.model.grid[np.flatnonzero(changes)]


def _on_boundary(
    program: TranscribedNlp,
    paths: list[_PathConstraint],
    active: np.ndarray,
    control: int,
    edges: np.ndarray,
) -> np.ndarray:
    """Return, for each of a control's variables, whether a limit holds it in place."""
    functions, grid, held = program.functions, program.model.grid, np.zeros(edges.size - 1, bool)

    def reached(times: np.ndarray) -> np.ndarray:
        """Return whether a time falls at the start, and then in each variable's period."""
        times = times[(times >= edges[0]) & (times <= edges[-1])]
        return np.bincount(np.searchsorted(edges, times), minlength=edges.size) > 0

    for path in paths:
        if path.controls[control]:
            held |= reached(grid[path.endpoints[active[path.rows]] // 2 + 1])[1:]
        elif not path.controls.any():
            touches = reached(functions.times[path.rows[active[path.rows]]])
            held |= touches[:-1] & touches[1:]
    ramp = f"{program.model.controls[control].name}.max_change"
    rows = np.array([name == ramp for name in functions.names], bool)[functions.limit]
    steps = reached(functions.times[rows & active])
    return held | steps[:-1] | steps[1:]


def _costates(
    hamiltonian: Hamiltonian, values: np.ndarray, spread: np.ndarray, grid: np.ndarray
) -> Table:
    program = hamiltonian.program
    if not np.isin(grid, program.mesh.edges).all():
        program = replace(program, mesh=program.mesh.through(grid))
        hamiltonian = Hamiltonian(program, values, hamiltonian.weights)
    found = hamiltonian.costates(spread)[np.searchsorted(program.mesh.edges, grid)]
    by_name = dict(zip(program.system.names, found.T, strict=False))
    # Where people wait, it is that of one more who enters.
    names = [state.name for state in program.model.compartments if state.name.stage <= 1]
    return stacked(
        [
            {"time": grid, "variable": name.whole, "costate": by_name.get(name, 0.0)}
            for name in names
        ]
    )


def _multiplier_density(
    program: TranscribedNlp, solution: Solution, path: _PathConstraint, grid: np.ndarray
) -> Table:
    """Return a path constraint's multiplier per unit of time, in each grid interval."""
    fine, masses = program.model.grid, solution.multipliers[path.rows]
    intervals = path.endpoints // 2
    if not path.two_sided:
        # A multiplier at a grid time is shared by the intervals on either side.
        earlier = np.maximum((path.endpoints - 1) // 2, intervals[0])
        intervals, masses = np.append(intervals, earlier), np.tile(masses / 2, 2)
    owners = np.searchsorted(grid, fine[intervals], side="right") - 1
    density = np.bincount(owners, masses, grid.size - 1) / np.diff(grid)
    kept = slice(owners.min(), owners.max() + 1)
    return {"time": grid[:-1][kept], "constraint": path.name, "multiplier": density[kept]}
