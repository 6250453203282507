"""This module reports the basic and the effective reproduction number.

R0 takes the uninfected compartments in the disease-free state, with the controls at rest. R(t)
takes them, and the controls, as they are at time t. Where some groups or strains never infect each
other, R0 is the highest of theirs, since it says whether an outbreak can start. R(t) is their mean
weighted by recent cases, since it says whether the cases are rising.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from epiplan.analysis.disease_free import DiseaseFree, disease_free
from epiplan.analysis.generation import NextGeneration, Numbers
from epiplan.analysis.infection import Undefined, find_infection
from epiplan.analysis.trajectories import QUANTILES, quantile_columns
from epiplan.engine import column, depends, forcing_values
from epiplan.engine.numeric import for_each
from epiplan.expressions import listed
from epiplan.model import Model, symbols_of
from epiplan.outcomes.findings import Findings, Table, stacked
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.reproduction import BasicReproduction, EffectiveReproduction, PartNumber
from epiplan.problem import Problem
from epiplan.simulation.simulator import Simulator, resting_plan

# About this many microseconds may go into R0, into R(t) under a plan, and into R(t) along a fit.
# They set the counts of samples and of times, so that a large model is not slow to describe.
_BASIC_WORK = 2e4
_EFFECTIVE_WORK = 1.2e5
_GIVEN_PATHS_WORK = 1e6  # There R(t) is a main result, and needs no simulation.
# These leave from 1 to 25 samples beyond each end of a 95% band.
_FEWEST_SAMPLES = 32
_MOST_SAMPLES = 1024
_FEWEST_TIMES = 15  # Fewer points would not show the shape of a wave.
_MOST_TIMES_BETWEEN = 233  # Multiples of the golden ratio are evenest at such a Fibonacci number.
_GOLDEN = (5**0.5 - 1) / 2
_TIME_TOLERANCE = 1e-4  # R(t) is shown to three digits, so its states need only four.
_DORMANT = 0.1  # Below this share of its highest value, transmission has not yet set in.
_STEADY = 1e-4  # A smaller relative change does not show in those digits.
_NOTABLE = 0.1  # A larger relative change is worth a remark.


def reproduction(problem: Problem, model: Model, plan: np.ndarray | None = None) -> Findings:
    """Return `R0`, or `R0_undefined` with the reason, and the tables of R(t) under a plan.

    The plan is shaped (steps, controls). Under a policy there is no one plan for R(t) to follow.
    """
    findings = Findings()
    try:
        reader = _Reader(model, problem.solver.seed)
        if plan is not None and not model.policy:
            findings.tables |= reader.under(plan)
        findings.add(_basic(reader, problem))
    except Undefined as reason:
        findings.add(Outcome(R0_undefined=str(reason)))
    return findings


def effective_along(
    model: Model, times: np.ndarray, states: np.ndarray, inputs: np.ndarray, today: int
) -> tuple[dict[str, Table], EffectiveReproduction | None]:
    """Return the tables of R(t) on given paths, and its value at the index `today` of `times`.

    The model has no controls. `states` and `inputs` are shaped (times, rows, samples). A large
    model is read at only some of the other times, and there in only some of the samples. A model
    without a reproduction number gives no tables and None.
    """
    try:
        reader = _Reader(replace(model, grid=times), 0)
    except Undefined:
        return {}, None

    def own(rows: Any, count: int) -> np.ndarray:
        parts = [states[rows, :, :count][:, reader.rows], inputs[rows, :, :count]]
        return np.concatenate(parts, axis=1).transpose(0, 2, 1)

    count, indices = reader.design(_GIVEN_PATHS_WORK)
    plan, others = np.empty((times.size - 1, 0)), np.setdiff1d(indices, today)
    now = reader.numbers(own([today], _MOST_SAMPLES), times[[today]], plan, growth=True)
    if not np.isfinite(now.mean).all():
        return {}, None
    rest = reader.numbers(own(others, count), times[others], plan, growth=True)
    order = np.argsort(np.append(others, today))
    before, latest = _statistics(rest), _statistics(now)
    columns = {key: np.hstack([before[key], latest[key]])[:, order] for key in latest}

    def record(k: int) -> EffectiveReproduction:
        at = {key: float(values[k, 0]) for key, values in latest.items()}
        rate = PartNumber(value=at["growth"], interval=(at["growth_low"], at["growth_high"]))
        return EffectiveReproduction(
            value=at["q50"],
            interval=(at["q025"], at["q975"]),
            growth=rate if np.isfinite(rate.value) else None,
            share=at["share"] if k else None,
        )

    whole, matrix = record(0), reader.matrix
    if matrix.parts:
        parts = {name: record(k) for k, name in enumerate(matrix.parts, 1)}
        whole = replace(whole, parts=parts, separate=matrix.separate)
    return _tables(times[np.union1d(others, today)], matrix.parts, columns), whole


class _Reader:
    """This evaluates a model's next-generation matrix in given states at given times."""

    def __init__(self, model: Model, seed: int) -> None:
        self.model, self.seed = model, seed
        self.infection = find_infection(model)
        self.matrix = NextGeneration(self.infection)
        self.terms = column([ca.vec(x.nz[:]) for x in self.matrix.terms])
        # Of the running totals, only those that a rate reads are needed.
        self.rows = [
            row
            for row, state in enumerate(model.states)
            if state.is_compartment or ca.depends_on(self.terms, state.symbol)
        ]
        self.states = [model.states[row] for row in self.rows]
        self.forcings = [x for x in model.forcings if not x.remainder]
        self.remainders = [
            x.symbol for x in model.forcings if x.remainder and ca.depends_on(self.terms, x.symbol)
        ]
        own = [*symbols_of(self.states), model.input_symbols, *self.remainders]
        shared = [model.constants, model.time, *symbols_of(self.forcings, model.controls)]
        self.function = ca.Function("generation", [column(own), column(shared)], self.matrix.terms)
        self.work = self.matrix.work + self.function.n_instructions() / 150

    def count(self, affordable: float, fewest: int = _FEWEST_SAMPLES) -> int:
        """Return how many samples to take, which is a power of 2."""
        if not self.model.inputs.dimension:
            return 1
        return int(2 ** int(np.log2(np.clip(affordable, fewest, _MOST_SAMPLES))))

    def design(self, work: float) -> tuple[int, np.ndarray]:
        """Return the count of samples, and the indices of the grid times, that this work buys."""
        size = self.model.grid.size
        count = self.count(work / self.work / size)
        most = max(_FEWEST_TIMES, 2 * work / self.work / count)
        return count, np.union1d(np.arange(0, size, int(np.ceil(size / most))), size - 1)

    def under(self, plan: np.ndarray) -> dict[str, Table]:
        """Return the tables of R(t) in simulated epidemics that follow a plan."""
        model, (count, indices) = self.model, self.design(_EFFECTIVE_WORK)
        samples = model.inputs.quasi_random(count, self.seed)
        # With the outputs of the trajectories, their compiled kernel serves here too.
        outputs = list(model.outputs.values())
        places = {x.element_hash(): k for k, x in enumerate(outputs)}
        for symbol in symbols_of(self.states):
            if places.setdefault(symbol.element_hash(), len(outputs)) == len(outputs):
                outputs.append(symbol)
        rows = [places[symbol.element_hash()] for symbol in symbols_of(self.states)]
        simulator = Simulator(model, outputs, plan, samples, tolerance=_TIME_TOLERANCE)
        paths = np.concatenate([x[indices][:, rows] for _, x in simulator.chunks(samples)], axis=2)
        own = np.concatenate([paths, np.broadcast_to(samples, (indices.size, *samples.shape))], 1)
        numbers = self.numbers(own.transpose(0, 2, 1), model.grid[indices], plan)
        return _tables(model.grid[indices], self.matrix.parts, _statistics(numbers))

    def at_rest(self, state: ca.SX, count: int, times: np.ndarray) -> np.ndarray:
        """Return R0 in one state with the controls at rest, shaped (1 + parts, times, count)."""
        model, samples = self.model, self.model.inputs.quasi_random(count, self.seed)
        start = ca.Function("initial", [model.input_symbols, model.constants], [state])
        (people,) = for_each(start, count)(samples.T, model.constant_values)
        states = np.zeros((count, len(self.states)))
        states[:, [x.is_compartment for x in self.states]] = people.reshape(count, -1)
        own = np.hstack([states, samples.T])
        return self.numbers(np.broadcast_to(own, (times.size, *own.shape)), times, None).highest

    def numbers(
        self, own: np.ndarray, times: np.ndarray, plan: np.ndarray | None, growth: bool = False
    ) -> Numbers:
        """Return the numbers just after each time, under a plan or else with no action.

        `own` holds each sample's `states` and inputs, shaped (times, samples, values).
        """
        model, grid = self.model, self.model.grid
        steps = np.minimum(np.searchsorted(grid, times, side="right") - 1, grid.size - 2)
        within = times + 1e-9 * ((grid[steps] + grid[steps + 1]) / 2 - times)
        forcings = [
            np.full(times.size, forcing.rest)
            if plan is None and forcing.rest is not None
            else forcing_values(forcing, times, within)
            for forcing in self.forcings
        ]
        levels = (resting_plan(model) if plan is None else plan)[steps]
        constants = np.tile(model.constant_values, (times.size, 1))
        shared = np.column_stack([constants, times, *forcings, levels])
        if self.remainders:  # Each epidemic has its own path of a random process.
            samples = np.ascontiguousarray(own[0, :, len(self.states) :].T)
            paths = Simulator(model, self.remainders, resting_plan(model), samples)(samples)
            nearest = np.abs(times[:, None] - grid).argmin(axis=1)
            own = np.concatenate([own, paths[nearest].transpose(0, 2, 1)], axis=2)
        return self.matrix.numbers(self.function, own, shared, growth)


