"""This module rewrites a waiting time as hidden stages of the compartment in which people wait.

The compartment's name stands for the sum of its stages. People enter at the first, other flows take
from all in proportion, and a move to another group keeps the stage. Where different waits leave one
compartment, the first to end decides, and each stage is a combination of their chains' stages.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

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
from epiplan.model.symbols import column
from epiplan.model.values import Misuse, Value
from epiplan.problem import Element, FlowSpec, Problem, elements_of, is_distribution
from epiplan.problem.groups import shape_of
from epiplan.uncertainty import Distribution, make_distribution

_FIXED_DELAY_STAGES = 25  # its standard deviation is then a fifth of it
# Values of the inputs and controls at which a wait is tried, and the share of each tail left out.
_TRIALS = 512
_TAIL = 0.001
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class _Clock:
    """A clock is one wait in one group, which several flows may share."""

    mean: ca.SX
    chain: StageChain
    flow: str  # the first of them


Route = tuple[Transfer, ca.SX]


class Stages:
    """This makes the hidden stages, and lets a compartment's name stand for their sum."""

    def __init__(
        self, problem: Problem, quantities: Quantities, controls: Sequence[Control]
    ) -> None:
        self.problem, self.quantities, self.controls = problem, quantities, controls
        self.lowering, self.symbols = quantities.lowering, quantities.symbols
        self.warnings: list[str] = []
        self._shares: dict[str, Value] = {}  # by flow
        # Both by a compartment in one group.
        self._clocks: dict[Element, dict[str, _Clock]] = {}
        self._stages: dict[Element, list[tuple[Element, ca.SX]]] = {}
        for name, flow in problem.flows.items():
            if flow.wait:
                self._add_clocks(name, flow, flow.wait)
        for name in problem.compartments:
            cells, value = problem.cells(Element(name)), self.lowering.names[name]
            count = max(math.prod(self._shape(cell)) for cell in cells)
            count = max(count, len(problem.stages.get(name, ())))
            if count > MAX_STAGES:
                raise InputError(
                    f"{problem.place('compartments', name)}: its waits together need {count:,} "
                    f"hidden stages, and the limit is {MAX_STAGES}. Give one a rate in place of a "
                    "wait, or split people into two compartments as they enter."
                )
            for cell, symbol in zip(cells, value.elements(), strict=True):
                names = [Element(name, cell.groups, k + 1) for k in range(count)]
                staged = [(x, self.symbols.sampled(x)) for x in names] if count > 1 else []
                self._stages[cell] = staged or [(cell, symbol)]
            sums = column(ca.sum1(column(x for _, x in self._stages[cell])) for cell in cells)
            self.lowering.names[name] = replace(value, sx=sums)

    def states(self, name: str, initial: Value) -> Iterator[tuple[Element, ca.SX, ca.SX]]:
        """Yield a compartment's names, symbols and initial values, by stage and then by group."""
        cells, shares = self.problem.cells(Element(name)), self._opening_shares(name)
        for k in range(len(self._stages[cells[0]])):
            starts = initial.sx * (shares[k] / sum(shares) if k < len(shares) else 0)
            for cell, start in zip(cells, ca.densify(starts).nonzeros(), strict=True):
                yield *self._stages[cell][k], start

    def _opening_shares(self, name: str) -> list[ca.SX]:
        """Return each stage's share at the start. By default all have just begun to wait."""
        place, given = self.problem.place("stages", name), self.problem.stages.get(name)
        if given is None:
            return [ca.SX(1)]
        shares = [
            self.quantities.spread(f"{name}.stage{k}", share, place, self.problem.axes).sx
            for k, share in enumerate(given, 1)
        ]
        if self._trials(column(shares)).min() < 0 or self._trials(sum(shares)).min() <= 0:
            raise InputError(f"{place}: the shares must be 0 or more, and not all 0")
        shapes = [self._shape(cell) for cell in self.problem.cells(Element(name))]
        if max(map(len, shapes)) > 1 and max(map(math.prod, shapes)) != len(given):
            raise InputError(
                f"{place}: these shares are for other waits than the flows now have. Remove them, "
                "and everyone begins to wait at the start."
            )
        return shares

    def symbols_of(self, names: Iterable[Element | None]) -> dict[Element, ca.SX]:
        """Return the symbols of these states, by their names."""
        known = {name: symbol for stages in self._stages.values() for name, symbol in stages}
        return {name: known[name] for name in names if name}

    def stages_of(self, compartment: Element) -> ca.SX:
        """Return the symbols of a compartment's stages, as a column."""
        return column(symbol for _, symbol in self._stages[compartment])

    def routes(self, name: str, flow: FlowSpec, amounts: Value) -> Iterator[Route]:
        """Yield a flow as transfers between single states. For a wait, `amounts` are shares."""
        labels = elements_of(name, flow.axes)
        if flow.wait:
            self._shares[name] = amounts
        sources, targets = (
            self.problem.cells(end) if end else [None] * len(labels)
            for end in (flow.source, flow.target)
        )
        for label, source, target, amount in zip(
            labels, sources, targets, amounts.elements(), strict=True
        ):
            entered = [x for x, _ in self._stages[target]] if target else [None]
            if source is None:
                yield Transfer(label, None, entered[0]), amount
                continue
            stages = [x for x, _ in self._stages[source]]
            parts = (
                [amount * x for x in self._moves(source, flow, onward=False)]
                if flow.wait
                else self._pro_rata(source, amount)
            )
            keeps_stage = target and target.variable == source.variable and not flow.wait
            for k, (stage, part) in enumerate(zip(stages, parts, strict=True)):
                if len(stages) == 1 or not part.is_zero():
                    own = Element(name, label.groups, stage.stage)
                    yield Transfer(own, stage, entered[k if keeps_stage else 0]), part
            if flow.wait and self._clocks[source][_key(flow.wait)].flow == name:
                step = self._stride(source, flow)
                for k, part in enumerate(self._moves(source, flow, onward=True)):
                    if not part.is_zero():
                        own = Element(f"{name}.onward", label.groups, k + 1)
                        yield Transfer(own, stages[k], stages[k + step]), part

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
            if abs(worst := found[np.abs(found - 1).argmax()] - 1) > 1e-6:
                raise InputError(
                    f"{self.problem.place('flows', self._clocks[cell][key].flow)}: the shares that "
                    f"leave {cell} after {key} add up to {1 + worst:.6g}, not 1. Write the same "
                    f'wait in each, as in "A -> B: p after ..." and "A -> C: 1 - p after ...". If '
                    "the waits differ, split people into two compartments as they enter."
                )

    def _shape(self, cell: Element) -> list[int]:
        return [len(clock.chain.rates) for clock in self._clocks.get(cell, {}).values()]

    def _stride(self, cell: Element, flow: FlowSpec) -> int:
        """Return how far apart the states are that differ by one stage of this flow's wait."""
        assert flow.wait
        return math.prod(self._shape(cell)[list(self._clocks[cell]).index(_key(flow.wait)) + 1 :])

    def _moves(self, cell: Element, flow: FlowSpec, *, onward: bool) -> list[ca.SX]:
        """Return the rate at which people go `onward` from each stage, or else end the wait."""
        assert flow.wait
        clock, stride = self._clocks[cell][_key(flow.wait)], self._stride(cell, flow)
        found, last = [], math.prod(self._shape(cell)) - 1
        for k, (_, people) in enumerate(self._stages[cell]):
            # Stages that this group's own chain does not have are like its last.
            j = min(k, last) // stride % len(clock.chain.rates)
            chance = clock.chain.onward[j] if onward else 1 - clock.chain.onward[j]
            found.append(chance * clock.chain.rates[j] / clock.mean * people)
        return found

    def _pro_rata(self, cell: Element, amount: ca.SX) -> list[ca.SX]:
        stages = column(symbol for _, symbol in self._stages[cell])
        if stages.numel() == 1:
            return [amount]
        each, whole = ca.densify(ca.jacobian(amount, stages[0])), ca.sum1(stages)
        from_nobody = ca.substitute(amount, stages, ca.SX.zeros(stages.numel()))
        if from_nobody.is_zero() and not ca.depends_on(each, stages):
            return list((each * stages).nonzeros())
        # With nobody there, the rate for each person is its limit, which R0 depends on.
        empty = ca.eq(whole, 0)
        parts = (empty * each + (1 - empty) * amount / (whole + empty)) * stages
        return [parts[0] + empty * from_nobody, *parts.nonzeros()[1:]]

    def _add_clocks(self, name: str, flow: FlowSpec, wait: Expression) -> None:
        assert flow.source
        cells, root = self.problem.cells(flow.source), wait.root
        with pointing(wait):
            if isinstance(root, ex.Call) and is_distribution(root):
                found, remark = self._distributed(wait, root, flow)
            else:
                means = values.spread(self.lowering.lower(wait), flow.axes).elements()
                chain = phase_type.gamma_chain(_FIXED_DELAY_STAGES, _FIXED_DELAY_STAGES)
                found = [(mean, chain) for mean in means]
                remark = (
                    f"the fixed delay is taken as {_FIXED_DELAY_STAGES} stages, so single waits "
                    f"have a std of {_FIXED_DELAY_STAGES**-0.5:.0%} of it. For another spread, "
                    "write Gamma(mean=..., std=...)."
                )
            self._positive(column(mean for mean, _ in found), "its mean")
        for cell, (mean, chain) in zip(cells, found, strict=True):
            clock = self._clocks.setdefault(cell, {}).setdefault(
                _key(wait), _Clock(mean, chain, name)
            )
        if remark and clock.flow == name:
            self.warnings.append(f"flows.{name}: {remark}")

    def _distributed(
        self, wait: Expression, call: ex.Call, flow: FlowSpec
    ) -> tuple[list[tuple[ca.SX, StageChain]], str | None]:
        """Return each group's mean and chain, and a remark on how close they come."""
        given = {
            key: values.spread(self.lowering.lower(wait, node), flow.axes)
            for key, node in call.keywords
            if key in ("mean", "std", "shape", "scale", "rate")
        }
        is_all = len(given) == len(call.children)
        is_gamma = call.function == "Gamma" and is_all and _gamma(given) is not None
        if is_gamma:
            means, shapes = (ca.densify(x).nonzeros() for x in _gamma(given) or ())
            for key, value in given.items():
                self._positive(value.sx, key)
            fits = [self._gamma_chain(shape) for shape in shapes]
        elif is_all and given.keys() == {"mean", "std"}:
            means = given["mean"].elements()
            ratios = self._positive(given["std"].sx / given["mean"].sx, "each of mean and std")
            fits = [_nearest(call.function, ratio) for ratio in ratios]
        else:
            law = self.quantities.distribution(wait, call)
            count = math.prod(shape_of(flow.axes))
            means, fits = [ca.SX(law.mean)] * count, [_fitted(law)] * count
        chains, errors = zip(*fits, strict=True)
        remark = None
        if max(errors) > CLOSE_ENOUGH or call.function != "Gamma":
            remark = (
                f"the wait is taken as {max(len(x.rates) for x in chains)} hidden stages with the "
                f"same mean. Their survival curve is within {max(errors) + 5e-4:.3f} of the "
                f"{call.function}'s."
            )
        return list(zip(means, chains, strict=True)), remark

    def _gamma_chain(self, shape: ca.SX) -> tuple[StageChain, float]:
        (shapes,) = self._trials(shape)
        low, high = shapes.min(), shapes.max()
        if high - low < _ROUNDING * high:
            fixed = float(f"{high:.10g}")
            if 1 <= fixed <= MAX_STAGES:
                return phase_type.gamma_chain(fixed, phase_type.gamma_stages(fixed, fixed)), 0.0
            return _fitted(_gamma_law(fixed))
        stages = phase_type.gamma_stages(low, high)
        outside = [x for x in np.quantile(shapes, [0.025, 0.975]) if not 1 <= x <= stages]
        errors = [phase_type.gamma_chain(x, stages).error(_gamma_law(x)) for x in outside]
        return phase_type.gamma_chain(shape, stages), max(errors, default=0.0)

    def _positive(self, expressions: ca.SX, what: str) -> np.ndarray:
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
        known = {x.element_hash() for x in column([varying, symbols.constant_symbols]).nonzeros()}
        others = [x for x in ca.symvar(expressions) if x.element_hash() not in known]
        rows += list(generator.uniform(size=(len(others), _TRIALS)))
        arguments = [column([varying, *others]), symbols.constant_symbols]
        function = ca.Function("trial", arguments, [ca.densify(expressions)])
        each = function.map("each", "serial", _TRIALS, [1], [])
        return np.asarray(each(np.array(rows), symbols.constant_values).full())


def _key(wait: Expression) -> str:
    return to_text(wait.root)


def _gamma(given: dict[str, Value]) -> tuple[ca.SX, ca.SX] | None:
    """Return the mean and the shape that a Gamma's arguments give."""
    match {key: value.sx for key, value in given.items()}:
        case {"mean": mean, "std": std, **rest} if not rest:
            return mean, (mean / std) ** 2
        case {"mean": mean, "shape": shape, **rest} if not rest:
            return mean, shape
        case {"shape": shape, "scale": scale, **rest} if not rest:
            return shape * scale, shape
        case {"shape": shape, "rate": rate, **rest} if not rest:
            return shape / rate, shape
    return None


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
    if (chance := float(law.cdf(-1e-300))) > CLOSE_ENOUGH or not 0 < law.std < math.inf:
        cause = f"is negative with probability {chance:.2g}" if chance else "has no finite spread"
        raise Misuse(f"this wait {cause}. Add low=0, or use a Gamma or a LogNormal.")
    chain = phase_type.nearest_chain(law)
    return chain, chain.error(law)
