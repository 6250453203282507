"""This module rewrites a waiting time as hidden stages of the compartment in which people wait.

The compartment's name stands for the sum of its stages. People enter at the first, other flows take
from all in proportion, and a move to another group keeps the stage. Where different waits leave one
compartment, the first to end decides, and each stage is a combination of their chains' stages.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from epiplan import expressions as ex
from epiplan.errors import InputError
from epiplan.expressions import Expression, to_text
from epiplan.model import phase_type, values
from epiplan.model.lowering import pointing
from epiplan.model.model import Control, Transfer
from epiplan.model.phase_type import CLOSE_ENOUGH, MAX_STAGES, StageChain
from epiplan.model.quantities import Quantities
from epiplan.model.values import Misuse, Trait, Value, column
from epiplan.problem import Element, FlowSpec, elements_of, is_distribution
from epiplan.uncertainty import Distribution, make_distribution

_FIXED_DELAY_STAGES = 25  # The wait's standard deviation is then a fifth of its mean.
# A wait is checked at so many values of the inputs and controls, which leave out this share of each
# tail. More values would catch rarer faults, and slow every build.
_TRIALS = 512
_TAIL = 0.001
_ROUNDING = 1e-9  # A smaller share, or relative spread of a shape, is put down to rounding.
# These give a Gamma's mean and shape from each pair of arguments, in alphabetical order.
_GAMMA_FORMS: dict[tuple[str, ...], Callable[[ca.SX, ca.SX], tuple[ca.SX, ca.SX]]] = {
    ("mean", "std"): lambda mean, std: (mean, (mean / std) ** 2),
    ("mean", "shape"): lambda mean, shape: (mean, shape),
    ("scale", "shape"): lambda scale, shape: (shape * scale, shape),
    ("rate", "shape"): lambda rate, shape: (shape / rate, shape),
}

# A route is a transfer between two single states, with the amount that it moves.
Route = tuple[Transfer, ca.SX]


def moved(amounts: Mapping[Element, ca.SX], routes: Sequence[Route]) -> dict[Element, ca.SX]:
    """Return the states' amounts or rates, with what each route takes and brings."""
    found = dict(amounts)
    for transfer, amount in routes:
        if transfer.source:
            found[transfer.source] = found[transfer.source] - amount
        if transfer.target:
            found[transfer.target] = found[transfer.target] + amount
    return found


@dataclass(frozen=True, eq=False)
class _Wait:
    """A _Wait is one waiting time in one group, which several flows may share."""

    mean: ca.SX
    chain: StageChain
    flow: str  # This is the first flow that ends it.


