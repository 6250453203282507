"""The reproduction number: the spectral radius of the next-generation matrix.

The infected compartments x change as x' = f(x) - v(x), where f holds the new infections and v all
other moves. With F and V their Jacobians at x = 0,

    R = spectral radius of F V^-1.

R0 takes the other compartments in the disease-free state, with no action. R(t) takes them, and the
controls, as they are at time t (van den Driessche and Watmough, 2002,
doi:10.1016/S0025-5564(02)00108-6).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.analysis.disease_free import disease_free
from epiplan.analysis.infection import Undefined, find_infection
from epiplan.analysis.radius import SpectralRadius
from epiplan.analysis.trajectories import QUANTILES
from epiplan.engine import column, depends, forcing_values
from epiplan.engine.numeric import for_each, jacobian
from epiplan.expressions import listed
from epiplan.model import Model
from epiplan.outcomes.findings import Findings
from epiplan.outcomes.outcome import BasicReproduction, Outcome
from epiplan.simulation.simulator import Simulator, resting_plan

# Roughly, the microseconds that go into R0 and into R(t). They set the counts of samples.
_BASIC_WORK, _EFFECTIVE_WORK = 2e4, 1.2e5
_GIVEN_PATHS_WORK = 1e6  # there R(t) is a main result, and needs no simulation
_FEWEST_SAMPLES, _MOST_SAMPLES, _FEWEST_TIMES = 32, 1024, 15
_CHUNK_VALUES = 1 << 20
# Incidence below this share of the imported cases is lost in their rounding.
_MEASURABLE = 1e-6
_TIME_TOLERANCE = 1e-4  # relative, on the states behind R(t)
# Below this share of its highest value, transmission has not yet set in.
_DORMANT = 0.1
# Relative changes over time: one that is rounding, and one that is worth a remark.
_STEADY, _NOTABLE = 1e-4, 0.1
# R0 misleads if it is this share away from its average over time, or on the other side of 1.
_MISLEADING = 0.25

Label = Callable[[float], str]


def basic_reproduction(model: Model, seed: int = 0, label: Label = "{:g}".format) -> Findings:
    """`R0`, or else `R0_undefined` with the reason.

    R0 has the mean `value`, the 95% `interval`, the `infected` compartments, the state and time it
    is taken `at`, and its `range` if it changes over time.
    """
    return reproduction(model, None, seed, label)


def reproduction(
    model: Model, plan: np.ndarray | None, seed: int = 0, label: Label = "{:g}".format
) -> Findings:
    """R0 or the reason for none, and the table of the effective number under a plan."""
    findings = Findings()
    try:
        matrix = _NextGeneration(model, seed)
        if plan is not None and np.isfinite((table := matrix.effective(plan))["mean"]).any():
            findings.tables["reproduction"] = table
        findings.add(matrix.basic(label))
    except Undefined as reason:
        findings.add(Outcome(R0_undefined=str(reason)))
    return findings


def reproduction_along(
    model: Model, times: np.ndarray, states: np.ndarray, inputs: np.ndarray, wanted: int
) -> dict[str, np.ndarray]:
    """R(t) on given paths, shaped (times, rows, samples), of a model without controls.

    A large model is read at only some times, the index `wanted` among them.
    """
    matrix = _NextGeneration(replace(model, grid=times), 0)
    samples, indices = matrix._design_over_time(_GIVEN_PATHS_WORK)
    indices, count = np.union1d(indices, wanted), samples.shape[1]
    used = depends(column(matrix.totals), [x.symbol for x in model.states])
    rows = [k for k, state in enumerate(model.states) if state.is_compartment or used[k]]
    varying = np.concatenate([states[indices][:, rows, :count], inputs[indices, :, :count]], axis=1)
    return matrix.table(varying, indices, np.empty((times.size - 1, 0)))


class _NextGeneration:
    def __init__(self, model: Model, seed: int) -> None:
        self.model, self.seed = model, seed
        self.infection = infection = find_infection(model)
        structure = infection.structure
        states = [structure.compartments[row] for row in structure.members(infection.infected)]
        infected = column([state.symbol for state in states])
        leaving = infection.new - column([state.rate for state in states])
        # Only the compartments that new infections enter matter to the radius.
        self.entries = np.unique(ca.jacobian_sparsity(infection.new, infected).row())
        new = infection.new[self.entries.tolist()]
        gains, losses, imported = ca.substitute(
            [jacobian(new, infected), jacobian(leaving, infected), new],
            [infected],
            [ca.SX.zeros(infected.numel())],
        )
        # Rescaled to the true incidence, as the infected may count in N or saturate it.
        linear = ca.mtimes(gains, infected)
        measurable = ca.fabs(linear) > _MEASURABLE * ca.fabs(imported) + 1e-200
        scale = ca.if_else(measurable, (new - imported) / linear, 1)
        if not losses.nnz():
            raise Undefined("the infected never recover or die")
        results = [ca.mtimes(ca.diag(scale), gains), losses]
        terms = column([ca.vec(x.nz[:]) for x in results])
        clocks = [model.time, *(x.symbol for x in model.forcings if x.rest is None)]
        self.varies = bool(depends(terms, clocks).any())
        self.totals = [
            x.symbol
            for x in model.states
            if not x.is_compartment and ca.depends_on(terms, x.symbol)
        ]
        varying = [*(x.symbol for x in model.compartments), *self.totals, model.input_symbols]
        shared = [model.constants, model.time, *(x.symbol for x in model.forcings)]
        shared += [control.symbol for control in model.controls]
        self.function = ca.Function("generation", [column(varying), column(shared)], results)
        size, entries = infected.numel(), self.entries.size
        # Microseconds for one radius: the solve, the rates' slopes and the eigenvalue.
        self.work = 1.5 + size**2 / 16 + self.function.n_instructions() / 150
        self.work += (entries > 1) * (2 + entries**2 / 2.5)

    def basic(self, label: Label) -> Findings:
        model, free = self.model, disease_free(self.infection)
        index, over_time, changes, warnings = 0, None, "", []
        if self.varies:
            samples, indices = self._design_over_time()
            means = np.nan_to_num(self._at_rest(free.state, samples, indices).mean(axis=1))
            chosen, is_typical = _telling_time(means)
            index, low, high = int(indices[chosen]), float(means.min()), float(means.max())
            if high - low > _NOTABLE * high:
                over_time = low, high
                changes = f"; over time it runs from {low:.3g} to {high:.3g}"
            times, value = model.grid[indices], means[chosen]
            average = np.diff(times) @ (means[1:] + means[:-1]) / 2 / np.ptp(times)
            misleads = abs(value - average) > _MISLEADING * average or (value < 1) != (average < 1)
            if over_time and misleads and not is_typical:
                warnings.append(
                    f"R0 is given for time {label(model.grid[index])}. The rates change over time, "
                    f"so it runs from {low:.3g} to {high:.3g}, and averages {average:.3g}."
                )
        samples = self._samples(_BASIC_WORK / self.work, fewest=2 * _FEWEST_SAMPLES)
        radii = self._at_rest(free.state, samples, np.array([index]))[0]
        if not np.isfinite(radii).all():
            raise Undefined(
                "with no action the infected do not all recover or die, or a rate of theirs is "
                "negative or undefined in the disease-free state"
            )
        if not radii.any():
            hint = "; if a control is a level of contact, give its `rest`" * bool(model.controls)
            raise Undefined(f"with no action nobody is infected in {free.description}{hint}")
        for drift in free.drifting:
            other = self._at_rest(drift.doubled, samples[:, :1], np.array([index]))[0, 0]
            if abs(other - radii[0]) <= _NOTABLE * radii[0]:
                continue
            changes += f"; births and deaths change the number in {drift.name}, and R0 with it"
            if drift.is_far:
                warnings.append(
                    f"R0 is given for the initial number in {drift.name}. Births and deaths take "
                    "that number far from there, and R0 with it."
                )
        acting = [f"{x.name} = {x.rest:g}" for x in model.controls if x.rest]
        action = f"no action ({listed(acting, most=3)})" if acting else "no action"
        when = (
            f"at time {label(model.grid[index])}, when it is highest" if index else "at the start"
        )
        lowest, highest = np.quantile(radii, [0.025, 0.975], method="hazen").tolist()
        basic = BasicReproduction(
            value=float(radii.mean()),
            interval=(lowest, highest),
            infected=tuple(self.infection.structure.named(self.infection.infected)),
            at=f"{free.description}; with {action}, {when}{changes}",
            range=over_time,
        )
        return Findings(outcome=Outcome(R0=basic), warnings=warnings)

    def _at_rest(self, state: ca.SX, samples: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """The radii in one state with no action, shaped (times, samples)."""
        model, count = self.model, samples.shape[1]
        start = ca.Function("initial", [model.input_symbols, model.constants], [state])
        (states,) = for_each(start, count)(samples.T, model.constant_values)
        totals = np.zeros((count, len(self.totals)))
        varying = np.hstack([states.reshape(count, -1), totals, samples.T])
        shared = self._shared(indices, resting_plan(model), at_rest=True)
        return self._radii(np.broadcast_to(varying, (indices.size, *varying.shape)), shared)

    def _design_over_time(self, work: float = _EFFECTIVE_WORK) -> tuple[np.ndarray, np.ndarray]:
        """The samples and the grid times that are affordable for a number over time."""
        size = self.model.grid.size
        samples = self._samples(work / self.work / size)
        most = max(_FEWEST_TIMES, 2 * work / self.work / samples.shape[1])
        return samples, np.union1d(np.arange(0, size, int(np.ceil(size / most))), size - 1)

    def effective(self, plan: np.ndarray) -> dict[str, np.ndarray]:
        model = self.model
        samples, indices = self._design_over_time()
        # With the outputs of the trajectories, their compiled kernel serves here too.
        named = dict(model.outputs)
        named.update((x.name, x.symbol) for x in model.compartments if x.name.stage)
        outputs, position = [*named.values(), *self.totals], {x: k for k, x in enumerate(named)}
        rows = [position[state.name] for state in model.compartments]
        rows += range(len(named), len(outputs))
        simulator = Simulator(model, outputs, plan, samples, tolerance=_TIME_TOLERANCE)
        paths = np.concatenate([x[indices][:, rows] for _, x in simulator.chunks(samples)], axis=2)
        inputs = np.broadcast_to(samples, (indices.size, *samples.shape))
        return self.table(np.concatenate([paths, inputs], axis=1), indices, plan)

    def table(
        self, varying: np.ndarray, indices: np.ndarray, plan: np.ndarray
    ) -> dict[str, np.ndarray]:
        radii = self._radii(varying.transpose(0, 2, 1), self._shared(indices, plan))
        bands = np.quantile(radii, list(QUANTILES.values()), axis=1, method="hazen")
        table = {"time": self.model.grid[indices], "mean": radii.mean(axis=1)}
        return table | dict(zip(QUANTILES, bands, strict=True))

    def _samples(self, affordable: float, fewest: int = _FEWEST_SAMPLES) -> np.ndarray:
        if not self.model.inputs.dimension:
            return np.empty((0, 1))
        count = 2 ** int(np.log2(np.clip(affordable, fewest, _MOST_SAMPLES)))
        return self.model.inputs.quasi_random(count, self.seed)

    def _shared(self, indices: np.ndarray, plan: np.ndarray, at_rest: bool = False) -> np.ndarray:
        """What all samples share, just after each of the grid times."""
        model, grid = self.model, self.model.grid
        intervals = np.minimum(indices, grid.size - 2)
        times = grid[indices]
        within = times + 1e-9 * ((grid[intervals] + grid[intervals + 1]) / 2 - times)
        forcings = [
            np.full(indices.size, forcing.rest)
            if at_rest and forcing.rest is not None
            else forcing_values(forcing, times, within)
            for forcing in model.forcings
        ]
        constants = np.tile(model.constant_values, (indices.size, 1))
        return np.column_stack([constants, times, *forcings, plan[intervals]])

    def _radii(self, varying: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """From (times, samples, values) and (times, values) to (times, samples)."""
        times, count, _ = varying.shape
        function = for_each(self.function, count)
        step = max(_CHUNK_VALUES // (count * self.function.size1_out(1) ** 2), 1)
        gains, losses = (self.function.sparsity_out(k) for k in range(2))
        radius, radii = SpectralRadius(gains, losses, self.entries), []
        for first in range(0, times, step):
            found = [function(varying[k], shared[k]) for k in range(times)[first:][:step]]
            radii.append(radius(*(np.concatenate(x) for x in zip(*found, strict=True))))
        return np.concatenate(radii).reshape(times, count)


def _telling_time(values: np.ndarray) -> tuple[int, bool]:
    """Which of the values over time to call R0, and whether it can stand for them all.

    It is the first, unless transmission sets in later. It stands for them all if later values
    only show what was done against the epidemic, or if transmission is just off or on.
    """
    highest = values >= (1 - _STEADY) * values.max()
    if values[0] < _DORMANT * values.max():
        return int(highest.argmax()), bool((highest | (values == 0)).all())
    rises = values - np.minimum.accumulate(values) > _NOTABLE * values[0]
    is_held = highest[0] and values[0] == values[1]
    return 0, bool(is_held or not rises.any())
