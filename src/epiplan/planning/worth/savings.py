"""This is the expected value of partial perfect information, under limits that hold on average.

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

Knowing the scenario saves the objective less what the scenarios' own bests come to.

Nobody can know beforehand the noise of reports or of random events. Where there is such noise,
knowing all the inputs is therefore valued on a few points, each with many epidemics.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from epiplan.analysis.scenarios import followed
from epiplan.errors import InputError
from epiplan.model import Model
from epiplan.model.model import NOISE_INPUT
from epiplan.outcomes.findings import Findings, Table
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.plans import Saving
from epiplan.planning.regret import own_best
from epiplan.planning.searcher import Request, Strategy, objective_of
from epiplan.planning.worth.epidemics import EpidemicReader
from epiplan.planning.worth.library import Choice, library
from epiplan.problem import Problem
from epiplan.simulation.accuracy import Accuracy
from epiplan.uncertainty import Inputs

ALL = "all"
SCENARIO = "scenario"
_SAMPLED = 0.02  # A rule's cost moves by about this share from one seed to another.
_SETS = 8  # With so many sets, Student's 95% range is only a fifth wider than the normal one.
# There are as many samples between these bounds as memory and time allow.
_FEWEST_SAMPLES = 2**12
_MOST_SAMPLES = 2**17
_MOST_VALUES = 6e7  # So many values are held at once, which take 240 MB.
_MOST_WORK = 6e10  # So many arithmetic operations take about ten seconds.
# An input is cut into at most so many ranges, each with so many samples. A risk of 5% is then a
# dozen breaches.
_MOST_RANGES = 128
_FEWEST_IN_RANGE = 256
_DRAWS_IN_RANGE = 25  # With fewer, knowing any one column would nearly pick out the row.
_FEWEST_DRAWS = 2 * _DRAWS_IN_RANGE
# Column generation stops after so many columns, or at this gap in the scaled cost.
_MOST_COLUMNS = 150
_GAP = 1e-5
# Doubling the plans in a few dimensions gains about a third of what is left to gain.
_LEFT_BY_PLANS = 2
_UNDEFINED = 1e6  # An epidemic that breaks down counts as this scaled value, so no rule picks it.
_HOLDS = 1e-3  # A scaled row holds within this, which is verification's default tolerance.


@dataclass(frozen=True, eq=False)
class _Payoffs:
    """This holds what each choice of the library does in each epidemic."""

    values: np.ndarray  # These are the scaled C and G, shaped (choices, 1 + rows, samples).
    is_early: np.ndarray  # This has an entry for each choice.
    unit: float  # C was divided by this.


def check_worth(problem: Problem, model: Model, request: Request) -> None:
    """Raise `InputError` if the value of information is not defined for the problem."""
    inputs = model.inputs
    if problem.scenarios and not _weighs_inputs(problem, model):
        return
    if set(inputs.names) <= {NOISE_INPUT}:
        raise InputError(
            f"{problem.place('parameters')}: nothing is uncertain, so there is nothing to learn. "
            'Give a parameter a distribution, as in R0 = "Uniform(2, 3)".'
        )
    if inputs.draws_are_a_sample and inputs.draw_count < _FEWEST_DRAWS:
        raise InputError(
            f"{problem.place('draws')}: `worth` needs at least {_FEWEST_DRAWS} draws, and there "
            f"are {inputs.draw_count}. If they are all that can happen, add exhaustive = true."
        )
    middle = np.tile([(c.low + c.high) / 2 for c in model.controls], (model.grid.size - 1, 1))
    reader = EpidemicReader(model, request)
    samples = dict(zip(inputs.names, inputs.quasi_random(8, 0), strict=True))
    reader(middle, samples, list(reader.rows))


def _weighs_inputs(problem: Problem, model: Model) -> bool:
    """Return whether a problem with scenarios also gets a row for each input.

    Its cost must be an average, and its library must not be made for `base` alone.
    """
    is_mean = problem.objective and problem.objective.over == "mean"
    is_plain = not (problem.policy or model.chance or any(x.low < x.high for x in model.controls))
    return bool(is_mean and is_plain and set(model.inputs.names) - {NOISE_INPUT})


def savings(problem: Problem, base: Strategy, objective: float, request: Request) -> Findings:
    """Return what knowing each input, or the scenario, saves over the best strategy without that.

    `base` is that strategy, and `objective` is what it was verified to reach.
    """
    found, warnings = {}, []
    if problem.scenarios:
        informed = base.problem.combined([own_best(x, request) for x in base.problem.planned_for])
        gain = objective_of(base.model, objective - informed)
        accuracy = Accuracy(base.model, request.settings)
        error = abs(objective) * (_SAMPLED if accuracy.samples_moments else accuracy.tolerance)
        found[SCENARIO] = Saving(*(max(gain + k * error, 0.0) for k in (0, -1, 1)))
    if not problem.scenarios or _weighs_inputs(problem, base.model):
        found |= _input_savings(problem, base, request)
    elif set(base.model.inputs.names) - {NOISE_INPUT}:
        warnings.append(
            "Only knowing the scenario is weighed here. For the worth of each uncertain input, run "
            "`worth` with --set scenarios=none."
        )
    if request.stop.reached:
        warnings.append(
            f"Not every plan was tried, since {request.stop.reason}, so the savings may be too low."
        )
    columns = {k: [getattr(x, k) for x in found.values()] for k in ("saving", "low", "high")}
    tables: dict[str, Table] = {"worth": {"input": list(found)} | columns}
    return Findings(outcome=Outcome(worth=found), tables=tables, warnings=warnings)


def _input_savings(problem: Problem, base: Strategy, request: Request) -> dict[str, Saving]:
    libraries: list[tuple[float, list[Choice]]] = []
    for scenario in problem.planned_for:
        strategy = base
        if libraries:
            strategy = Strategy(scenario.problem, *followed(scenario, base.model, base.plan))
        libraries.append((scenario.weight, library(scenario.problem, strategy, request)))
    choices, inputs = libraries[0][1], base.model.inputs
    reader = EpidemicReader(base.model, request)
    affordable = min(
        _MOST_VALUES / (1 + len(reader.rows)), _MOST_WORK / (reader.scenario.work(1) or 1)
    )
    count = 2 ** int(np.log2(np.clip(affordable / len(choices), _FEWEST_SAMPLES, _MOST_SAMPLES)))
    samples = _sets(inputs, count // _SETS, request.settings.seed)
    payoffs = _payoffs(libraries, samples, request)
    ranges = min(_MOST_RANGES, count // _FEWEST_IN_RANGE)
    tolerance, found = Accuracy(base.model, request.settings).tolerance, {}
    for name, values in samples.items():
        own = ranges
        if name in inputs.draw_names and inputs.draws_are_a_sample:
            own = min(ranges, inputs.draw_count // _DRAWS_IN_RANGE)
        if name != NOISE_INPUT:
            request.progress(f"Weighing {name}")
            # An input that has the name of another row must not be lost.
            is_taken = name == ALL or (name == SCENARIO and problem.scenarios)
            key = f"{name} (input)" if is_taken else name
            found[key] = _saving(payoffs, tolerance, _cells(values, own), _cells(values, own // 2))
    found = dict(sorted(found.items(), key=lambda item: -item[1].saving))

    if base.model.follows_equations:
        found[ALL] = _saving(payoffs, tolerance, None, None)
    else:
        each = list(found.values())
        if len(each) > 1:
            cells = np.arange(count) % ranges
            points = dict(zip(inputs.names, inputs.quasi_random(ranges, 0)[:, cells], strict=True))
            points |= {name: x for name, x in samples.items() if name == NOISE_INPUT}
            each.append(_saving(_payoffs(libraries, points, request), tolerance, cells, None))
        found[ALL] = Saving(*(max(getattr(x, k) for x in each) for k in ("saving", "low", "high")))
    return found


def _saving(
    payoffs: _Payoffs, tolerance: float, cells: np.ndarray | None, wider: np.ndarray | None
) -> Saving:
    """Return the saving from knowing each sample's cell. `wider` are cells of twice the width."""
    table = payoffs.values
    sets = np.arange(table.shape[2]) * _SETS // table.shape[2]
    ignorant = _costs(table, np.zeros(sets.size, int), sets)[0]
    fitted, held_out = _costs(table, cells, sets)
    early = _costs(table[payoffs.is_early], cells, sets)[0]
    left = _LEFT_BY_PLANS * max((early - fitted).mean(), 0)
    if wider is not None:
        left += max((_costs(table, wider, sets)[0] - fitted).mean(), 0)
    gains = ignorant - held_out
    noise = special.stdtrit(_SETS - 1, 0.975) * gains.std(ddof=1) / np.sqrt(_SETS)
    noise += tolerance * abs(gains.mean())
    ends = gains.mean(), gains.mean() - noise, (ignorant - fitted).mean() + noise + left
    return Saving(*(max(float(x * payoffs.unit), 0.0) for x in ends))


