"""Measured risk, numerical error and sanity. It imports nothing of the search."""
