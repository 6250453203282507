"""Runge-Kutta kernels for ensembles, and their derivatives."""
