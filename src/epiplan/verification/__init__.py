"""This package measures risks and numerical error. It imports nothing of the search."""
