"""`regular_times` is now in `horizon.py`."""

from epiplan.model.horizon import regular_times  # noqa: F401
