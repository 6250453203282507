"""This package holds frozen, typed records of all that a run finds."""
