"""A case of a paper: how to compute it, and the values to set it beside."""

from __future__ import annotations

import csv
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any

import epiplan as ep
from epiplan.errors import InfeasibleError

# Reference probabilities were counted on about this many random samples.
_REFERENCE_SAMPLES = 100_000


@dataclass(frozen=True)
class Value:
    """`reference` is an independent solver's value. Both figures keep their printed digits."""

    name: str
    read: Callable[[ep.Result], float]
    reference: str = ""
    published: str = ""
    tolerance: float = 0.01
    is_probability: bool = False

    @property
    def allowance(self) -> float:
        """The tolerance or the sampling error, plus the reference's rounding."""
        size = abs(float(self.reference))
        rounding = 0.5 * 10.0 ** int(Decimal(self.reference).as_tuple().exponent)
        noise = 3 * math.sqrt(size * (1 - size) / _REFERENCE_SAMPLES) if self.is_probability else 0
        return max(self.tolerance * size, noise) + rounding

    def agrees(self, computed: float) -> bool:
        return not self.reference or abs(computed - float(self.reference)) <= self.allowance


@dataclass(frozen=True)
class Case:
    name: str
    example: str
    changes: Mapping[str, Any] = field(default_factory=dict)
    values: Sequence[Value] = ()
    status: str = "optimal"  # "done" simulates no action

    def run(self) -> ep.Result:
        problem = ep.example(self.example).set(self.changes)
        try:
            with warnings.catch_warnings():
                # The status is compared with the one expected.
                warnings.filterwarnings("ignore", "The plan is unverified")
                return ep.simulate(problem) if self.status == "done" else ep.optimize(problem)
        except InfeasibleError as error:
            return error.result

    def has_status(self, result: ep.Result) -> bool:
        """Return whether the result has the status that is expected.

        A published formula may give a plan whose measured risk is too high, and so `unverified`.
        That is still the paper's optimum, provided that nothing else is in doubt.
        """
        if (self.status, result.status) != ("optimal", "unverified"):
            return result.status == self.status
        unkept = [x for x in result.summary["constraints"].values() if x["verdict"] != "kept"]
        is_formula = [x.get("method", "auto") != "auto" for x in unkept]
        return bool(unkept) and all(is_formula) and not result.summary.get("audit", {}).get("doubt")

    def disagreements(self, result: ep.Result) -> list[str]:
        if not self.has_status(result):
            return [f"the status is {result.status}, not {self.status}"]
        computed = [(value, value.read(result)) for value in self.values]
        return [f"{v.name} is {x:.6g}, not {v.reference}" for v, x in computed if not v.agrees(x)]


def objective(reference: str, published: str = "") -> Value:
    return Value("objective", lambda result: result.objective, reference, published, 0.002)


def probability(
    name: str, read: Callable[[ep.Result], float], reference: str, published: str = ""
) -> Value:
    return Value(name, read, reference, published, is_probability=True)


def series(result: ep.Result, variable: str) -> Any:
    """One variable's trajectory, indexed by time."""
    table = result.trajectories
    return table[table["variable"] == variable].set_index("time")


def final_mean(variable: str, reference: str, published: str = "") -> Value:
    def read(result: ep.Result) -> float:
        return series(result, variable)["mean"].iloc[-1]

    return Value(f"mean {variable} at the end", read, reference, published)


def first_order(variable: str, parameter: str, day: int, reference: str, paper: str = "") -> Value:
    def read(result: ep.Result) -> float:
        return result.sobol.set_index(["variable", "parameter", "time"])["first"][
            variable, parameter, day
        ]

    return Value(f"Sobol index of {parameter} in {variable}({day})", read, reference, paper)


def switch(control: str, index: int, name: str, reference: str, published: str = "") -> Value:
    def read(result: ep.Result) -> float:
        return result.summary["optimality"]["switch_times"][control][index]

    return Value(name, read, reference, published)


def tabulate(cases: Sequence[Case], path: Path) -> tuple[dict[str, ep.Result], str]:
    """Run the cases and write their CSV. Returns the results by name, and a Markdown table."""
    results, rows = {}, [["Case", "Quantity", "Published", "Reference", "epiplan", "Agrees"]]
    for case in cases:
        result = results[case.name] = case.run()
        as_expected = case.has_status(result)
        if case.status == "infeasible" or result.status != case.status:
            rows.append([case.name, "status", "", case.status, result.status, _word(as_expected)])
        for value in case.values if as_expected else ():
            found = value.read(result)
            verdict = _word(value.agrees(found)) if value.reference else ""
            figures = [value.published, value.reference, f"{found:.6g}"]
            rows.append([case.name, value.name, *figures, verdict])
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    rows.insert(1, ["---"] * len(rows[0]))
    return results, "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _word(agrees: bool) -> str:
    return "yes" if agrees else "NO"
