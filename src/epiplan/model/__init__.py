"""A problem as scalar symbolic expressions, ready for the engine."""

from epiplan.model.build import build_model
from epiplan.model.model import (
    Aggregate,
    ChanceConstraint,
    Constraint,
    Control,
    Forcing,
    Inequality,
    Model,
    Objective,
    Peak,
    State,
    Statistic,
    Transfer,
    Window,
    symbols_of,
)
from epiplan.model.substitution import with_controls