def _statistics(numbers: Numbers) -> dict[str, np.ndarray]:
    """Return the columns of the tables, each shaped (1 + parts, times)."""
    rates = np.quantile(numbers.growth, [0.5, 0.025, 0.975], axis=2, method="hazen")
    return {
        "mean": numbers.mean.mean(axis=2),
        **quantile_columns(numbers.mean, "hazen"),
        "share": numbers.share.mean(axis=2),
        **dict(zip(("growth", "growth_low", "growth_high"), rates, strict=True)),
    }


def _tables(times: np.ndarray, parts: list[str], columns: Table) -> dict[str, Table]:
    """Return the tables of R(t) for the whole and for its parts, unless it is nowhere defined."""
    if not np.isfinite(columns["mean"][0]).any():
        return {}
    tables = {"reproduction": {"time": times} | {k: columns[k][0] for k in ("mean", *QUANTILES)}}
    if parts:
        known = {key: values for key, values in columns.items() if np.isfinite(values).any()}
        tables["reproduction_parts"] = stacked(
            [
                {"time": times, "part": name} | {key: values[k] for key, values in known.items()}
                for k, name in enumerate(parts, 1)
            ]
        )
    return tables


def _basic(reader: _Reader, problem: Problem) -> Findings:
    """Return R0, with words that say in which state and when it is taken."""
    model, matrix, free = reader.model, reader.matrix, disease_free(reader.infection)
    time, extremes, average = _over_time(reader, free.state)
    count = reader.count(_BASIC_WORK / reader.work, fewest=2 * _FEWEST_SAMPLES)
    whole, *each = reader.at_rest(free.state, count, np.array([time]))[:, 0]
    if not np.isfinite(whole).all():
        raise Undefined(
            "with no action the infected do not all recover or die, or a rate of theirs is "
            "negative or undefined in the disease-free state"
        )
    if not whole.any():
        hint = "; if a control is a level of contact, give its `rest`" if model.controls else ""
        raise Undefined(f"with no action nobody is infected in {free.description}{hint}")

    decisions = _decisions(reader, problem, free)
    action = "no action"
    if acting := [f"{x.name} = {x.rest:g}" for x in model.controls if x.rest]:
        action += f" ({listed(acting, most=3)})"
    if decisions:
        values = [f"{name} = {value:.4g}" for name, value in decisions.items()]
        action = f"the decision{'s' if len(values) > 1 else ''} {listed(values)} in force"
        action += " and the controls at rest" if model.controls else ""
    when = f"at time {problem.time.label(time)}, when it is highest"
    words = [free.description, f"with {action}, {when if time > model.grid[0] else 'at the start'}"]
    if extremes:
        low, high = extremes
        words.append(f"over time it runs from {low:.3g} to {high:.3g}, and averages {average:.3g}")
    parts = {name: _mean_of(values) for name, values in zip(matrix.parts, each, strict=True)}
    if parts and matrix.separate:
        words.append("it is the highest among groups or strains that never infect each other")

    findings = Findings()
    for resized in free.resized:
        doubled = reader.at_rest(resized.doubled, count, np.array([time]))[0].mean()
        if abs(doubled - whole.mean()) > _NOTABLE * whole.mean():
            words.append(f"births and deaths change the number in {resized.name}, and R0 with it")
            if resized.is_far:
                findings.warnings.append(
                    f"R0 is given for the initial number in {resized.name}. Births and deaths "
                    "take that number far from there, and R0 with it."
                )
    central = _mean_of(whole)
    basic = BasicReproduction(
        value=central.value,
        interval=central.interval,
        infected=tuple(reader.infection.structure.named(reader.infection.infected)),
        at="; ".join(words),
        range=extremes,
        average=average,
        decisions=decisions or None,
        parts=parts or None,
        separate=matrix.separate if parts else None,
    )
    findings.add(Outcome(R0=basic))
    return findings


