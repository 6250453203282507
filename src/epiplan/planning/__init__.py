"""Finding a plan. Start at `planner.py`."""
