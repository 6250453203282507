"""A problem as scalar symbolic expressions, ready for the engine."""

from epiplan.model.build import build_model
from epiplan.model.model import (
    Aggregate,
    ChanceLimit,
    Control,
    Event,
    Limit,
    Model,
    Objective,
    Peak,
    Signal,
    State,
    Statistic,
    Transfer,
    Window,
    symbols_of,
)

__all__ = [
    "Aggregate",
    "ChanceLimit",
    "Control",
    "Event",
    "Limit",
    "Model",
    "Objective",
    "Peak",
    "Signal",
    "State",
    "Statistic",
    "Transfer",
    "Window",
    "build_model",
    "symbols_of",
]
