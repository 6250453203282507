"""Describing a result: bands, Sobol indices and the reproduction number."""
