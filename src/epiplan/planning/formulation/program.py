"""A problem on a mesh and a finite sample is transcribed into this nonlinear program:

    minimise f(q(v), v)   subject to   g(q(v), v) <= 0,   0 <= v <= 1.

The variables v set the plan. The statistics q(v) are smooth estimates from the samples' paths under
that plan, and f and g are the user's objective and constraints, one row for each time. Both are
divided by `scales`, so that a solver sees numbers of order one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from epiplan.engine import Ensemble, Mesh, System, column, depends, refine
from epiplan.model import Model
from epiplan.model.model import Statistic
from epiplan.planning.formulation.estimators import Compressed, Estimator, Mean, MomentEstimator
from epiplan.planning.formulation.formulas import normal_quantile, published_bound
from epiplan.planning.formulation.functions import NlpFunctions
from epiplan.planning.formulation.variables import Variables
from epiplan.simulation.faults import explained
from epiplan.simulation.galerkin.propagation import Galerkin, GalerkinEnsemble
from epiplan.simulation.reformulation import ChanceBound
from epiplan.simulation.simulator import NEGLIGIBLE_WEIGHT
from epiplan.uncertainty import Rule

# The noise that keeps a zero variance regular is this share of a chance limit's bound, which is
# less than `FEASIBLE`.
_NOISE = 1e-5
# The search reads a peak only between segments, so it misses the top by the square of their length.
# It takes at least so many, or the fewer if the reference shifts the peak to its exact value.
_PEAK_SEGMENTS = 300
_SHIFTED_PEAK_SEGMENTS = 100
_ROUNDING = 1e-9  # A product that passes a whole number by less than this has not passed it.
_NEARLY_BINDING = 0.01  # A row within this share of its scale may bind after the next solve.
# The cost is scaled so that each variable moves it by about this much, as `nlp/` asks.
_COST_PER_VARIABLE = 0.1
# A relative change means nothing in a cost near zero. So a cost counts as at least the first share
# of its scale when a plan is judged, and at least the second when two cubature rules are compared.
_LEAST_COST = 1 / 30
_LEAST_COMPARED_COST = 0.1


@dataclass(frozen=True, eq=False)
class SampleAverage:
    """This estimates one statistic at its endpoints, and adds an `offset` to correct it."""

    statistic: Statistic
    output: int
    endpoints: np.ndarray
    estimator: Estimator
    weights: np.ndarray
    bandwidth: np.ndarray
    offset: np.ndarray

    def estimate(self, outputs: np.ndarray) -> np.ndarray:
        """Return the statistic, from outputs shaped (endpoints, outputs, samples)."""
        if not self.endpoints.size:
            return np.empty(0)
        y = outputs[self.endpoints, self.output]
        with np.errstate(all="ignore"):
            return self.estimator.value(y, self.weights, self.bandwidth) + self.offset


@dataclass(frozen=True, eq=False)
class TranscribedNlp:
    """This is the program of this module's formula, with all that is needed to evaluate it."""

    model: Model  # Its chance limits are reformulated as statistics.
    variables: Variables
    functions: NlpFunctions
    system: System
    mesh: Mesh
    rule: Rule
    samples: np.ndarray  # The rule's nodes come first, and then any samples for tails.
    averages: tuple[SampleAverage, ...]
    widths: np.ndarray  # These round the corners of the aggregates.
    scales: np.ndarray  # The first divides f, and the others divide the rows of g.
    galerkin: Galerkin | None = None  # If there is one, it is integrated in place of the samples.

    @classmethod
    def of(cls, model: Model, variables: Variables, rule: Rule) -> TranscribedNlp:
        """Transcribe a reformulated model on a rule's nodes, with no scaling yet."""
        functions = NlpFunctions(model, variables)
        arguments: list[ca.SX] = []
        averages = []
        for statistic, endpoints in zip(model.statistics, functions.endpoints, strict=True):
            same = [ca.is_equal(known, statistic.argument, 2) for known in arguments]
            if endpoints.size and not any(same):
                arguments.append(statistic.argument)
            output = same.index(True) if any(same) else max(len(arguments) - 1, 0)
            estimator, bandwidth = first_estimator(statistic, rule.size)
            zeros = np.zeros(endpoints.size)
            averages.append(
                SampleAverage(
                    statistic, output, endpoints, estimator, rule.weights, zeros + bandwidth, zeros
                )
            )
        system = System.of(model, arguments or [ca.SX(0)], smooth=True)
        readings = _PEAK_SEGMENTS if has_unshifted_peak(model) else _SHIFTED_PEAK_SEGMENTS
        shares = np.diff(model.grid) / np.ptp(model.grid)
        parts = np.ceil(readings * shares - _ROUNDING).astype(int) if system.peaks.numel() else 1
        mesh = Mesh.over(system, model.grid, two_sided=True, parts=parts)
        widths, scales = np.zeros(len(model.aggregates)), np.ones(1 + functions.limit.size)
        return cls(
            model,
            variables,
            functions,
            system,
            mesh,
            rule,
            rule.nodes,
            tuple(averages),
            widths,
            scales,
        )

    def with_rule(self, rule: Rule) -> TranscribedNlp:
        """Return the program on another cubature rule, keeping the samples for tails."""
        old, extra = self.rule.size, self.samples.shape[1] - self.rule.size
        averages = []
        for average in self.averages:
            if average.weights[old:].any():
                weights = np.concatenate([np.zeros(rule.size), average.weights[old:]])
            else:
                weights = np.concatenate([rule.weights, np.zeros(extra)])
            averages.append(replace(average, weights=weights))
        samples = np.hstack([rule.nodes, self.samples[:, old:]])
        return replace(self, rule=rule, samples=samples, averages=tuple(averages))

    def integrated_to(self, tolerance: float, values: np.ndarray) -> TranscribedNlp:
        """Return the program with enough substeps for these variables, or itself if it has them."""
        plan = self.variables.plan(values)
        weights = np.abs([x.weights for x in self.averages] or [self.rule.weights]).max(axis=0)
        samples = self.samples[:, weights > NEGLIGIBLE_WEIGHT]
        if self.galerkin:  # its system is about as fast as the model at its quadrature's nodes
            samples = np.hstack([samples, self.galerkin.nodes])
        with explained(self.model, self.system, plan):
            mesh = refine(self.system, self.mesh, samples, plan, tolerance)
        unchanged = mesh.scheme is self.mesh.scheme and np.array_equal(
            mesh.substeps, self.mesh.substeps
        )
        return self if unchanged else replace(self, mesh=mesh)

    @cached_property
    def ensemble(self) -> Ensemble | GalerkinEnsemble:
        """Return the ensemble that gives the outputs at the samples."""
        if self.galerkin:
            return GalerkinEnsemble(self.galerkin, self.system, self.mesh, self.samples)
        return Ensemble(self.system, self.mesh, self.samples)

    @property
    def integrator(self) -> Ensemble:
        """Return what is really integrated, which is the samples or the chaos coefficients."""
        ensemble = self.ensemble
        return ensemble.lifted if isinstance(ensemble, GalerkinEnsemble) else ensemble

    @property
    def parameters(self) -> np.ndarray:
        """Return the model's constants and the corners' widths, and then the aggregates' widths."""
        constants = self.system.constant_values[: self.model.constant_values.size]
        return np.concatenate([constants, self.widths])

    def penalised(self, penalty: Callable[[ca.SX], ca.SX]) -> TranscribedNlp:
        """Return the program with a function of the variables added to the cost."""
        return replace(self, functions=self.functions.penalised(penalty))

    @cached_property
    def _recent(self) -> dict[bytes, tuple[np.ndarray, np.ndarray]]:
        return {}

    def _simulated(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the outputs and the arguments.

        The latest answer is cached, because a stage often begins at the plan of the one before.
        """
        if (key := np.asarray(values, float).tobytes()) not in self._recent:
            self._recent.clear()
            outputs = self.ensemble.outputs(self.variables.plan(values))
            outputs.flags.writeable = False
            estimates = [average.estimate(outputs) for average in self.averages]
            self._recent[key] = outputs, np.concatenate([*estimates, values])
        return self._recent[key]

    @property
    def latest(self) -> np.ndarray | None:
        """Return the variables that were last simulated, if any were."""
        return next(map(np.frombuffer, self._recent), None)

    def outputs(self, values: np.ndarray) -> np.ndarray:
        """Return the outputs under these variables, shaped (endpoints, outputs, samples)."""
        return self._simulated(values)[0]

    def arguments(self, values: np.ndarray) -> np.ndarray:
        """Return (q(v), v), the arguments of f and g."""
        return self._simulated(values)[1].copy()

    def evaluate(self, values: np.ndarray) -> np.ndarray:
        """Return the scaled cost, and then the scaled rows."""
        return self.functions.values(self.arguments(values), self.parameters) / self.scales

    def cost(self, values: np.ndarray) -> float:
        """Return the cost in its own units."""
        return float(self.evaluate(values)[0] * self.scales[0])

    @property
    def scaled_cost_size(self) -> float:
        """Return what a typical cost comes to once it is scaled."""
        return max(self.variables.count * _COST_PER_VARIABLE, 1)

    def cost_size(self, cost: float) -> float:
        """Return what a change in this cost is compared with.

        The solver's scale discounts a constant part of the cost, and stands in for a cost of zero.
        """
        scale = self.scales[0] * self.scaled_cost_size
        return float(np.clip(abs(cost), _LEAST_COST * scale, scale))

    def distance(self, other: TranscribedNlp, values: np.ndarray) -> float:
        """Return the largest relative change in the cost, or in a row that nearly binds."""
        before, after = self.evaluate(values), other.evaluate(values)
        change = np.abs(after - before)
        change[0] /= max(abs(before[0]), _LEAST_COMPARED_COST * self.scaled_cost_size)
        excess = np.maximum(self.excess(before), self.excess(after))
        near = (excess > -_NEARLY_BINDING) & ~self.fixed
        change[1:] = np.where(near, change[1:] / np.maximum(excess, 1), 0)
        return float(np.nan_to_num(change, nan=0).max())

    def excess(self, results: np.ndarray) -> np.ndarray:
        """Return by how much each row is broken. One that is not a number is broken infinitely."""
        excess = np.where(self.functions.equality, np.abs(results[1:]), results[1:])
        return np.where(np.isnan(excess), np.inf, excess)

    @cached_property
    def fixed(self) -> np.ndarray:
        """Return which rows no variable can change, such as a cap at the start."""
        begun, is_moved = self.variables.begun, []
        for average in self.averages:
            argument = average.statistic.argument
            direct = any(ca.depends_on(argument, c.symbol) for c in self.model.controls)
            interval = average.endpoints // 2 if direct else (average.endpoints - 1) // 2
            is_moved.append((interval >= 0) & (begun[interval] > 0))
        arguments = np.concatenate([*is_moved, np.ones(self.variables.count)])
        return np.asarray(self.functions.pattern @ arguments == 0)[1:]

    @cached_property
    def has_uncertain_moments(self) -> bool:
        """Return whether the cubature rule matters to any statistic that is not a tail's."""
        moments = [
            m.statistic for m in self.averages if m.endpoints.size and not is_tail(m.statistic)
        ]
        system = System.of(self.model, [statistic.argument for statistic in moments])
        read = column([system.initial, system.rate, system.peaks, system.outputs])
        return bool(moments and depends(read, [system.inputs]).any())

    @property
    def simulation_work(self) -> float:
        """Return roughly the arithmetic operations for one sample's path."""
        return float(self.mesh.first_rows[-1] * self.mesh.scheme.cost * self.system.operations)

    @property
    def work(self) -> float:
        """Return roughly the arithmetic operations for one sample's derivatives."""
        system = self.integrator.system if self.galerkin else self.system
        size = system.states.numel()
        width = size + len(self.model.controls)
        stages = self.mesh.first_rows[-1] * self.mesh.scheme.cost * width * system.operations
        work = 3 * stages + self.mesh.segments * size**2 * (self.variables.count + 2 * width)
        # The chaos coefficients take one block of lanes, however many samples they stand for.
        return float(work * 8 / max(self.samples.shape[1], 8) if self.galerkin else work)


def is_tail(statistic: Statistic) -> bool:
    """Return whether a statistic is one that only a large sample can pin down."""
    if isinstance(statistic, ChanceBound):
        return statistic.method == "auto"
    return statistic.kind in ("quantile", "cvar", "probability")


def tail_indices(program: TranscribedNlp) -> list[int]:
    """Return the indices of the statistics that need the reference sample."""
    if not program.model.inputs.dimension:
        return []
    return [i for i, m in enumerate(program.averages) if m.endpoints.size and is_tail(m.statistic)]


def has_unshifted_peak(model: Model) -> bool:
    """Return whether a peak is read by a statistic that no reference sample corrects."""
    uncertain = model.inputs.dimension > 0
    arguments = column([s.argument for s in model.statistics if not (uncertain and is_tail(s))])
    return bool(depends(arguments, [peak.symbol for peak in model.peaks]).any())


def has_formula_on_peak(model: Model) -> bool:
    """Return whether a published chance formula reads a peak."""
    formulas = [s for s in model.statistics if isinstance(s, ChanceBound) and not is_tail(s)]
    return has_unshifted_peak(replace(model, statistics=tuple(formulas)))


def noise_of(statistic: Statistic) -> float:
    """Return the standard deviation of the noise that keeps a zero variance regular."""
    return _NOISE * statistic.size if isinstance(statistic, ChanceBound) else 0.0


def first_estimator(statistic: Statistic, nodes: int) -> tuple[Estimator, float]:
    """Return how to estimate a statistic on so many cubature nodes, and that estimator's setting.

    A statistic of a tail starts from a normal approximation, which samples later replace.
    """
    if statistic.kind in ("var", "std", "probability"):
        return MomentEstimator(statistic.kind), 0.0
    if statistic.kind == "mean" or nodes == 1:
        return Mean(), 0.0
    if isinstance(statistic, ChanceBound) and statistic.method != "auto":
        formula, bandwidth = published_bound(statistic.method, statistic.risk)
        return MomentEstimator(formula, noise_of(statistic)), bandwidth
    assert statistic.level is not None
    k = normal_quantile(statistic.level)
    if statistic.kind == "cvar":
        k = float(np.exp(-(k**2) / 2) / np.sqrt(2 * np.pi) / max(1 - statistic.level, _ROUNDING))
    normal = MomentEstimator("margin", noise_of(statistic))
    if isinstance(statistic, ChanceBound) and statistic.size:
        return Compressed(normal, statistic.size), k
    return normal, k
