"""Stochastic Galerkin propagation."""
