"""Ways to hand the finite problem to a solver."""
