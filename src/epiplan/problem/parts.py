"""This name now lives in `goals.py`."""

from epiplan.problem.goals import OutcomeSpec  # noqa: F401
