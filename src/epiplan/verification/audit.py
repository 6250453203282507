"""This module checks a verification without the code that it shares with the search.

The search and verification both rest on the compiled engine, on `simulation.summaries` and on
`Tail`, so a fault there could pass both. Each of their results is checked here by other means:

- **Paths.** A few samples, those nearest the bounds among them, are integrated again by CVODES.
  Each limit's margin and each statistic's argument, the cost's integrals too, must agree. An
  epidemic keeps the levels that a rule gave it, and its own path of each random process.
- **Summaries.** The cost and the limits are worked out again from the statistics.
- **Tails.** Of n samples, the number below a p-quantile is Binomial(n, p). A count k is refused if
  Chernoff's bound exp(-n KL(k/n, p)) on its chance is below one in a billion.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan.engine.paths import forcings_in
from epiplan.model import Model, symbols_of
from epiplan.model.symbols import column
from epiplan.outcomes.formatting import percent
from epiplan.outcomes.outcome import Audit
from epiplan.simulation.simulator import Simulator
from epiplan.verification.assessment import Assessment
from epiplan.verification.reference import Reference, at_each, forcings_at

# The samples nearest to the bounds are picked from this many, and so few are integrated again.
# These counts keep the audit to a small part of a verification's time.
_CANDIDATES = 512
_MOST_SAMPLES = 3
# This many arithmetic operations take about a tenth of a second. A single sample may take ten times
# as many, and is followed only as far as they reach.
_WORK = 3e7
_WORK_FOR_ONE = 3e8
# Each attempt gives the readings of a peak over the horizon, and whether to use BDF. The first is
# cheap. A failure or a disagreement is believed only if the second repeats it.
_ATTEMPTS = ((500, False), (16_000, True))
# Verification's own steps are chosen for 2e-5, so no closer agreement than this is asked.
_LEAST_TOLERANCE = 2e-4
_FALSE_ALARM = 1e-9  # A sound quantile is refused with at most this chance.


def audit(model: Model, plan: np.ndarray, claims: Assessment, tolerance: float, seed: int) -> Audit:
    """Return where other methods disagree with what an assessment claims of a plan."""
    tolerance = max(tolerance, _LEAST_TOLERANCE, 10 * claims.time_error)
    count = _CANDIDATES if model.inputs.dimension else 1
    samples = model.inputs.sample(count, np.random.default_rng([seed, 2]))
    named, sampled = _quantities(model), {}
    if claims.simulators:
        last = claims.simulators[-1]
        outputs = np.concatenate([part for _, part in last.chunks(samples)], axis=-1)
        sampled = _by_name(last, outputs, named)
    found = (*_summaries(model, plan, claims, tolerance), *_tails(model, claims, sampled))
    if not named or model.chance:  # CVODES follows no random events.
        return Audit(0, None, found)
    samples = samples[:, _nearest_bounds(model, sampled)]
    plans = last.own_plans(samples)
    if model.has_remainders or np.ptp(plans, axis=-1).any():  # Each would need its own reference.
        samples = samples[:, :1]
    own = replace(model, forcings=forcings_in(model, samples[:, 0]))
    is_stiff = any(simulator.mesh.scheme.diagonal for simulator in claims.simulators)
    for readings, stiff in _ATTEMPTS:
        expressions = list(named.values())
        reference = Reference(own, plans[..., 0], expressions, readings, stiff=stiff or is_stiff)
        spans = min(reference.edges.size - 1, max(int(_WORK_FOR_ONE / reference.work), 1))
        samples = samples[:, : max(int(_WORK / (spans * reference.work)), 1)]
        try:
            values, room = reference(samples, spans)
        except RuntimeError:
            if stiff:
                return Audit(0, None, found)
            continue
        claimed: dict[str, np.ndarray] = {}
        for simulator in claims.simulators:
            claimed |= _by_name(simulator, simulator.under(plans[..., :1], samples), named)
        error, words = _compared(model, {name: claimed[name] for name in named}, values, room)
        if error <= tolerance:
            return Audit(samples.shape[1], error, found)
    return Audit(samples.shape[1], error, (words, *found))


def _quantities(model: Model) -> dict[str, ca.SX]:
    """Return, by name, all that the verdict reads of one epidemic."""
    named = {_statistic(model, k): x.argument for k, x in enumerate(model.statistics)}
    for limit in model.chance_constraints:
        named |= {f"the margin of {x.text} in '{limit.name}'": x.margin for x in limit.events}
    return named


def _statistic(model: Model, index: int) -> str:
    """Return the words that name a statistic's argument in a complaint."""
    statistic = model.statistics[index]
    text = str(statistic.argument) if statistic.argument.is_symbolic() else "its argument"
    return f"{text} (statistic {index + 1}, a {statistic.kind})"


def _by_name(
    simulator: Simulator, outputs: np.ndarray, named: dict[str, ca.SX]
) -> dict[str, np.ndarray]:
    """Return those quantities that are among a simulator's outputs, shaped (endpoints, samples)."""
    rows = np.arange(2 * simulator.model.grid.size - 2)
    rows = rows if simulator.mesh.two_sided else (rows + 1) // 2
    places = {_key(output): k for k, output in enumerate(simulator.system.outputs.nonzeros())}
    return {k: outputs[rows, places[_key(x)]] for k, x in named.items() if _key(x) in places}


def _key(expression: ca.SX) -> tuple[int, ...]:
    """Return a key that two differences of the same sides share, though each is a new node."""
    parts = [expression.dep(k) for k in range(expression.n_dep())] or [expression]
    return (expression.op(), *(part.element_hash() for part in parts))


