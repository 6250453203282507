"""One plan for each of many variants of a problem. See docs/sweeps.md."""

from epiplan.sweeps.checkpoint import Checkpoint, discard_checkpoint
from epiplan.sweeps.choice import choose_runner
from epiplan.sweeps.design import design_sweep, parse_vary
from epiplan.sweeps.schedule import Schedule
from epiplan.sweeps.tables import sweep_findings

__all__ = [
    "Checkpoint",
    "Schedule",
    "choose_runner",
    "design_sweep",
    "discard_checkpoint",
    "parse_vary",
    "sweep_findings",
]
