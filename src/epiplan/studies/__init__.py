"""This package solves many variants of a problem. See docs/sweeps.md."""

from epiplan.studies.design import design_sweep, parse_vary
from epiplan.studies.runners import choose_runner
from epiplan.studies.sweep import Checkpoint, SweepRun, discard_checkpoint, sweep_findings
