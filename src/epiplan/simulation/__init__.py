"""This package takes a model, a plan and samples, and gives the epidemics' paths."""
