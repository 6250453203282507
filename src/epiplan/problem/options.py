"""This name now lives in `controls.py`."""

from epiplan.problem.controls import FOLLOWED  # noqa: F401
