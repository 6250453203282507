"""Finding a plan, a rule or a set of decisions. Start at `optimise.py`."""
