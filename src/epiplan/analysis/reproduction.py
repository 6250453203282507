"""The reproduction number: the spectral radius of the next-generation matrix.

See van den Driessche and Watmough (2002), doi:10.1016/S0025-5564(02)00108-6.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from epiplan.analysis.findings import Findings
from epiplan.analysis.infection import Undefined, find_infection
from epiplan.analysis.numeric import call
from epiplan.analysis.simulator import Simulator, resting_plan
from epiplan.analysis.trajectories import QUANTILES
from epiplan.engine import column, depends, signal_values
from epiplan.model import Model
from epiplan.problem import without_group

# Roughly, the microseconds that go into R0 and into its course. They set the counts of samples.
_BASIC_WORK, _COURSE_WORK = 2e4, 1.2e5
_FEWEST_SAMPLES, _MOST_SAMPLES, _FEWEST_TIMES = 32, 1024, 15
_CHUNK_VALUES = 1 << 20
_MOST_POWERS = 100
_STATES = {
    True: "the initial population with the infected and the recovered made susceptible",
    False: "the initial state with the infected removed",
}


def basic_reproduction(model: Model, seed: int = 0) -> dict[str, Any] | None:
    """The mean `value`, the 95% `interval`, the `infected` compartments and the state it is `at`.

    None if the model has no reproduction number; `reproduction` says why.
    """
    try:
        return _NextGeneration(model, seed).basic()
    except Undefined:
        return None


def reproduction(model: Model, plan: np.ndarray, seed: int = 0) -> Findings:
    """R0 and the table of the effective number under a plan, or else the reason for neither."""
    try:
        matrix = _NextGeneration(model, seed)
        return Findings({"R0": matrix.basic()}, {"reproduction": matrix.course(plan)})
    except Undefined as reason:
        return Findings({"R0_undefined": str(reason)})


class _NextGeneration:
    def __init__(self, model: Model, seed: int) -> None:
        self.model, self.seed = model, seed
        self.infection = infection = find_infection(model)
        states = [model.states[row] for row in infection.infected]
        infected = column([state.symbol for state in states])
        leaving = infection.new - column([state.rate for state in states])
        # Only the compartments that new infections enter matter to the radius.
        self.entries = np.unique(ca.jacobian_sparsity(infection.new, infected).row())
        new = infection.new[self.entries.tolist()]
        gains, losses, imported = ca.substitute(
            [ca.jacobian(new, infected), ca.jacobian(leaving, infected), new],
            [infected],
            [ca.SX.zeros(infected.numel())],
        )
        # Rescaled to the true incidence, as the infected may count in N or saturate it.
        linear = ca.mtimes(gains, infected)
        measurable = ca.fabs(linear) > 1e-6 * ca.fabs(imported) + 1e-200
        scale = ca.if_else(measurable, (new - imported) / linear, 1)
        if not losses.nnz():
            raise Undefined("the infected never recover or die")
        results = [ca.mtimes(ca.diag(scale), gains), losses]
        used = depends(column([ca.vec(x) for x in results]), [x.symbol for x in model.states])
        self.totals = [
            x.symbol for x, use in zip(model.states, used, strict=True) if use > x.is_compartment
        ]
        self.compartments = [state for state in model.states if state.is_compartment]
        varying = [*(x.symbol for x in self.compartments), *self.totals, model.input_symbols]
        shared = [model.constants, model.time, *(x.symbol for x in model.signals)]
        shared += [control.symbol for control in model.controls]
        self.function = ca.Function("generation", [column(varying), column(shared)], results)
        size, entries = infected.numel(), self.entries.size
        self.work = 1.5 + size**2 / 16 + self.function.n_instructions() / 150
        self.work += (entries > 1) * (2 + entries**2 / 2.5)

    def basic(self) -> dict[str, Any]:
        model = self.model
        samples = self._samples(_BASIC_WORK / self.work, fewest=2 * _FEWEST_SAMPLES)
        initial = column([state.initial for state in self.compartments])
        start = ca.Function("initial", [model.input_symbols, model.constants], [initial])
        count = samples.shape[1]
        (states,) = call(_mapped(start, count), samples.T, model.constant_values)
        states = self.infection.clearing @ states.reshape(count, -1).T
        varying = np.vstack([states, np.zeros((len(self.totals), count)), samples])
        shared = self._shared(np.array([0]), resting_plan(model), at_rest=True)
        radii = self._radii(varying.T[None], shared)[0]
        if not np.isfinite(radii).all():
            raise Undefined(
                "with no action the infected do not all recover or die, or a rate of theirs is "
                "negative or undefined in the disease-free state"
            )
        names = (without_group(model.states[row].name) for row in self.infection.infected)
        return {
            "value": float(radii.mean()),
            "interval": np.quantile(radii, [0.025, 0.975], method="hazen").tolist(),
            "infected": list(dict.fromkeys(names)),
            "at": f"{_STATES[self.infection.wholly_susceptible]}, at the start, with no action",
        }

    def course(self, plan: np.ndarray) -> dict[str, np.ndarray]:
        model, grid = self.model, self.model.grid
        samples = self._samples(_COURSE_WORK / self.work / grid.size)
        count = samples.shape[1]
        most = max(_FEWEST_TIMES, 2 * _COURSE_WORK / self.work / count)
        slots = np.union1d(np.arange(0, grid.size, int(np.ceil(grid.size / most))), grid.size - 1)
        # With the outputs of the trajectories, their compiled kernel serves here too.
        outputs = [*model.outputs.values(), *self.totals]
        position = {name: row for row, name in enumerate(model.outputs)}
        rows = [position[state.name] for state in self.compartments]
        rows += range(len(model.outputs), len(outputs))
        simulator = Simulator(model, outputs, plan, samples, tolerance=1e-4)
        paths = np.concatenate([x[slots][:, rows] for _, x in simulator.chunks(samples)], axis=2)
        inputs = np.broadcast_to(samples, (slots.size, *samples.shape))
        varying = np.concatenate([paths, inputs], axis=1).transpose(0, 2, 1)
        radii = self._radii(varying, self._shared(slots, plan))
        bands = np.quantile(radii, list(QUANTILES.values()), axis=1, method="hazen")
        table = {"time": grid[slots], "mean": radii.mean(axis=1)}
        return table | dict(zip(QUANTILES, bands, strict=True))

    def _samples(self, affordable: float, fewest: int = _FEWEST_SAMPLES) -> np.ndarray:
        if not self.model.inputs.dimension:
            return np.empty((0, 1))
        count = 2 ** int(np.log2(np.clip(affordable, fewest, _MOST_SAMPLES)))
        return self.model.inputs.quasi_random(count, self.seed)

    def _shared(self, slots: np.ndarray, plan: np.ndarray, at_rest: bool = False) -> np.ndarray:
        """What all samples share, just after each of the grid times."""
        model, grid = self.model, self.model.grid
        intervals = np.minimum(slots, grid.size - 2)
        times = grid[slots]
        within = times + 1e-9 * ((grid[intervals] + grid[intervals + 1]) / 2 - times)
        signals = [
            np.full(1, signal.rest)
            if at_rest and signal.rest is not None
            else signal_values(signal, times, within)
            for signal in model.signals
        ]
        constants = np.tile(model.constant_values, (slots.size, 1))
        return np.column_stack([constants, times, *signals, plan[intervals]])

    def _radii(self, varying: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """From (times, samples, values) and (times, values) to (times, samples)."""
        times, count, _ = varying.shape
        function = _mapped(self.function, count)
        step = max(_CHUNK_VALUES // (count * self.infection.infected.size**2), 1)
        radii = []
        for first in range(0, times, step):
            found = [call(function, varying[k], shared[k]) for k in range(times)[first:][:step]]
            gains, losses = (
                _dense(self.function.sparsity_out(k), np.concatenate([x[k] for x in found]))
                for k in range(2)
            )
            radii.append(_spectral_radii(gains, losses, self.entries))
        return np.concatenate(radii).reshape(times, count)


def _mapped(function: ca.Function, count: int) -> ca.Function:
    """Over `count` values of the first argument, with the second shared."""
    return function.map("each", "serial", count, [1], [])


def _dense(pattern: ca.Sparsity, nonzeros: np.ndarray) -> np.ndarray:
    values = nonzeros.reshape(-1, pattern.nnz())
    matrices = np.zeros((len(values), *pattern.shape))
    rows, columns = pattern.get_triplet()
    matrices[:, rows, columns] = values
    return matrices


def _spectral_radii(gains: np.ndarray, losses: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """NaN where the time spent infected is not finite and positive."""
    identity = np.eye(losses.shape[1])
    valid = np.isfinite(gains.sum(axis=(1, 2)) + losses.sum(axis=(1, 2)))
    valid &= (np.diagonal(losses, axis1=1, axis2=2) > 0).all(axis=1)
    gains[~valid], losses[~valid] = 0, identity
    try:
        stays = np.linalg.solve(losses, identity[:, entries])
    except np.linalg.LinAlgError:
        return np.full(len(gains), np.nan)
    longest = np.abs(stays).max(axis=(1, 2))
    valid &= stays.min(axis=(1, 2)) >= -1e-9 * longest
    valid &= longest * np.abs(losses).max(axis=(1, 2)) < 1e13
    # A control that overshoots the contact rate stops transmission; it cannot reverse it.
    generation = np.maximum(gains @ stays, 0)
    return np.where(valid, _largest_eigenvalues(generation), np.nan)


def _largest_eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """Of non-negative matrices: by powers where their bounds meet, as that is much faster."""
    vectors = np.ones((*matrices.shape[:2], 1))
    for _ in range(_MOST_POWERS):
        images = matrices @ vectors
        ratios = images / vectors
        low, high = ratios.min(axis=(1, 2)), ratios.max(axis=(1, 2))
        if not (unsettled := high - low > 1e-8 * high).any():
            break
        vectors = np.maximum(images / (images.max(axis=1, keepdims=True) + 1e-300), 1e-30)
    high[unsettled] = np.abs(np.linalg.eigvals(matrices[unsettled])).max(axis=1)
    return np.asarray(high)
