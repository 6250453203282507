"""This package describes a result: its bands, outcomes, Sobol indices and reproduction number."""
