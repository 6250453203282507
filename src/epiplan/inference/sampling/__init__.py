"""Samplers for any density. They know no epidemics."""
