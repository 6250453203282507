"""The forward-backward sweep: states forward, costates backward, then minimise the Hamiltonian.

Taken in full, that update overshoots and cycles on most epidemics. So its length comes from the
last two sweeps (Barzilai and Borwein 1988, doi:10.1093/imanum/8.1.141), and is cut back until the
cost falls below the worst of the last few.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epiplan.errors import InputError
from epiplan.nlp.dense import Iterate, Monitor, Relaxation
from epiplan.planning.formulation.program import Program, is_tail
from epiplan.planning.pontryagin.hamiltonian import Hamiltonian
from epiplan.planning.transcription.protocol import Transcription

_MOST_SWEEPS, _REMEMBERED, _MOST_CUTS = 3000, 10, 40
# Of the scaled cost: what a full update promises to gain at the end, or once rounding stalls it.
_CONVERGED, _STALLED = 1e-10, 1e-7


@dataclass(frozen=True)
class Sweep:
    name: str = "sweep"

    @classmethod
    def for_program(cls, program: Program) -> Sweep:
        if names := list(dict.fromkeys(program.functions.names)):
            raise _refusal(f"keep constraints, and this problem has {', '.join(names)}")
        if program.system.peaks.numel() or any(a.kind == "peak" for a in program.model.aggregates):
            raise _refusal("minimise a peak, whose costates jump")
        if any(m.endpoints.size and is_tail(m.statistic) for m in program.averages):
            raise _refusal("minimise a quantile, a cvar or a probability")
        return cls()

    def memory(self, program: Program) -> float:
        system = program.integrator.system
        width = 3 * system.states.numel() + 6 * system.outputs.numel() + system.controls.numel()
        return 8.0 * program.mesh.segments * width * program.samples.shape[1]

    def solve(
        self,
        program: Program,
        rows: np.ndarray,
        relaxation: Relaxation | None,
        start: Iterate,
        monitor: Monitor,
    ) -> Iterate:
        _require_convexity(program)
        values, length = start.point, 1.0
        costs = [float(program.results(values)[0])]
        gradient, curvature = _sweep(program, values)
        converged, message = False, f"the sweep did not settle in {_MOST_SWEEPS:,} passes"
        for count in range(_MOST_SWEEPS):
            promise = gradient @ (values - np.clip(values - gradient / curvature, 0, 1))
            converged = bool(promise <= _CONVERGED)
            if converged or monitor(count):
                break
            step = np.clip(values - length * gradient / curvature, 0, 1) - values
            for _ in range(_MOST_CUTS):
                cost = float(program.results(values + step)[0])
                if cost < max(costs[-_REMEMBERED:]) + 1e-4 * gradient @ step:
                    break
                step /= 3
            else:
                converged, message = bool(promise <= _STALLED), "no sweep lowered the cost"
                break
            values, before = np.clip(values + step, 0, 1), gradient
            costs.append(cost)
            gradient, curvature = _sweep(program, values)
            bend = step @ (gradient - before)
            length = float(np.clip(step**2 @ curvature / bend, 1e-12, 1e3)) if bend > 0 else 1.0
        prices = np.where((values == 0) | (values == 1), -gradient, 0)
        return Iterate(
            values, np.zeros(0), prices, converged, count, 0, "" if converged else message
        )

    def second_opinion(self) -> Transcription | None:
        return None


def _sweep(program: Program, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Hamiltonian's slope and curvature. Where it is flat, the update goes to a bound."""
    weights = 1 / program.scales
    hamiltonian = Hamiltonian(program, values, weights)
    curvature = np.nan_to_num(hamiltonian.curvature(weights), posinf=1e100)
    return hamiltonian.gradient, np.maximum(curvature, np.abs(hamiltonian.gradient) / 1e3 + 1e-12)


def _require_convexity(program: Program) -> None:
    decisions, weights = program.decisions, 1 / program.scales
    convex = np.zeros(decisions.count, bool)
    for level in (0.45, 0.9):
        values = np.full(decisions.count, level)
        convex |= ~(Hamiltonian(program, values, weights).curvature(weights) <= 0)
    for index in np.setdiff1d(decisions.control, decisions.control[convex]):
        name = program.model.controls[index].name
        raise _refusal(
            f"find {name}, since the cost is linear or concave in it, so that the Hamiltonian has "
            f"no smooth minimum. It needs a term such as total({name}^2)"
        )


def _refusal(what: str) -> InputError:
    return InputError(
        f"solver.method: the forward-backward sweep cannot {what}. Remove solver.method, and "
        "another method will take the problem as it is."
    )
