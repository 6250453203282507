"""This package solves many variants of a problem. See docs/sweeps.md."""

from epiplan.studies.runners import choose_runner
