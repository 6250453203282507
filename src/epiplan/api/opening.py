"""Problems from files and examples, checked all the way through."""

from __future__ import annotations

import os

from epiplan import problem as problems
from epiplan.errors import InputError
from epiplan.model import build_model
from epiplan.problem import Problem


def load(path: str | os.PathLike[str]) -> Problem:
    """Read a problem file."""
    return _checked(problems.load(path))


def example(name: str) -> Problem:
    """One of the problems that `epiplan examples` lists."""
    return _checked(problems.example(name))


def _checked(problem: Problem) -> Problem:
    build_model(problem)
    return problem


def require_problem(problem: object, verb: str) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"{verb} takes a Problem, not a {type(problem).__name__}. Make one with "
            "epiplan.load(path), epiplan.example(name) or epiplan.Problem(...)."
        )
