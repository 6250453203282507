"""A rule followed from the text of its formula, as the manual defines it, on noisy reports."""

import ast
import operator
from dataclasses import dataclass

import numpy as np

SIGNAL = "reports"
DISPERSION = 20
# A report is about this large when the watched compartment is at its cap.
REPORTS_AT_CAP = 200

_OPERATIONS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_FUNCTIONS = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt, "min": np.minimum, "max": np.maximum}


@dataclass(frozen=True)
class Rule:
    """One report comes at the end of each of the control's periods, with no delay."""

    formula: str
    baseline: list[float] | None
    period: int
    most: float
    scale: float

    def follow(self, rng):
        """Return a function from the watched compartment to the levels, for each period in turn."""
        tree, reports, levels = ast.parse(self.formula.replace("^", "**"), mode="eval"), [], []

        def value(node, k):
            """Return the node's value at the start of period k."""
            match node:
                case ast.Constant(number):
                    return number
                case ast.Name("t"):
                    return k * self.period
                case ast.Name(name) if name == SIGNAL:
                    return reports[k - 1] if k > 0 else 0
                case ast.Name():
                    return levels[k] if k >= 0 else 0
                case ast.UnaryOp(ast.USub(), operand):
                    return -value(operand, k)
                case ast.BinOp(left, operation, right):
                    return _OPERATIONS[type(operation)](value(left, k), value(right, k))
                case ast.Call(ast.Name("previous"), [inner, *back]):
                    return value(inner, k - (back[0].value if back else 1))
                case ast.Call(ast.Name("total"), [inner]):
                    return sum(value(inner, j) for j in range(1, k + 1))
                case ast.Call(ast.Name(name), operands):
                    return _FUNCTIONS[name](*(value(operand, k) for operand in operands))
            raise ValueError(f"cannot follow {ast.unparse(node)}")

        def next_levels(watched):
            k = len(levels)
            if k:
                luck = rng.gamma(DISPERSION, 1 / DISPERSION, watched.size)
                reports.append(rng.poisson(self.scale * np.maximum(watched, 0) * luck))
            asked = value(tree.body, k) + (self.baseline[k] if self.baseline else 0)
            levels.append(np.clip(asked + np.zeros(watched.size), 0, self.most))
            return levels[-1]

        return next_levels
