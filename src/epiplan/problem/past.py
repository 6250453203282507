"""These names now live in `fit.py`."""

from epiplan.problem.fit import Amount, PastLevels, PastReports, pending_column  # noqa: F401
