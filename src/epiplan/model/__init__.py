"""This package states a problem as scalar symbolic expressions, ready for the engine."""

from epiplan.model.build import build_model
from epiplan.model.model import (
    ChanceConstraint,
    Constraint,
    Control,
    Forcing,
    Model,
    State,
    Statistic,
    Transfer,
    Window,
    symbols_of,
)
from epiplan.model.substitution import with_controls