class Stages:
    """A Stages makes the compartments' states, and lets each name stand for its stages' sum.

    A *cell* is a compartment in one group. One in which nobody waits is its own only stage.
    """

    def __init__(self, quantities: Quantities, controls: Sequence[Control]) -> None:
        problem = self.problem = quantities.problem
        self.quantities, self.controls = quantities, controls
        self.lowering, self.symbols = quantities.lowering, quantities.symbols
        self.people: dict[Element, ca.SX] = {}  # This has the symbol of each stage.
        self._stages: dict[Element, list[Element]] = {}  # This names the stages of each cell.
        self._waits: dict[Element, dict[str, _Wait]] = {}  # These go by cell, then by their text.
        self._shares: dict[str, Value] = {}  # Each flow that ends a wait takes this share.
        traits = Trait.SAMPLE | Trait.VARYING | (Trait.GROUPED if problem.axes else Trait.NONE)
        for name in problem.compartments:
            cells = {x: self.symbols.sampled(x) for x in elements_of(name, problem.axes)}
            self.people |= cells
            self._stages |= {cell: [cell] for cell in cells}
            self.lowering.names[name] = Value(column(cells.values()), problem.axes, traits)
        for name, flow in problem.flows.items():
            if flow.wait:
                self._add_waits(name, flow, flow.wait)
        for name in problem.compartments:
            own = elements_of(name, problem.axes)
            count = max(math.prod(self._shape(cell)) for cell in own)
            count = max(count, len(problem.stages.get(name, ())))
            if count > MAX_STAGES:
                raise InputError(
                    f"{problem.place('compartments', name)}: its waits together need {count:,} "
                    f"hidden stages, and the limit is {MAX_STAGES}. Give one a rate in place of a "
                    "wait, or split people into two compartments as they enter."
                )
            if count > 1:
                for cell in own:
                    self._stages[cell] = [Element(name, cell.groups, k + 1) for k in range(count)]
                    self.people |= {x: self.symbols.sampled(x) for x in self._stages[cell]}
                sums = column(ca.sum1(self.stages_of(cell)) for cell in own)
                self.lowering.names[name] = Value(sums, problem.axes, traits)

    def starts(self, name: str, initial: Value) -> dict[Element, ca.SX]:
        """Return the initial values of a compartment's states, by stage and then by group."""
        cells, shares = elements_of(name, self.problem.axes), self._opening_shares(name)
        found: dict[Element, ca.SX] = {}
        for k, stages in enumerate(zip(*(self._stages[cell] for cell in cells), strict=True)):
            starts = initial.sx * shares[k] if k < len(shares) else ca.SX.zeros(len(cells))
            found.update(zip(stages, starts.elements(), strict=True))
        return found

    def _opening_shares(self, name: str) -> list[ca.SX]:
        """Return each stage's share at the start. By default all have just begun to wait."""
        place, given = self.problem.place("stages", name), self.problem.stages.get(name)
        if given is None:
            return [ca.SX(1)]
        shares = [
            self.quantities.spread(f"{name}.stage{k}", share, place).sx
            for k, share in enumerate(given, 1)
        ]
        total = sum(shares)
        if self._trials(column(shares)).min() < 0 or self._trials(total).min() <= 0:
            raise InputError(f"{place}: the shares must be 0 or more, and not all 0")
        shapes = [self._shape(cell) for cell in self.problem.cells(Element(name))]
        if max(map(len, shapes)) > 1 and max(map(math.prod, shapes)) != len(given):
            raise InputError(
                f"{place}: these shares are for other waits than the flows now have. Remove them, "
                "and everyone begins to wait at the start."
            )
        return [share / total for share in shares]

    def stages_of(self, cell: Element) -> ca.SX:
        """Return the symbols of a cell's stages, as a column."""
        return column(self.people[stage] for stage in self._stages[cell])

    def routes(self, name: str, flow: FlowSpec, amounts: Value) -> list[Route]:
        """Return a flow as routes between single states. For a wait, `amounts` are shares."""
        named, found = amounts.named(name), list[Route]()
        if flow.wait:
            self._shares[name] = amounts
        sources, targets = (
            self.problem.cells(end) if end else [None] * len(named)
            for end in (flow.source, flow.target)
        )
        for (label, amount), source, target in zip(named.items(), sources, targets, strict=True):
            entered = self._stages[target] if target else [None]
            if source is None:
                found.append((Transfer(label, None, entered[0]), amount))
                continue
            stages, onward = self._stages[source], list[Route]()
            if flow.wait:
                ending, onward = self._waiting(source, _key(flow.wait), label)
                parts = [amount * rate for rate in ending]
            else:
                parts = self._pro_rata(source, amount)
            keeps_stage = target and target.variable == source.variable and not flow.wait
            for k, (stage, part) in enumerate(zip(stages, parts, strict=True)):
                if len(stages) == 1 or not part.is_zero():
                    own = Element(name, label.groups, stage.stage)
                    found.append((Transfer(own, stage, entered[k if keeps_stage else 0]), part))
            found += onward
        return found

    def check_shares(self) -> None:
        """Refuse the flows that end one wait if their shares do not add up to 1."""
        totals: dict[tuple[Element, str], ca.SX] = {}
        for name, value in self._shares.items():
            flow = self.problem.flows[name]
            assert flow.source and flow.wait
            if self._trials(value.sx).min() < -_ROUNDING:
                raise flow.amount.error("this share can be negative; keep it from 0 to 1")
            for cell, share in zip(self.problem.cells(flow.source), value.elements(), strict=True):
                totals[cell, _key(flow.wait)] = totals.get((cell, _key(flow.wait)), 0) + share
        if not totals:
            return
        sums = self._trials(column(totals.values()))
        for (cell, key), found in zip(totals, sums, strict=True):
            worst = found[np.abs(found - 1).argmax()]
            if abs(worst - 1) > 1e-6:  # Shares written to seven digits, such as thirds, pass.
                raise InputError(
                    f"{self.problem.place('flows', self._waits[cell][key].flow)}: the shares that "
                    f"leave {cell} after {key} add up to {worst:.6g}, not 1. Write the same "
                    f'wait in each, as in "A -> B: p after ..." and "A -> C: 1 - p after ...". If '
                    "the waits differ, split people into two compartments as they enter."
                )

    def _shape(self, cell: Element) -> list[int]:
        """Return the number of stages in each of a cell's waits."""
        return [len(wait.chain.rates) for wait in self._waits.get(cell, {}).values()]

    def _waiting(self, cell: Element, key: str, flow: Element) -> tuple[list[ca.SX], list[Route]]:
        """Return the rate at which a wait ends in each stage, and the routes on to later stages.

        Only the first of the flows that share the wait gets those routes.
        """
        wait, shape, stages = self._waits[cell][key], self._shape(cell), self._stages[cell]
        # A cell's stages run through the combinations of its waits' stages, the last one fastest.
        stride = math.prod(shape[list(self._waits[cell]).index(key) + 1 :])
        ending, routes = [], []
        for k, stage in enumerate(stages):
            # Stages that this group's own chain does not have are like its last.
            j = min(k, math.prod(shape) - 1) // stride % len(wait.chain.rates)
            rate, chance, people = wait.chain.rates[j], wait.chain.onward[j], self.people[stage]
            ending.append((1 - chance) * rate / wait.mean * people)
            if wait.flow == flow.variable:
                onward = chance * rate / wait.mean * people
                if not onward.is_zero():
                    name = Element(f"{flow.variable}.onward", flow.groups, k + 1)
                    routes.append((Transfer(name, stage, stages[k + stride]), onward))
        return ending, routes

    def _pro_rata(self, cell: Element, amount: ca.SX) -> list[ca.SX]:
        """Return the part of an amount that each stage gives, in proportion to its people."""
        if len(self._stages[cell]) == 1:
            return [amount]
        stages = self.stages_of(cell)
        each, whole = ca.densify(ca.jacobian(amount, stages[0])), ca.sum1(stages)
        from_nobody = ca.substitute(amount, stages, ca.SX.zeros(stages.numel()))
        if from_nobody.is_zero() and not ca.depends_on(each, stages):
            return list((each * stages).nonzeros())
        # With nobody there, the rate for each person is its limit, which R0 depends on.
        empty = ca.eq(whole, 0)
        parts = (empty * each + (1 - empty) * amount / (whole + empty)) * stages
        return [parts[0] + empty * from_nobody, *parts.nonzeros()[1:]]

    def _add_waits(self, name: str, flow: FlowSpec, text: Expression) -> None:
        """Give each cell that a flow leaves its wait, unless an earlier flow has the same one."""
        assert flow.source
        cells, root, remark = self.problem.cells(flow.source), text.root, None
        with pointing(text):
            if isinstance(root, ex.Call) and is_distribution(root):
                means, fits = self._distributed(text, root, flow)
                chains, errors = zip(*fits, strict=True)
                if max(errors) > CLOSE_ENOUGH or root.function != "Gamma":
                    bound = max(errors) + 5e-4  # This rounds it up, at the digits shown.
                    remark = (
                        f"the wait is taken as {max(len(x.rates) for x in chains)} hidden stages "
                        f"with the same mean. Their survival curve is within {bound:.3f} of the "
                        f"{root.function}'s."
                    )
            else:
                means = self.lowering.spread(text, flow.axes).sx
                chain = phase_type.gamma_chain(_FIXED_DELAY_STAGES, _FIXED_DELAY_STAGES)
                chains = (chain,) * len(cells)
                remark = (
                    f"the fixed delay is taken as {_FIXED_DELAY_STAGES} stages, so single waits "
                    f"have a std of {_FIXED_DELAY_STAGES**-0.5:.0%} of it. For another spread, "
                    "write Gamma(mean=..., std=...)."
                )
            self._positive(means, "its mean")
        for cell, mean, chain in zip(cells, means.elements(), chains, strict=True):
            wait = self._waits.setdefault(cell, {}).setdefault(_key(text), _Wait(mean, chain, name))
        if remark and wait.flow == name:
            self.lowering.warnings.append(f"flows.{name}: {remark}")

    def _distributed(
        self, text: Expression, call: ex.Call, flow: FlowSpec
    ) -> tuple[ca.SX, list[tuple[StageChain, float]]]:
        """Return the groups' mean waits as a column, and each group's chain with its error."""
        given = {
            key: values.spread(self.lowering.lower(text, node), flow.axes).sx
            for key, node in call.keywords
            if key in ("mean", "std", "shape", "scale", "rate")
        }
        keys = tuple(sorted(given)) if len(given) == len(call.children) else ()
        if call.function == "Gamma" and keys in _GAMMA_FORMS:
            for key, argument in given.items():
                self._positive(argument, key)
            means, shapes = _GAMMA_FORMS[keys](*(given[key] for key in keys))
            trials = self._trials(shapes)
            return means, [_gamma_chain(*x) for x in zip(shapes.elements(), trials, strict=True)]
        if keys == ("mean", "std"):
            ratios = self._positive(given["std"] / given["mean"], "each of mean and std")
            return given["mean"], [_nearest(call.function, ratio) for ratio in ratios]
        law, count = self.quantities.distribution(text, call), values.positions(flow.axes).size
        return ca.SX([float(law.mean)] * count), [_fitted(law)] * count

    def _positive(self, expressions: ca.SX, what: str) -> np.ndarray:
        """Return the trials of some expressions, which must all be above 0."""
        trials = self._trials(expressions)
        if not (trials > 0).all() or not np.isfinite(trials).all():
            raise Misuse(
                f"{what} must be above 0, but can come to {trials.min():.3g}. If it is uncertain, "
                "bound it with low=."
            )
        return trials

    def _trials(self, expressions: ca.SX) -> np.ndarray:
        """Return values shaped (expressions, trials), over the ranges of all that they read."""
        symbols, draws, time = self.symbols, self.problem.draws, self.problem.time
        if (fixed := symbols.with_numbers(ca.densify(expressions))).is_constant():
            return np.asarray(ca.evalf(fixed).full())  # One trial is then enough.
        generator, levels = np.random.default_rng(0), np.linspace(_TAIL, 1 - _TAIL, _TRIALS)
        ranges = [(symbols.time, np.linspace(time.start, time.last, _TRIALS))]
        ranges += [(x.symbol, np.linspace(x.low, x.high, _TRIALS)) for x in self.controls]
        ranges += [(x.symbol, np.quantile(x.values, levels)) for x in symbols.forcings]
        ranges += [(symbols.inputs[k], law.ppf(levels)) for k, law in symbols.marginals.items()]
        rows = [generator.permutation(numbers) for _, numbers in ranges]
        drawn = [name for name in symbols.inputs if name not in symbols.marginals]
        rows += [np.resize(draws[name], _TRIALS) for name in drawn]
        varying = column([*(x for x, _ in ranges), *(symbols.inputs[name] for name in drawn)])
        # A share may read the epidemic too, which is tried at some values from 0 to 1.
        known = {x.element_hash() for x in (*varying.nonzeros(), *symbols.constants.nonzeros())}
        others = [x for x in ca.symvar(expressions) if x.element_hash() not in known]
        rows += list(generator.uniform(size=(len(others), _TRIALS)))
        arguments = [column([varying, *others]), symbols.constants]
        function = ca.Function("trial", arguments, [ca.densify(expressions)])
        each = function.map("each", "serial", _TRIALS, [1], [])
        return np.asarray(each(np.array(rows), symbols.constant_values).full())


