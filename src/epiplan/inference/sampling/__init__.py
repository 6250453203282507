"""This package samples from any density, and knows no epidemics."""