def _simulated(
    choices: list[Choice], samples: dict[str, np.ndarray], request: Request
) -> tuple[np.ndarray, list[str]]:
    """Return C less the first choice's, and G, as in `_Payoffs`; and the limit of each row of G."""
    readers = {id(choices[0].model): EpidemicReader(choices[0].model, request)}
    (first,), count = readers.values(), len(next(iter(samples.values())))
    # Of a limit that has fewer times than rows, each time is kept once.
    rows = list({place: row for row, place in first.rows.items()}.values())
    table = np.empty((len(choices), 1 + len(rows), count), np.float32)
    for k, choice in enumerate(choices):
        request.progress(f"Trying plan {k + 1} of {len(choices)} on {count:,} epidemics")
        reader = readers.get(id(choice.model)) or EpidemicReader(choice.model, request)
        if k + 1 < len(choices) and choices[k + 1].model is choice.model:
            readers[id(choice.model)] = reader
        values = reader(choice.plan, samples, rows)
        if not k:
            base = np.nan_to_num(values[0])
        values[0] -= base
        table[k] = np.where(np.isnan(values), np.inf, values)
    return table, [row[0] for row in rows]


def _payoffs(
    libraries: list[tuple[float, list[Choice]]], samples: dict[str, np.ndarray], request: Request
) -> _Payoffs:
    """Simulate every choice on the same samples. The first is the base, which sets the scales.

    Each scenario has a weight and a library of the same choices. It shares the samples of each
    input that it leaves as it is.
    """
    (weight, choices), *elsewhere = libraries
    table, rows = _simulated(choices, samples, request)
    table[:, 0] *= weight
    known = choices[0].model.inputs.marginals
    for k, (weight, same_choices) in enumerate(elsewhere):
        inputs = same_choices[0].model.inputs
        values = dict(zip(inputs.names, inputs.quasi_random(table.shape[2], k + 1), strict=True))
        same = [y for y, x in inputs.marginals.items() if y in known and x.text == known[y].text]
        if np.array_equal(inputs.joint, choices[0].model.inputs.joint):
            same += inputs.draw_names
        part, names = _simulated(same_choices, values | {x: samples[x] for x in same}, request)
        table[:, 0] += weight * part[:, 0]
        table, rows = np.hstack([table, part[:, 1:]]), rows + [f"{k} {name}" for name in names]

    limits = np.unique(rows, return_inverse=True)[1]
    sizes = np.array([np.abs(row[np.isfinite(row)]).mean() for row in table.transpose(1, 0, 2)])
    shared = []
    for limit in range(limits.max(initial=-1) + 1):
        own = 1 + np.flatnonzero(limits == limit)
        sizes[own] = sizes[own].max()
        # The base's own level is always allowed.
        finite = np.where(np.isfinite(table[0, own]), table[0, own], 0)
        table[:, own] -= max(finite.mean(axis=1).max(), 0)
        if (table[:, own] != table[:, own, :1]).any():
            shared += own.tolist()
    sizes[~(sizes > 0)] = 1
    table /= sizes[:, None]
    table.clip(-_UNDEFINED, _UNDEFINED, out=table)

    # A limit that is the same in every epidemic, such as a budget, binds each plan by itself.
    others = [row for row in range(1, 1 + len(rows)) if row not in shared]
    kept = (table[:, others, 0] <= _HOLDS).all(axis=1)
    if others:
        table = table[np.ix_(kept, np.array([0, *shared]))]
    return _Payoffs(table, np.array([x.is_early for x in choices])[kept], float(sizes[0]))