def _over_time(
    reader: _Reader, state: ca.SX
) -> tuple[float, tuple[float, float] | None, float | None]:
    """Return the time at which to take R0 and, if it changes notably, its range and its average.

    The time is the start or, if transmission sets in later, the first at which R0 is highest.
    """
    model, grid = reader.model, reader.model.grid
    clocks = [model.time, *(x.symbol for x in model.forcings if x.rest is None)]
    if not depends(reader.terms, clocks).any():
        return float(grid[0]), None, None
    count, indices = reader.design(_EFFECTIVE_WORK / 2)
    # A season may keep step with the grid, but not with multiples of an irrational number.
    more = np.clip(_EFFECTIVE_WORK / reader.work / count, _FEWEST_TIMES, _MOST_TIMES_BETWEEN)
    shares = (np.arange(int(more)) + np.arange(1, int(more) + 1) * _GOLDEN % 1) / int(more)
    times = np.append(grid[indices], grid[0] + shares * (grid[-1] - grid[0]))
    means = np.nan_to_num(reader.at_rest(state, count, times)[0].mean(axis=1))
    low, high = float(means.min()), float(means.max())
    chosen = (means >= (1 - _STEADY) * high).argmax() if means[0] < _DORMANT * high else 0
    if high - low <= _NOTABLE * high:
        return float(times[chosen]), None, None
    return float(times[chosen]), (low, high), float(means[indices.size :].mean())


def _decisions(reader: _Reader, problem: Problem, free: DiseaseFree) -> dict[str, float]:
    """Return the decisions that R0 depends on. Unlike a control, a decision has no `rest`."""
    model = reader.model
    if not problem.decisions:
        return {}
    known = column(symbols_of(model.compartments, model.controls))
    terms = column([ca.vec(x.nz[:]) for x in reader.matrix.terms[:2]])
    resting = ca.substitute(terms, known, column([free.state, *(x.rest for x in model.controls)]))
    return {
        symbol.name(): float(value)
        for symbol, value in zip(model.constants.elements(), model.constant_values, strict=True)
        if symbol.name() in problem.decisions and ca.depends_on(resting, symbol)
    }


def _mean_of(values: np.ndarray) -> PartNumber:
    """Return the samples' mean and their central 95%."""
    low, high = np.quantile(values, [0.025, 0.975], method="hazen").tolist()
    return PartNumber(value=float(values.mean()), interval=(low, high))
