"""This package solves nonlinear programs, and knows no epidemics."""
