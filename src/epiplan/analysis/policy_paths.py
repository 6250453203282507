"""This module describes a policy by its levels, courses and costs in the epidemics it meets."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np

from epiplan.analysis.trajectories import quantile_columns
from epiplan.engine import column, depends
from epiplan.model import Model
from epiplan.outcomes.findings import Findings, Table, stacked
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.plans import CostSpread, PolicyOutcome
from epiplan.policies.controller import Controller, History, controller_of
from epiplan.policies.rule import Tiers
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.closed_loop import ClosedLoop
from epiplan.simulation.simulator import Simulator
from epiplan.simulation.summaries import last_endpoint

# So many epidemics leave 100 beyond each end of a 95% band. A large model gets fewer, so that their
# levels and outputs fit in 80 MB.
_SAMPLES = 4096
_FEWEST_SAMPLES = 256
_HELD_VALUES = 10_000_000
_TIME_TOLERANCE = 1e-4  # This is far below the noise of those samples.
# These single epidemics are shown. Each number is the share of all the epidemics that cost less.
_SHOWN = {"mild": 0.1, "middling": 0.5, "severe": 0.95}
# These choices keep the tables short enough to draw. Past so many outputs, groups are left out.
_MOST_OUTPUTS = 60
_COST_BINS = 40
_LEVEL_BANDS = 4


@dataclass(frozen=True, eq=False)
class _Epidemics:
    """This holds what a policy did in some epidemics, and what came of it."""

    model: Model
    policy: Controller
    history: History
    plans: np.ndarray  # This is shaped (intervals, controls, epidemics).
    outputs: dict[str, np.ndarray]  # Each is shaped (times, epidemics).
    costs: np.ndarray | None


def mean_levels(model: Model, plan: np.ndarray, seed: int) -> np.ndarray:
    """Return the mean of the plans that a policy leads to, shaped (intervals, controls)."""
    samples = _samples(model, len(model.controls), seed)
    simulator = Simulator(model, [ca.SX(0)], plan, samples, tolerance=_TIME_TOLERANCE)
    return np.asarray(np.nanmean(simulator.own_plans(samples), axis=-1))


def _samples(model: Model, values: int, seed: int) -> np.ndarray:
    """Return the epidemics to describe, if each needs so many values at each time."""
    count = int(np.clip(_HELD_VALUES // (model.grid.size * values), _FEWEST_SAMPLES, _SAMPLES))
    return model.inputs.quasi_random(count if model.inputs.dimension else 1, seed + 1)


def describe_policy(model: Model, plan: np.ndarray, accuracy: Accuracy) -> Findings:
    """Return the tables of a policy's levels, courses and costs."""
    found = _simulated(model, plan, accuracy)
    policy, costs = found.policy, found.costs
    tables = {
        "levels": stacked([_level_bands(found, x.place) for x in policy.controls]),
        "time_at_level": stacked([_time_at_level(found, k) for k in range(len(policy.controls))]),
        "epidemics": stacked(_single_epidemics(found)),
    }
    spread = None
    if costs is not None and np.isfinite(costs).all() and np.ptp(costs):
        q05, q50, q95 = np.quantile(costs, [0.05, 0.5, 0.95]).tolist()
        spread = CostSpread(q05=q05, q50=q50, q95=q95)
        counts, edges = np.histogram(costs, _COST_BINS)
        tables["costs"] = {"low": edges[:-1], "high": edges[1:], "share": counts / costs.size}
    outcome = PolicyOutcome(
        steered=tuple(x.control.name for x in policy.controls if x.rule.reads),
        samples=found.history.count,
        cost=spread,
    )
    return Findings(outcome=Outcome(policy=outcome), tables=tables)


