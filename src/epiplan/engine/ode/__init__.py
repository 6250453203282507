"""Integrate ensembles by Runge-Kutta kernels, and differentiate them."""
