"""This module traces the cost against one limit's risk or cap, around the plan that was chosen.

Each point is the problem with that one limit restated, so nothing else moves, even where a
parameter of the limit appears elsewhere. Two chains run outward from the plan chosen.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import casadi as ca
import numpy as np

from epiplan import expressions as ex
from epiplan.errors import InputError
from epiplan.model import Model, build_model
from epiplan.outcomes.constraints import ChanceResult, worst_verdict
from epiplan.outcomes.findings import Findings, Progress, Table
from epiplan.outcomes.formatting import number
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.plans import Curve, CurveAxis
from epiplan.outcomes.verdict import Status
from epiplan.planning.budget import Stop
from epiplan.planning.optimise import Optimum
from epiplan.problem import Element, Problem
from epiplan.spelling import suggestion
from epiplan.studies.point import PointOutcome, solve_point

# The points below and above the one chosen are these multiples of it, nearest first. Each costs a
# search, so there are only enough to show the curve's bend.
_MULTIPLES = {CurveAxis.RISK: ((0.5, 0.2), (2, 4)), CurveAxis.CAP: ((0.85, 0.7), (1.2, 1.5))}
_HIGHEST_RISK = 0.5  # Past this risk, a limit is more often broken than kept.
_NOISE = 0.01  # A looser limit may cost this share more without a warning, as sampling can make it.
_DIGITS = 12  # Values are rounded to this many digits, which drops the error of a product.


@dataclass(frozen=True)
class CurveDesign:
    """A curve's design holds the values to try on its axis, and restates the limit at each."""

    problem: Problem
    curve: Curve
    chosen: float  # The problem itself has this value.
    restated: Callable[[float], ex.Node]  # This returns the limit at another value.
    loosens: int  # This is 1 if a higher value is a looser limit, and otherwise -1.

    @property
    def chains(self) -> list[list[float]]:
        """Return the values below the chosen one and those above it, each nearest first."""
        highest = _HIGHEST_RISK if self.curve.axis is CurveAxis.RISK else np.inf
        below, above = (
            [float(f"{self.chosen * x:.{_DIGITS}g}") for x in multiples]
            for multiples in _MULTIPLES[self.curve.axis]
        )
        return [below, [x for x in above if x <= highest]]


def design_curve(problem: Problem, request: object) -> CurveDesign:
    """Read a request, `risk` or `cap` with an optional `:NAME`, before anything is solved."""
    kind, _, name = (part.strip() for part in str(request).partition(":"))
    if kind not in list(CurveAxis):
        raise InputError(
            f"curve: cannot read {request!r}. Write risk or cap, or name a limit, as in cap:beds."
        )
    axis, model = CurveAxis(kind), build_model(problem)
    chances = dict.fromkeys(Element.of(x.name).variable for x in model.chance_constraints)
    fitting = [x for x in problem.constraints if axis is CurveAxis.CAP or x in chances]
    if name and name not in problem.constraints:
        hint = suggestion(name, problem.constraints)
        raise InputError(f"curve: there is no limit {name!r}. {hint}")
    if not problem.constraints:
        raise InputError("curve: the problem has no [constraints], so there is no limit to vary.")
    if not fitting or (name and name not in fitting):
        subject = f"{name} has no" if name else "no limit has a"
        raise InputError(f"curve: {subject} P(...), so there is no risk to vary. Ask for cap.")
    if not name and len(fitting) > 1:
        choices = " or ".join(f"{axis}:{x}" for x in fitting)
        raise InputError(f"curve: there are several limits. Ask for {choices}.")
    along = _along_risk if axis is CurveAxis.RISK else _along_cap
    return along(problem, model, name or fitting[0])


def _along_risk(problem: Problem, model: Model, name: str) -> CurveDesign:
    """Return the design that varies the number with which a limit's P(...) is compared."""
    root, risks = problem.constraints[name].require.root, _risks(model, name)
    side = _probability_side(root)
    if side is None or len(risks) > 1:
        raise _refusal(name, "is not one P(...) against one number", "its risk")
    (risk,), is_of_holding = risks, _is_lower_bound(root, 1 - side)

    def restated(value: float) -> ex.Node:
        bound = round(1 - value, _DIGITS) if is_of_holding else value
        return _with(root, [1 - side], ex.Number(root.span, bound))

    return CurveDesign(problem, Curve(name, CurveAxis.RISK), risk, restated, 1)


def _along_cap(problem: Problem, model: Model, name: str) -> CurveDesign:
    """Return the design that varies a limit's cap, or a factor on it if it is not one number."""
    root = problem.constraints[name].require.root
    outer = _probability_side(root)
    test = root if outer is None else root.children[outer].children[0]
    is_hidden = outer is None and bool(_risks(model, name))  # its P(...) is in [derived]
    if is_hidden or not isinstance(test, ex.Comparison) or not _is_inequality(test):
        raise _refusal(name, "is not one quantity against one cap", "a cap")
    known = {*problem.parameters, "t"}
    is_given = [
        all(x.name in known for x in ex.walk(side) if isinstance(x, ex.Name))
        for side in test.operands
    ]
    side = 0 if is_given[0] and not is_given[1] else 1
    cap = _cap(model, name)
    if cap == 0 or test.operands[side] == ex.Number(root.span, 0):
        raise _refusal(name, "has a cap of 0, whose multiples are all 0", "its cap")

    def restated(value: float) -> ex.Node:
        given: ex.Node = ex.Number(root.span, value)
        if cap is None:
            given = ex.Chain(root.span, (given, test.operands[side]), ("*",))
        return _with(root, [side] if outer is None else [outer, 0, side], given)

    loosens = -1 if _is_lower_bound(test, side) else 1
    if outer is not None and not _is_lower_bound(root, 1 - outer):  # P(...) is that of failing
        loosens = -loosens
    curve = Curve(name, CurveAxis.CAP, is_multiple=cap is None)
    return CurveDesign(problem, curve, cap or 1.0, restated, loosens)


