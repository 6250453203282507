"""This module opens problems from files and examples, and checks what the verbs are given."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from epiplan import problem as problems
from epiplan.errors import InputError
from epiplan.model import build_model
from epiplan.problem import Problem, expressions_in


def load(path: str | os.PathLike[str], settings: Mapping[str, Any] | None = None) -> Problem:
    """Read a problem file. `settings`, as for `Problem.set`, apply before any table is read."""
    problem = problems.load(path, settings)
    build_model(problem)  # Some faults show only in the model.
    return problem


def example(name: str, settings: Mapping[str, Any] | None = None) -> Problem:
    """Return one of the problems that `epiplan examples` lists, with `settings` as for `load`."""
    problem = problems.example(name, settings)
    build_model(problem)
    return problem


def require_values(problem: Problem, verb: str, *, of_controls: bool = True) -> None:
    """Refuse an unset decision that `verb` would have to guess. A rule checks its own."""
    given = (*problem.parameters.values(), *problem.compartments.values())
    sources = [*expressions_in(given), *problem.equations.values(), *problem.derived.values()]
    sources += [flow.amount for flow in problem.flows.values()]
    sources += expressions_in(problem.data)
    if of_controls:
        sources += [source for source, _ in problem._expressions()]
    used = {node.name for source in sources for node in source.names}
    for name, spec in problem.decisions.items():
        if spec.value is None and (name in used or problem.sections["time"]["end"] == name):
            solved = " An optimised result's solved.toml has them all." if of_controls else ""
            raise InputError(
                f"{problem.place('decisions', name)}: `{verb}` needs a value for this decision. "
                f"Add value = {spec.current:g} beside its bounds, or use --set {name}="
                f"{spec.current:g}.{solved}"
            )


def require_problem(problem: object, verb: str) -> None:
    """Refuse anything but a `Problem`, and a stored one whose tables are now refused."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"{verb} takes a Problem, not a {type(problem).__name__}. Make one with "
            "epiplan.load(path), epiplan.example(name) or epiplan.Problem(...)."
        )
    if problem.refusals:
        raise InputError("\n".join(problem.refusals.values()))