def _sets(inputs: Inputs, size: int, seed: int) -> dict[str, np.ndarray]:
    """Return each input's values in all the sets, side by side.

    The sets share no draw of a posterior, or a rule could learn the draws by heart.
    """
    generator, sources = np.random.default_rng([seed, 3]), [inputs] * _SETS
    if inputs.draws_are_a_sample:
        names, weights = inputs.draw_names, inputs.draw_weights
        # The draws are dealt out by weight, so that the sets weigh about the same.
        order = np.lexsort((generator.random(weights.size), -weights))
        sources = [
            Inputs(inputs.marginals, dict(zip(names, inputs.joint[:, x], strict=True)), weights[x])
            for x in (order[k::_SETS] for k in range(_SETS))
        ]
    samples = np.hstack([x.quasi_random(size, int(generator.integers(2**31))) for x in sources])
    return dict(zip(inputs.names, samples, strict=True))


def _cells(values: np.ndarray, count: int) -> np.ndarray:
    """Return the number of the range that each value lies in. Equal values share one."""
    edges = np.quantile(values, np.arange(1, count) / count, method="lower")
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]


def _costs(
    table: np.ndarray, cells: np.ndarray | None, sets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each set's mean of C + m . G, under the rule chosen on all sets, and on the others.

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
    """Return 1 and then m, from sums shaped (plans, 1 + rows, cells). Plan 0 must be feasible."""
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
