"""This package says how a quantity of the model becomes a report."""
