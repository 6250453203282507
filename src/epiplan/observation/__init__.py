"""How a quantity of the model becomes a report."""