def _simulated(model: Model, plan: np.ndarray, accuracy: Accuracy) -> _Epidemics:
    """Run the epidemics that are to be described."""
    policy = controller_of(model)
    names = [name for name in model.outputs if name not in model.final_outputs]
    names = names if len(names) <= _MOST_OUTPUTS else [x for x in names if "[" not in x]
    cost = _own_cost(model)
    outputs = [model.outputs[name] for name in names] + ([] if cost is None else [cost])
    samples = _samples(model, 2 * len(outputs) + len(model.controls), accuracy.seed)
    simulator = Simulator(model, outputs, plan, samples, tolerance=_TIME_TOLERANCE, two_sided=True)
    loop = simulator.integrator
    assert isinstance(loop, ClosedLoop)
    paths, ledger = loop.recorded(simulator.mesh, samples)
    rows = np.append(np.arange(0, len(paths), 2), -1)
    courses = {name: paths[rows, k] for k, name in enumerate(names)}
    costs = None if cost is None else paths[last_endpoint(model), -1]
    return _Epidemics(model, policy, policy.history(ledger), loop.plans(ledger), courses, costs)


def _own_cost(model: Model) -> ca.SX | None:
    """Return the objective as it would be if one epidemic were certain, if that has a meaning."""
    if model.objective is None:
        return None
    expression, statistics = model.objective.expression, model.statistics
    shares = [x.symbol for x in statistics if x.kind == "probability"]
    if depends(expression, [*shares, *(x.symbol for x in model.aggregates)]).any():
        return None
    values = [ca.SX(0) if x.kind in ("std", "var") else x.argument for x in statistics]
    return ca.substitute(expression, column(x.symbol for x in statistics), column(values))


def _level_bands(found: _Epidemics, place: int) -> Table:
    """Tabulate the quantiles of one control's level over time."""
    model, levels = found.model, found.plans[: found.model.end_index, place]
    table = {"time": model.grid[: model.end_index], "control": model.controls[place].name}
    return table | quantile_columns(np.nan_to_num(levels), "nearest")


def _time_at_level(found: _Epidemics, index: int) -> Table:
    """Tabulate the time spent at each tier, or else at each bound and in bands between them."""
    steered = found.policy.controls[index]
    control, levels = steered.control, found.history.levels(index)
    lengths = np.diff(np.append(steered.times, steered.until))
    if isinstance(steered.rule, Tiers) and control.max_change is None:
        bands = [(level, level) for level in steered.rule.levels.tolist()]
    else:
        edges = np.linspace(control.low, control.high, _LEVEL_BANDS + 1).round(12).tolist()
        bands = list(dict.fromkeys([(edges[0],) * 2, *pairwise(edges), (edges[-1],) * 2]))
    between = (levels > control.low) & (levels < control.high)
    inside = [levels == a if a == b else between & (levels >= a) & (levels < b) for a, b in bands]
    durations = np.array([lengths @ x for x in inside])
    low, high = np.transpose(bands)
    table = {"control": control.name, "low": low, "high": high, "mean": durations.mean(axis=1)}
    if any(isinstance(x.rule, Tiers) and x.rule.names for x in found.policy.controls):
        named = steered.rule.name if isinstance(steered.rule, Tiers) else lambda level: None
        table["tier"] = np.array([(named(a) if a == b else None) or "" for a, b in bands])
    q05, q95 = np.quantile(durations, [0.05, 0.95], axis=1, method="nearest")
    return table | {"share": durations.mean(axis=1) / lengths.sum(), "q05": q05, "q95": q95}


def _single_epidemics(found: _Epidemics) -> list[Table]:
    """Return the outputs, the levels and the reports of a mild, a middling and a severe case."""
    model, history = found.model, found.history
    effort = np.abs(found.plans - [[x.rest] for x in model.controls]).sum(axis=(0, 1))
    sign = -1 if model.objective and model.objective.maximize else 1
    order = np.argsort(effort if found.costs is None else sign * found.costs)
    parts = []
    for label, share in _SHOWN.items() if order.size > 1 else [("certain", 0)]:
        k = order[int(share * order.size)]
        series = [(name, "output", model.grid, y[:, k]) for name, y in found.outputs.items()]
        for steered in found.policy.controls:
            times, levels = model.grid[: model.end_index], found.plans[: model.end_index]
            series.append((steered.control.name, "level", times, levels[:, steered.place, k]))
        for index, signal in enumerate(found.policy.signals):
            reports = history.reports(index)[:, k]
            times = signal.ends(model.grid[-1])[: len(reports)] + signal.spec.lag
            series.append((signal.name, "report", times, reports))
        parts += [
            {"epidemic": label, "time": times, "kind": kind, "variable": name, "value": values}
            for name, kind, times, values in series
            if len(times)
        ]
    return parts
