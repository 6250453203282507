"""Solvers of nonlinear programs. They know no epidemics."""