def _refusal(name: str, fault: str, what: str) -> InputError:
    return InputError(
        f"curve: {name} {fault}. Make {what} a parameter, and vary that with `epiplan sweep`."
    )


def _risks(model: Model, name: str) -> set[float]:
    """Return the distinct risks that a limit allows, in any of its groups."""
    return {x.risk for x in model.chance_constraints if Element.of(x.name).variable == name}


def _cap(model: Model, name: str) -> float | None:
    """Return a limit's cap, if that is one number for all times, groups and epidemics."""
    sides = [x.right for x in model.constraints if Element.of(x.name).variable == name]
    for limit in model.chance_constraints:
        sides += [x.right for x in limit.events if Element.of(limit.name).variable == name]
    function = ca.Function("cap", [model.constants], [ca.vertcat(*sides)], {"allow_free": True})
    if function.has_free():
        return None
    values = np.unique(np.array(function(model.constant_values)))
    return float(values[0]) if values.size == 1 else None


def _is_inequality(test: ex.Comparison) -> bool:
    return test.operators in (("<=",), ("<",), (">=",), (">",))


def _is_lower_bound(test: ex.Node, side: int) -> bool:
    """Return whether operand `side` of an inequality is the one that must be the smaller."""
    assert isinstance(test, ex.Comparison)
    return (">" in test.operators[0]) == (side == 1)


def _probability_side(root: ex.Node) -> int | None:
    """Return which operand of an inequality is P(...), or None unless exactly one is."""
    if not (isinstance(root, ex.Comparison) and _is_inequality(root)):
        return None
    calls = [isinstance(x, ex.Call) and x.function == "P" for x in root.operands]
    return calls.index(True) if sum(calls) == 1 else None


def _with(node: ex.Node, path: list[int], new: ex.Node) -> ex.Node:
    """Return the tree with `new` in place of the node that a path of operands leads to."""
    if not path:
        return new
    assert isinstance(node, ex.Comparison | ex.Call)
    operands = list(node.operands)
    operands[path[0]] = _with(operands[path[0]], path[1:], new)
    return replace(node, operands=tuple(operands))


def trace_curve(design: CurveDesign, chosen: Optimum, progress: Progress, stop: Stop) -> Findings:
    """Solve the curve's other points. `chosen` is what optimising the problem itself found."""
    found, name = chosen.findings.outcome, design.curve.constraint
    own = PointOutcome(found.status, found.message or "", found.objective, found.constraints)
    points, start = {design.chosen: own}, None
    if found.status is Status.OPTIMAL and (chosen.found.numerics.starts or 1) == 1:
        start = replace(chosen.found.start, memory=None)
    total, warnings = sum(map(len, design.chains)), []
    for chain in design.chains:
        neighbour = None
        for value in chain:
            if stop.reached:
                break
            progress(f"Tracing the curve: {len(points)} of {total} points")
            text = ex.to_text(design.restated(value))
            variant = design.problem.set({f"constraints.{name}.require": text})
            points[value] = neighbour = solve_point(variant, neighbour, start)
    if missing := total + 1 - len(points):
        warnings.append(f"The curve lacks {missing} of its points, as {stop.reason}.")
    warnings += _order_warnings(design, points)
    outcome = Outcome(curve=design.curve)
    return Findings(outcome=outcome, tables={"curve": _table(design, points)}, warnings=warnings)


def _order_warnings(design: CurveDesign, points: dict[float, PointOutcome]) -> list[str]:
    """Warn where a looser limit costs more, which means that a search missed its best plan."""
    objective, order = design.problem.objective, sorted(points, key=lambda x: design.loosens * x)
    sign = -1 if objective and objective.maximize else 1
    costs = {
        x: sign * (points[x].objective or 0) for x in order if points[x].status is Status.OPTIMAL
    }
    for tight, loose in combinations(costs, 2):
        if costs[loose] - costs[tight] > _NOISE * max(map(abs, costs.values())):
            return [
                f"On the curve, the answer at {number(loose)} is worse than at the stricter "
                f"{number(tight)}, so it is not the best there is."
            ]
    return []


def _table(design: CurveDesign, points: dict[float, PointOutcome]) -> Table:
    """Return curve.csv. A limit that is by group shows its highest risk."""
    name, rows = design.curve.constraint, []
    for value, point in sorted(points.items()):
        own = [x for k, x in point.constraints.items() if Element.of(k).variable == name]
        risks = [x for x in own if point.has_plan and isinstance(x, ChanceResult)]
        worst = max(risks, key=lambda x: x.risk, default=None)
        risk, low, high = (worst.risk, *worst.risk_interval) if worst else [np.nan] * 3
        objective = point.objective if point.has_plan and point.objective is not None else np.nan
        rows.append(
            {
                design.curve.column: value,
                "chosen": int(value == design.chosen),
                "status": point.status.value,
                "objective": objective,
                "verdict": worst_verdict(point.constraints).value if point.has_plan else None,
                "risk": risk,
                "risk_low": low,
                "risk_high": high,
                "require": ex.to_text(design.restated(value)),
                "message": point.note,
            }
        )
    return {column: [row[column] for row in rows] for column in rows[0]}
