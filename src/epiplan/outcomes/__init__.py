"""Frozen, typed records of all that a run finds."""
