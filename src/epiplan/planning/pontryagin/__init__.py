"""The maximum principle serves here as a check on any plan, and as a solver of its own."""
