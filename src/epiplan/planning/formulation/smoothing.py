"""Round off the corners of min, max, abs and peak, since Newton's method stalls on them.

Each max(a, b) becomes a smooth function that differs from it by at most about a width w. The search
solves for a falling sequence of widths, each from the solution before (continuation). Verification
uses the exact model.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epiplan.engine import column, depends, smooth_max
from epiplan.errors import InputError
from epiplan.model import Model, symbols_of
from epiplan.planning.formulation.program import TranscribedNlp, has_unshifted_peak
from epiplan.simulation.simulator import Simulator
from epiplan.simulation.summaries import evaluate_summaries

# Each width is a share of the size of what has the corner. They fall about fourfold, which Newton's
# method can follow from the solution before, until they are under half of the default tolerance.
_WIDTHS = (3e-2, 6e-3, 1.5e-3, 4e-4)
_PEAK_SIZE_LEVEL = 0.75  # A peak's size is this quantile, since limits bind the higher peaks.
# A corner's size only sets a width, so it is found roughly: on so many nodes, to this tolerance.
_PROBED_NODES = 32
_PROBE_TOLERANCE = 1e-2
_CORNERS = (ca.OP_FMAX, ca.OP_FMIN, ca.OP_FABS)
# A root of an empty compartment has an infinite slope. This shift makes it merely huge.
_ROOTS = (ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW)
_SHIFT = 1e-60


@dataclass(frozen=True, eq=False)
class Smoothing:
    """This holds a model whose corners are rounded, by widths that are among its constants."""

    model: Model  # Its last constants are the corners' widths.
    gaps: tuple[ca.SX, ...]  # Each is zero at its corner. Those in summaries come last.
    sampled: int = 0  # So many of the gaps have a value for each sample.

    @classmethod
    def of(cls, model: Model) -> Smoothing:
        """Round every corner that a control can move."""
        exact = [state.rate for state in model.states] + [peak.argument for peak in model.peaks]
        whole = column(exact + [statistic.argument for statistic in model.statistics])
        rounded, gaps, widths = _round_corners(whole, symbols_of(model.carried, model.controls))
        assert model.objective is not None
        summaries = [model.objective.expression, *(part.argument for part in model.aggregates)]
        summaries += [side for limit in model.constraints for side in (limit.left, limit.right)]
        moving = symbols_of(model.statistics, model.controls) + [a.symbol for a in model.aggregates]
        outer, outer_gaps, outer_widths = _round_corners(column(summaries), moving)
        if rounded is whole and not outer_gaps:
            return cls(model, ())
        entries = iter([*rounded.elements(), *(outer.elements() if outer_gaps else summaries)])
        smooth = replace(
            model,
            states=tuple(replace(state, rate=next(entries)) for state in model.states),
            peaks=tuple(replace(peak, argument=next(entries)) for peak in model.peaks),
            statistics=tuple(replace(s, argument=next(entries)) for s in model.statistics),
            objective=replace(model.objective, expression=next(entries)),
            aggregates=tuple(replace(a, argument=next(entries)) for a in model.aggregates),
            constraints=tuple(
                replace(x, left=next(entries), right=next(entries)) for x in model.constraints
            ),
            constants=column([model.constants, *widths, *outer_widths]),
            constant_values=np.append(model.constant_values, np.zeros(len(gaps + outer_gaps))),
        )
        return cls(smooth, (*gaps, *outer_gaps), len(gaps))

    def stages(self, program: TranscribedNlp) -> tuple[float, ...]:
        """Return the corners' widths in turn, relative to the size of what has the corner."""
        outer_peak = any(aggregate.kind == "peak" for aggregate in self.model.aggregates)
        peaks = program.system.peaks.numel()
        if (
            self.gaps
            or outer_peak
            or (peaks and (program.rule.size == 1 or has_unshifted_peak(self.model)))
        ):
            return _WIDTHS
        return _WIDTHS[:1] if peaks else ()

    def applied(self, program: TranscribedNlp, values: np.ndarray, share: float) -> TranscribedNlp:
        """Return the program with each width at this share of its corner's size."""
        system, plan = program.system, program.variables.plan(values)
        peaks = system.peaks.numel()
        if peaks:
            # A running maximum gains about the width times the root of the number of readings.
            reached = np.abs(program.ensemble.states(plan)[-1, -peaks:])
            size = np.nan_to_num(np.quantile(reached, _PEAK_SIZE_LEVEL, axis=1))
            system = system.smoothed(share / np.sqrt(program.mesh.segments) * size)
        constants = system.constant_values.copy()
        if self.gaps:
            last = constants.size - peaks
            constants[last - len(self.gaps) : last] = share * self._reach(program, values)
        aggregates = program.functions.sizes(program.arguments(values), program.parameters)[1]
        smooth = replace(system, constant_values=constants)
        return replace(
            program, system=smooth, widths=share * np.abs(aggregates) / np.sqrt(len(plan))
        )

    def _reach(self, program: TranscribedNlp, values: np.ndarray) -> np.ndarray:
        """Return how far each gap goes on its shorter side, so that a mere guard stays sharp."""
        above, below = np.zeros((2, len(self.gaps)))
        for trial in (values, 0 * values, 0 * values + 1):
            try:
                gaps = [*self._in_samples(program, trial), *self._in_summaries(program, trial)]
            except InputError:
                continue
            above = np.fmax(above, [gap.max() for gap in gaps])
            below = np.fmax(below, [-gap.min() for gap in gaps])
        return np.minimum(above, below)

    def _in_samples(self, program: TranscribedNlp, values: np.ndarray) -> np.ndarray:
        if not self.sampled:
            return np.empty(0)
        nodes = program.rule.nodes[:, :: max(program.rule.size // _PROBED_NODES, 1)]
        gaps, plan = self.gaps[: self.sampled], program.variables.plan(values)
        simulator = Simulator(program.model, gaps, plan, nodes, tolerance=_PROBE_TOLERANCE)
        return simulator(nodes).swapaxes(0, 1)

    def _in_summaries(self, program: TranscribedNlp, values: np.ndarray) -> np.ndarray:
        if self.sampled == len(self.gaps):
            return np.empty(0)
        outputs, endpoints = program.outputs(values), np.arange(program.mesh.endpoint_marks.size)
        # Each statistic as at the nearest endpoint where the program reads it.
        statistics = np.zeros((len(program.averages), endpoints.size))
        for row, average in zip(statistics, program.averages, strict=True):
            if average.endpoints.size:
                row[:] = np.interp(endpoints, average.endpoints, average.estimate(outputs))
        plan = program.variables.plan(values)
        return evaluate_summaries(program.model, self.gaps[self.sampled :], statistics, plan)


def _round_corners(
    expression: ca.SX, moving: list[ca.SX]
) -> tuple[ca.SX, list[ca.SX], list[ca.SX]]:
    symbols = column(ca.symvar(expression))
    function = ca.Function("exact", [symbols], [expression])
    operations = [function.instruction_id(k) for k in range(function.n_instructions())]
    gaps: list[ca.SX] = []
    widths: list[ca.SX] = []
    if not set(operations) & {*_CORNERS, *_ROOTS}:
        return expression, gaps, widths
    results, work = ca.SX.zeros(expression.numel()), dict[int, ca.SX]()
    for k, operation in enumerate(operations):
        sources, target = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            results[target[1]] = work[sources[0]]
            continue
        if operation == ca.OP_INPUT:
            value = symbols[sources[1]]
        elif operation == ca.OP_CONST:
            value = ca.SX(function.instruction_constant(k))
        else:
            a, b = work[sources[0]], work[sources[-1]]
            a = a + _SHIFT if operation in _ROOTS else a
            value = (
                ca.SX.binary(operation, a, b) if len(sources) == 2 else ca.SX.unary(operation, a)
            )
            if operation in _CORNERS and depends(value, moving).any():
                sign, b = -1 if operation == ca.OP_FMIN else 1, -a if operation == ca.OP_FABS else b
                gaps.append(a - b)
                widths.append(ca.SX.sym("corner"))
                value = sign * smooth_max(sign * a, sign * b, widths[-1])
        work[target[0]] = value
    return results, gaps, widths
