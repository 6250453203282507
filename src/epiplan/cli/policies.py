"""A policy's advice on the terminal."""

from epiplan.cli.summary import print_advice

__all__ = ["print_advice"]
