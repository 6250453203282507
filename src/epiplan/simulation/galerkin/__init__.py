"""This package carries uncertainty through a model by the stochastic Galerkin method."""
