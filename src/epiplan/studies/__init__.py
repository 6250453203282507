"""This package solves many variants of a problem. See docs/sweeps.md."""
