"""The expected value of partial perfect information, under limits that hold on average.

With C(p, x) the cost of plan p in epidemic x and G(p, x) <= 0 its rows (for a chance limit, 1 if it
is broken, less the risk allowed), someone who knows the input x_i pays

    V_i = min over rules p(x_i) of E[C]  subject to  E[G] <= 0
        = max over m >= 0 of E[ min over p of E[C + m . G | x_i] ].

The saving is V_0 - V_i, where V_0 knows nothing. The plans come from `library.py`, the inner mean
is taken over equally likely ranges of x_i (Strong and Oakley, doi:10.1177/0272989X12465123), and
the multipliers m come from column generation (Dantzig and Wolfe, doi:10.1287/opre.8.1.101).

The samples are several independent Sobol sets. The estimate chooses the rule on all but one and
scores it on that one, so it is a saving that can be had. The interval adds Student's 95% range
over the sets, and the solver's tolerance. Its upper end also adds what more samples, narrower
ranges and more plans might gain, judged from what the last doubling of each did.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from epiplan.errors import InputError
from epiplan.model import Model
from epiplan.outcomes.findings import Findings, Progress
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.plans import Saving
from epiplan.planning.aims import aimed_risk
from epiplan.planning.formulation.program import TranscribedNlp
from epiplan.planning.searcher import Strategy, Terms
from epiplan.planning.worth.library import BySample, Entry, library
from epiplan.problem import Problem
from epiplan.simulation.accuracy import Accuracy
from epiplan.uncertainty import Inputs

ALL = "all"
_SETS, _FEWEST_SAMPLES, _MOST_SAMPLES = 8, 2**12, 2**17
_MOST_VALUES, _MOST_WORK = 6e7, 6e10  # held at once (240 MB); arithmetic operations
_MOST_RANGES, _FEWEST_IN_RANGE = 128, 256
_DRAWS_IN_RANGE = 50
_MOST_TIMES = 24  # at which one limit is read
_MOST_COLUMNS, _GAP = 150, 1e-5  # of column generation; the gap is in the scaled cost
# Doubling the plans in a few dimensions gains about a third of what is left to gain.
_LEFT_BY_PLANS = 2
_UNDEFINED = 1e6  # scaled: what an epidemic that breaks down counts as
_HOLDS = 1e-3  # scaled: verification's tolerance


def check_worth(model: Model, terms: Terms, place: str) -> None:
    if not model.inputs.dimension:
        raise InputError(
            f"{place}: nothing is uncertain, so there is nothing to learn. Give a parameter a "
            'distribution, as in R0 = "Uniform(2, 3)".'
        )
    middle = np.tile([(c.low + c.high) / 2 for c in model.controls], (model.grid.size - 1, 1))
    BySample(model, terms)(middle, model.inputs.quasi_random(8, 0), np.zeros(0, int))


def savings(problem: Problem, base: Strategy, terms: Terms, progress: Progress) -> Findings:
    """`base` is the best plan without the knowledge, and `problem` has its decisions."""
    entries, inputs = library(problem, base, terms, progress), base.model.inputs
    samples, table, is_early, unit = _outcomes(entries, terms, progress)
    sets = np.arange(samples.shape[1]) * _SETS // samples.shape[1]
    ranges = min(_MOST_RANGES, sets.size // _FEWEST_IN_RANGE)
    if _is_a_sample(inputs):
        ranges = min(ranges, inputs.draw_count // _DRAWS_IN_RANGE)
    ignorant = _costs(table, np.zeros(sets.size, int), sets)[0]
    found, tolerance = {}, Accuracy(base.model, terms.settings).tolerance
    for name, values in [*zip(inputs.names, samples, strict=True), (ALL, None)]:
        progress(f"Weighing {name}")
        cells = None if values is None else _cells(values, ranges)
        fitted, held_out = _costs(table, cells, sets)
        left = _LEFT_BY_PLANS * max((_costs(table[is_early], cells, sets)[0] - fitted).mean(), 0)
        if values is not None:
            left += max((_costs(table, _cells(values, ranges // 2), sets)[0] - fitted).mean(), 0)
        gains = ignorant - held_out
        noise = special.stdtrit(_SETS - 1, 0.975) * gains.std(ddof=1) / np.sqrt(_SETS)
        noise += tolerance * abs(gains.mean())
        ends = gains.mean(), gains.mean() - noise, (ignorant - fitted).mean() + noise + left
        # An input that is itself called `all` must not be lost.
        key = f"{name} (input)" if name == ALL and values is not None else name
        found[key] = Saving(*(max(float(x * unit), 0.0) for x in ends))
    found = dict(sorted(found.items(), key=lambda item: (item[0] == ALL, -item[1].saving)))
    columns = {k: [getattr(x, k) for x in found.values()] for k in ("saving", "low", "high")}
    findings = Findings(tables={"worth": {"input": list(found)} | columns})
    findings.add(Outcome(worth=found))
    if terms.stop.reached:
        findings.warnings.append(
            f"Not every plan was tried, since {terms.stop.reason}, so the savings may be too low."
        )
    return findings


def _outcomes(
    entries: list[Entry], terms: Terms, progress: Progress
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The samples; C and G, shaped (plans, 1 + rows, samples); the early plans; and C's unit."""
    model = entries[0].model
    verifying = Accuracy(model, terms.settings).samples
    aims = {
        x.name: aimed_risk(x.risk, verifying, verifying) / x.risk for x in model.chance_constraints
    }
    reader = first = BySample(model, replace(terms, risk_factors=aims))
    program, rows = first.program, _some_rows(first.program)
    affordable = min(_MOST_VALUES / (1 + rows.size), _MOST_WORK / program.simulation_work)
    count = 2 ** int(np.log2(np.clip(affordable / len(entries), _FEWEST_SAMPLES, _MOST_SAMPLES)))
    samples = _sets(model.inputs, count // _SETS, terms.settings.seed)

    scales = program.scales[np.append(0, rows + 1), None]
    base = first(entries[0].plan, samples, rows) / scales
    scales[0] *= np.nanstd(base[0]) + 1
    base = first(entries[0].plan, samples, rows) / scales
    # An equality is a row on either side. The base plan's own level is always allowed.
    sides = np.append(
        np.arange(1 + rows.size), 1 + np.flatnonzero(program.functions.equality[rows])
    )
    signs = np.where(np.arange(sides.size) <= rows.size, 1, -1)[:, None]
    limits = program.functions.limit[rows][sides[1:] - 1]
    means = np.nanmean(signs * base[sides], axis=1)[1:]
    allowed = np.array([max(means[limits == limit].max(), 0) for limit in limits])

    table = np.empty((len(entries), sides.size, count), np.float32)
    for k, entry in enumerate(entries):
        progress(f"Trying plan {k + 1} of {len(entries)} on {count:,} epidemics")
        reader = (
            first
            if entry.model is model
            else BySample(entry.model, replace(terms, risk_factors=aims))
        )
        own = rows if reader is first else _matching(program, rows, reader.program)
        results = signs * (reader(entry.plan, samples, own) / scales)[sides]
        results[0] -= np.nan_to_num(base[0])
        results[1:] -= allowed[:, None]
        table[k] = np.nan_to_num(results, nan=_UNDEFINED).clip(-_UNDEFINED, _UNDEFINED)

    # A limit that is the same in every epidemic, such as a budget, binds each plan by itself.
    varies = np.ptp(table[:, 1:], axis=2).max(axis=0) > 0
    is_chance = np.isin(np.array(program.functions.names, object)[limits], list(aims))
    shared = np.isin(limits, limits[varies | is_chance])
    kept = (table[:, 1:, 0][:, ~shared] <= _HOLDS).all(axis=1)
    is_early = np.array([entry.is_early for entry in entries])[kept]
    if not (kept.all() and shared.all()):
        table = table[np.ix_(kept, np.append(True, shared))]
    return samples, table, is_early, float(scales[0, 0])


def _is_a_sample(inputs: Inputs) -> bool:
    """Many draws stand for a posterior, whereas a few are the very scenarios that can happen."""
    return inputs.correlated and inputs.draw_count >= 4 * _DRAWS_IN_RANGE


def _sets(inputs: Inputs, size: int, seed: int) -> np.ndarray:
    """Side by side. They share no draw of a posterior, or a rule could learn the draws by heart."""
    rng, sources = np.random.default_rng([seed, 3]), [inputs] * _SETS
    if _is_a_sample(inputs):
        marginals = dict(zip(inputs.names, inputs.distributions, strict=False))
        names, weights = inputs.names[len(marginals) :], inputs.draw_weights
        # Dealt out by weight, so that the sets weigh about the same.
        order = np.lexsort((rng.random(weights.size), -weights))
        sources = [
            Inputs(marginals, dict(zip(names, inputs.joint[:, own], strict=True)), weights[own])
            for own in (order[k::_SETS] for k in range(_SETS))
        ]
    return np.hstack([x.quasi_random(size, int(rng.integers(2**31))) for x in sources])


def _some_rows(program: TranscribedNlp) -> np.ndarray:
    """Of a limit on the epidemic, a few evenly spaced; of any other, all."""
    functions, chosen = program.functions, [np.zeros(0, int)]
    for limit in np.unique(functions.limit):
        own = np.flatnonzero(functions.limit == limit)
        if limit < len(program.model.constraints):
            own = own[np.unique(np.linspace(own.size - 1, 0, _MOST_TIMES).astype(int))]
        chosen.append(own)
    return np.concatenate(chosen)


def _matching(program: TranscribedNlp, rows: np.ndarray, other: TranscribedNlp) -> np.ndarray:
    """For each row, the other program's of the same limit that is nearest in time."""
    ours, theirs = program.functions, other.functions
    distance = np.abs(ours.times[rows, None] - theirs.times)
    distance[ours.limit[rows, None] != theirs.limit] = np.inf
    return distance.argmin(axis=1) if rows.size else rows


def _cells(values: np.ndarray, count: int) -> np.ndarray:
    """The range that each value lies in. Equal values share one."""
    edges = np.quantile(values, np.arange(1, count) / count, method="lower")
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]