def _nearest_bounds(model: Model, sampled: dict[str, np.ndarray]) -> list[int]:
    """Return the samples to integrate: those nearest to a chance limit's bound, then any."""
    nearest = []
    for limit in model.chance_constraints:
        names = [name for name in sampled if name.endswith(f"'{limit.name}'")]
        times = np.repeat(model.grid, 2)[1:-1]
        within = (times >= limit.during[0]) & (times <= limit.during[1])
        margins = np.array([sampled[name][within] for name in names])
        if margins.size:
            worst = np.nan_to_num(margins.max(axis=(0, 1)), nan=np.inf)
            nearest.append((float(np.mean(worst > 0)) / limit.risk, int(np.abs(worst).argmin())))
    chosen = [index for _, index in sorted(nearest, reverse=True)][: _MOST_SAMPLES - 1]
    others = range(_MOST_SAMPLES if model.inputs.dimension else 1)
    return list(dict.fromkeys([*chosen, *others]))[:_MOST_SAMPLES]


@np.errstate(all="ignore")
def _compared(
    model: Model, claimed: dict[str, np.ndarray], values: np.ndarray, room: np.ndarray
) -> tuple[float, str]:
    """Return the largest relative difference, and words that say where it is.

    `values` and `room` are the reference's, with the quantities in the order of `claimed`.
    """
    worst = (0.0, "")
    sizes = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=(0, 2))
    for k, name in enumerate(claimed):
        theirs, ours = claimed[name][: len(values)], values[:, k]
        gaps = np.nan_to_num((np.abs(theirs - ours) - room[:, k]) / sizes[k], posinf=0)
        if gaps.max(initial=0) > worst[0]:
            at = np.unravel_index(gaps.argmax(), gaps.shape)
            time = model.grid[(at[0] + 1) // 2]
            words = f"at time {time:g}, {name} is {theirs[at]:.6g}, but {ours[at]:.6g} by CVODES"
            worst = (float(gaps[at]), words)
    return worst


def _summaries(
    model: Model, plan: np.ndarray, claims: Assessment, tolerance: float
) -> Iterator[str]:
    """Yield a complaint about the objective, or a plain limit, that comes out otherwise here."""
    if claims.undefined:  # Each of those statistics was then taken at its worst.
        return
    times = np.repeat(model.grid, 2)[1:-1]
    middles = np.repeat(model.grid[:-1] + np.diff(model.grid) / 2, 2)
    forcings = forcings_at(model.forcings, times, middles)
    symbols = column([model.time, *symbols_of(model.forcings, model.controls, model.statistics)])
    known = np.vstack([times, forcings, np.repeat(plan, 2, axis=0).T, claims.statistics])

    def over_time(expression: ca.SX) -> np.ndarray:
        function = ca.Function("summary", [symbols, model.constants], [column([expression])])
        return at_each(function, known, model.constant_values)

    for aggregate in model.aggregates:
        (series,) = over_time(aggregate.argument)
        areas = np.r_[0, np.diff(times) * (series[1:] + series[:-1]) / 2].cumsum()
        running = areas if aggregate.kind == "total" else np.fmax.accumulate(series)
        symbols, known = ca.vertcat(symbols, aggregate.symbol), np.vstack([known, running])
    if model.objective and claims.objective is not None:
        cost = over_time(model.objective.expression)[0, 2 * model.end_index - 1]
        if abs(cost - claims.objective) > tolerance * abs(cost):
            yield f"the objective is {claims.objective:.6g}, but {cost:.6g} when worked out again"
    if not claims.tracks:
        return
    gaps = over_time(column(track.limit.left - track.limit.right for track in claims.tracks))
    for track, gap in zip(claims.tracks, gaps, strict=True):
        limit = track.limit
        excess = {"<=": gap, ">=": -gap, "==": np.abs(gap)}[limit.relation]
        opens, closes = times[0::2], times[1::2]
        within = np.repeat((opens >= limit.during[0]) & (closes <= limit.during[1]), 2)
        within[1::2] |= (closes == limit.during[0]) & (closes == model.grid[model.end_index])
        worst = excess[within].max(initial=-np.inf)
        if worst > track.excess.max() + tolerance * track.size:
            yield f"'{limit.name}' is {worst - track.excess.max():.6g} worse when worked out again"


def _tails(model: Model, claims: Assessment, sampled: dict[str, np.ndarray]) -> Iterator[str]:
    """Yield a complaint for each quantile at the last time that other samples contradict."""
    for index, statistic in enumerate(model.statistics):
        name = _statistic(model, index)
        if statistic.kind != "quantile" or index in claims.undefined or claims.samples == 1:
            continue
        assert statistic.level is not None
        values, claim = sampled[name][-1], claims.statistics[index, -1]
        # Ties, rounding and the claim's own sampling error all count in its favour.
        room = _LEAST_TOLERANCE * np.abs(values).max()
        fewest, most = (float(np.mean(values <= claim + side)) for side in (-room, room))
        share = min(max(statistic.level, fewest), most)
        count = 1 / (1 / values.size + 1 / claims.samples)
        if count * _divergence(share, statistic.level) > -math.log(_FALSE_ALARM):
            yield f"{percent(share)} of other samples lie below the quantile of {name}"


def _divergence(share: float, chance: float) -> float:
    """Return the Kullback-Leibler divergence between two Bernoulli distributions."""
    return sum(p * math.log(p / q) for p, q in ((share, chance), (1 - share, 1 - chance)) if p)