def _key(wait: Expression) -> str:
    """Return a wait's text in a standard form, by which flows are seen to share it."""
    return to_text(wait.root)


def _gamma_chain(shape: ca.SX, trials: np.ndarray) -> tuple[StageChain, float]:
    """Return the chain for a Gamma whose shape takes the values `trials`, and its likely error."""
    low, high = trials.min(), trials.max()
    if high - low < _ROUNDING * high:
        fixed = float(f"{high:.10g}")
        if 1 <= fixed <= MAX_STAGES:
            return phase_type.gamma_chain(fixed, phase_type.gamma_stages(fixed, fixed)), 0.0
        return _fitted(_gamma_law(fixed))
    stages = phase_type.gamma_stages(low, high)
    outside = [x for x in np.quantile(trials, [0.025, 0.975]) if not 1 <= x <= stages]
    errors = [phase_type.gamma_chain(x, stages).error(_gamma_law(x)) for x in outside]
    return phase_type.gamma_chain(shape, stages), max(errors, default=0.0)


def _gamma_law(shape: float) -> Distribution:
    return make_distribution("Gamma", [], {"shape": float(shape), "scale": 1.0})


def _nearest(family: str, ratios: np.ndarray) -> tuple[StageChain, float]:
    """Return the chain for the typical ratio of std to mean, and its error over likely ones."""
    with values.unplaced():
        typical, *others = (
            make_distribution(family, [], {"mean": 1.0, "std": float(f"{ratio:.10g}")})
            for ratio in np.quantile(ratios, [0.5, 0.025, 0.975])
        )
    chain, error = _fitted(typical)
    return chain, max(error, *map(chain.error, others))


def _fitted(law: Distribution) -> tuple[StageChain, float]:
    """Return the chain that is nearest to a distribution, and its error."""
    if (chance := float(law.cdf(-1e-300))) > CLOSE_ENOUGH or not 0 < law.std < math.inf:
        cause = f"is negative with probability {chance:.2g}" if chance else "has no finite spread"
        raise Misuse(f"this wait {cause}. Add low=0, or use a Gamma or a LogNormal.")
    chain = phase_type.nearest_chain(law)
    return chain, chain.error(law)