def _costs(
    table: np.ndarray, cells: np.ndarray | None, sets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of C + m . G in each set, under the rule chosen on all sets, and on the others.

    With no `cells`, each sample is known exactly.
    """
    if cells is None:
        least = (_multipliers(table, sets.size).astype(table.dtype) @ table).min(axis=0)
        means = np.bincount(sets, least) * _SETS / sets.size
        return means, means
    from scipy import sparse

    size = cells.max() + 1
    member = sparse.csr_array(
        (np.ones(sets.size), (sets * size + cells, np.arange(sets.size))), (_SETS * size, sets.size)
    )
    sums = np.array([(member @ plan.T).T for plan in table]).reshape(*table.shape[:2], _SETS, size)
    priced = np.einsum("r,prsc->psc", _multipliers(sums.sum(axis=2), sets.size), sums)
    whole = priced.sum(axis=1, keepdims=True)
    choices = whole.argmin(axis=0, keepdims=True), (whole - priced).argmin(axis=0, keepdims=True)
    fitted, held_out = (np.take_along_axis(priced, x, 0)[0].sum(axis=1) for x in choices)
    return fitted * _SETS / sets.size, held_out * _SETS / sets.size


def _multipliers(sums: np.ndarray, count: int) -> np.ndarray:
    """1 for the cost, then m. `sums` is shaped (plans, 1 + rows, cells), and plan 0 is feasible."""
    weights = best = np.append(1.0, np.zeros(sums.shape[1] - 1))
    if sums.shape[1] == 1:
        return weights
    from scipy.optimize import linprog

    feasible = sums[0].sum(axis=1, dtype=float) / count
    rules, bound = [np.append(feasible[0], np.minimum(feasible[1:], 0))], -np.inf
    for _ in range(_MOST_COLUMNS):
        chosen = (weights.astype(sums.dtype) @ sums).argmin(axis=0)
        rules.append(sums[chosen, :, np.arange(chosen.size)].sum(axis=0, dtype=float) / count)
        if weights @ rules[-1] > bound:
            bound, best = weights @ rules[-1], weights
        columns = np.transpose(rules)
        mixture = linprog(columns[0], columns[1:], 0 * weights[1:], [np.ones(len(rules))], [1])
        if not mixture.success or mixture.fun - bound <= _GAP:
            break
        weights = np.append(1, -mixture.ineqlin.marginals)
    return best
