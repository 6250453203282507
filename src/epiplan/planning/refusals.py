"""These combinations cannot be optimised, because the mathematics does not allow them.

`check` and `optimize` refuse by this table, and a test holds docs/methods.md to it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from epiplan.errors import InputError
from epiplan.model import Model
from epiplan.problem import Problem


@dataclass(frozen=True)
class Refusal:
    """A Refusal describes one combination, and names the key that its error points at."""

    combination: str
    keys: tuple[str, ...]
    reason: str
    remedy: str
    applies: Callable[[Problem, Model], bool]


REFUSALS = (
    Refusal(
        "A `[feedback]` law",
        ("feedback",),
        "a control that follows a feedback law is not optimised, since the law already sets it.",
        "Use `simulate`, or remove the section to find the optimal plan.",
        lambda problem, model: bool(problem.feedback),
    ),
    Refusal(
        "Galerkin with a `[policy]`",
        ("solver", "propagation"),
        "a policy is simulated epidemic by epidemic, so it has no Galerkin system.",
        "Remove this key.",
        lambda problem, model: bool(problem.policy) and problem.solver.propagation == "galerkin",
    ),
    Refusal(
        "Galerkin or the sweep with `[scenarios]`",
        ("solver",),
        "these methods solve one system of equations, and each scenario has its own.",
        "Remove solver.propagation and solver.method.",
        lambda problem, model: (
            len(problem.planned_for) > 1
            and (problem.solver.propagation == "galerkin" or problem.solver.method == "sweep")
        ),
    ),
    Refusal(
        "The sweep with limits",
        ("solver", "method"),
        "the forward-backward sweep cannot keep constraints, since it has no multipliers.",
        "Remove solver.method, and another method will take the problem as it is.",
        lambda problem, model: problem.solver.method == "sweep" and bool(problem.constraints),
    ),
    Refusal(
        "Whole people with an equality",
        ("constraints",),
        "a search among random epidemics cannot meet an equality, since every estimate is noisy.",
        "Write <= or >=.",
        lambda problem, model: (
            model.chance is not None and any(x.relation == "==" for x in model.constraints)
        ),
    ),
)


def refuse_impossible(problem: Problem, model: Model) -> None:
    """Raise `InputError` for the first combination in the table that the problem has."""
    for refusal in REFUSALS:
        if refusal.applies(problem, model):
            raise InputError(f"{problem.place(*refusal.keys)}: {refusal.reason} {refusal.remedy}")
