"""The maximum principle: a check on any plan, and a solver of its own."""
