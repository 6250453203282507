"""These names now live in `context.py`."""

from epiplan.problem.context import Reading, amount, source_of  # noqa: F401
