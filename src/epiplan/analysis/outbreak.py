"""This module measures an outbreak's size, and its chance of dying out, in a stochastic model.

With few first cases, final sizes fall into two groups: minor outbreaks, whose size does not grow
with the population N, and major ones, of order N. Until about sqrt(N) people have been infected an
epidemic is a branching process (Ball and Donnelly, Strong approximations for epidemic models,
1995), so that is where the line between them is drawn.
"""

from __future__ import annotations

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.analysis.infection import Undefined, find_infection
from epiplan.engine import column
from epiplan.model import Model, State
from epiplan.outcomes.findings import Findings
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.reproduction import Outbreak, Size
from epiplan.problem import Element
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.simulator import Simulator, fresh_samples, pilot_samples
from epiplan.uncertainty import risk_interval

_STREAM = 201  # No other use of the seed has this number.
# A chance is then known to 0.3 points or better, 19 times in 20.
_MOST_SAMPLES = 100_000
_FEWEST_TO_DESCRIBE = 30  # Fewer major outbreaks have no 95% range worth showing.
_MOST_ROWS = 2000  # The table of sizes needs no more to draw a smooth curve.
_ROUNDING = 1e-6  # A rate that is no further below zero, in events per unit of time, is zero.


def outbreak(model: Model, plan: np.ndarray, accuracy: Accuracy) -> Findings:
    """Return the chance of dying out and the sizes, under a plan shaped (steps, controls).

    The findings are empty for a model that is not stochastic, or has no infection.
    """
    if not model.chance:
        return Findings()
    try:
        infection = find_infection(model)
    except Undefined:
        return Findings()
    compartments = model.compartments
    infected = [compartments[row] for row in infection.structure.members(infection.infected)]
    first = ca.sum1(column(ca.floor(state.initial + 0.5) for state in infected))
    cases = State(Element("cases"), ca.SX.sym("cases"), first, ca.sum1(infection.new), False)
    counting = replace(model, states=(*model.states, cases))
    outputs = [cases.symbol, ca.sum1(column(x.symbol for x in infected)), _negative_flow(model)]
    simulator = Simulator(counting, outputs, plan, pilot_samples(model))
    count = min(accuracy.samples, _MOST_SAMPLES)
    parts = [
        (x[-1, 0].copy(), x[-1, 1].copy(), x[:, 2].max(axis=0))
        for samples in fresh_samples(model, count, accuracy.generator(_STREAM))
        for _, x in simulator.chunks(samples)
    ]
    sizes, left, negative = (np.concatenate(part) for part in zip(*parts, strict=True))

    findings = Findings()
    if (worst := np.nanmax(negative, initial=0)) > 0:
        findings.warnings.append(
            f"The flow {list(model.flows)[int(worst) - 1]} has a negative rate in some epidemics. "
            "Events cannot run backward, so it counts as 0 there. Write each direction as a flow."
        )
    if not np.isfinite(sizes).all():
        return findings  # The trajectories say where the model breaks down.
    start = infection.structure.sizes
    minor_up_to = round(start[infection.infected].sum()) + math.ceil(math.sqrt(start.sum()))
    is_minor = (sizes <= minor_up_to) & (left == 0)
    major = sizes[~is_minor]
    found = Outbreak(
        dies_out=float(is_minor.mean()),
        dies_out_interval=risk_interval(int(is_minor.sum()), count),
        minor_up_to=minor_up_to,
        over=float((left == 0).mean()),
        size=_size(sizes),
        size_otherwise=_size(major) if major.size >= _FEWEST_TO_DESCRIBE else None,
        samples=count,
    )
    findings.add(Outcome(outbreak=found))
    findings.tables["outbreak"] = _distribution(sizes)
    return findings


def _negative_flow(model: Model) -> ca.SX:
    """Return the place, from 1, of a flow whose rate is negative, or else 0."""
    rates = column(model.flows.values())
    return ca.mmax(ca.if_else(rates < -_ROUNDING, ca.DM(np.arange(rates.numel()) + 1), 0))


def _size(sizes: np.ndarray) -> Size:
    """Return the mean, the median and the central 95% of the outbreaks' sizes."""
    low, median, high = np.quantile(sizes, [0.025, 0.5, 0.975], method="inverted_cdf").tolist()
    error = float(sizes.std() / math.sqrt(sizes.size))
    return Size(mean=float(sizes.mean()), mean_error=error, median=median, interval=(low, high))


def _distribution(sizes: np.ndarray) -> dict[str, np.ndarray]:
    """Return the chance of at most so many cases, at each size or at evenly spaced ranks."""
    levels, counts = np.unique(sizes, return_counts=True)
    kept = np.linspace(0, levels.size - 1, min(levels.size, _MOST_ROWS)).round().astype(int)
    return {"size": levels[kept], "at_most": (np.cumsum(counts) / sizes.size)[kept]}
