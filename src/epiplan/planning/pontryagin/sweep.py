"""The forward-backward sweep runs states forward and costates back, and minimises the Hamiltonian.

With H's derivatives by each variable u from `hamiltonian.py`, an update is

    u <- clip(u - length * H' / H'', 0, 1).

At length 1 this is the sweep of Lenhart and Workman, *Optimal Control Applied to Biological
Models*, which overshoots and cycles on most epidemics. So the length comes from the last two sweeps
(Barzilai and Borwein, doi:10.1093/imanum/8.1.141), and is cut back until the cost falls below the
worst of the last few (Grippo, Lampariello and Lucidi, doi:10.1137/0723046).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epiplan.errors import InputError
from epiplan.nlp.feasibility import Relaxation
from epiplan.nlp.problem import Iterate, Monitor, Start, Termination, point_of
from epiplan.planning.formulation.program import TranscribedNlp, is_tail
from epiplan.planning.pontryagin.hamiltonian import Hamiltonian
from epiplan.planning.transcription.solver import Transcription

_LONGEST_UPDATE = 1e3  # Where H is flat, an update is so many ranges long, and so reaches a bound.
# These bounds on H'' only keep H' / H'' a number.
_LEAST_CURVATURE = 1e-12
_MOST_CURVATURE = 1e100
# H must be convex at one of these constant plans, at which no usual cost is special.
_PROBES = 0.45, 0.9


@dataclass(frozen=True)
class Sweep(Transcription):
    """This is the forward-backward sweep, with its options."""

    name: str = "sweep"
    max_sweeps: int = 3000
    # It ends when a full update promises to gain less than this in the scaled cost. If rounding
    # stalls it first, it accepts the second.
    tolerance: float = 1e-10
    acceptable: float = 1e-7
    length_range: tuple[float, float] = (1e-12, 1e3)
    memory_length: int = 10  # The non-monotone line search remembers so many costs.
    armijo: float = 1e-4
    max_backtracks: int = 40  # Each leaves a third of the step, so these reach rounding.

    @classmethod
    def for_program(cls, program: TranscribedNlp) -> Sweep:
        """Return the sweep, or raise `InputError` for a program that it cannot solve."""
        if names := list(dict.fromkeys(program.functions.names)):
            raise _refusal(f"keep constraints, and this problem has {', '.join(names)}")
        if program.system.peaks.numel() or any(a.kind == "peak" for a in program.model.aggregates):
            raise _refusal("minimise a peak, whose costates jump")
        if any(m.endpoints.size and is_tail(m.statistic) for m in program.averages):
            raise _refusal("minimise a quantile, a cvar or a probability")
        return cls()

    def memory(self, program: TranscribedNlp) -> float:
        system = program.integrator.system
        width = 3 * system.states.numel() + 6 * system.outputs.numel() + system.controls.numel()
        return 8.0 * program.mesh.segments * width * program.samples.shape[1]

    def solve(
        self,
        program: TranscribedNlp,
        rows: np.ndarray,
        relaxation: Relaxation | None,
        start: Start,
        monitor: Monitor,
    ) -> Iterate:
        _require_convexity(program)
        values, length, termination = point_of(start), 1.0, Termination.ITERATION_LIMIT
        costs = [float(program.evaluate(values)[0])]
        gradient, curvature = _sweep(program, values)
        for _ in range(self.max_sweeps):
            promise = gradient @ (values - np.clip(values - gradient / curvature, 0, 1))
            if (converged := promise <= self.tolerance) or monitor():
                termination = Termination.CONVERGED if converged else Termination.INTERRUPTED
                break
            step = np.clip(values - length * gradient / curvature, 0, 1) - values
            for _ in range(self.max_backtracks):
                cost = float(program.evaluate(values + step)[0])
                if cost < max(costs[-self.memory_length :]) + self.armijo * gradient @ step:
                    break
                step /= 3
            else:
                converged = promise <= self.acceptable
                termination = Termination.CONVERGED if converged else Termination.STALLED
                break
            values, before = np.clip(values + step, 0, 1), gradient
            costs.append(cost)
            gradient, curvature = _sweep(program, values)
            bend = step @ (gradient - before)
            length = np.clip(step**2 @ curvature / bend, *self.length_range) if bend > 0 else 1.0
        bound_multipliers = np.where((values == 0) | (values == 1), -gradient, 0)
        return Iterate(values, np.zeros(0), bound_multipliers, termination)


def _sweep(program: TranscribedNlp, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Hamiltonian's slope and curvature. Where it is flat, a step goes to a bound."""
    weights = 1 / program.scales
    hamiltonian = Hamiltonian(program, values, weights)
    curvature = np.nan_to_num(hamiltonian.curvature(weights), posinf=_MOST_CURVATURE)
    least = np.abs(hamiltonian.gradient) / _LONGEST_UPDATE + _LEAST_CURVATURE
    return hamiltonian.gradient, np.maximum(curvature, least)


def _require_convexity(program: TranscribedNlp) -> None:
    variables, weights = program.variables, 1 / program.scales
    convex = np.zeros(variables.count, bool)
    for level in _PROBES:
        values = np.full(variables.count, level)
        convex |= ~(Hamiltonian(program, values, weights).curvature(weights) <= 0)
    for index in np.setdiff1d(variables.control, variables.control[convex]):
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
