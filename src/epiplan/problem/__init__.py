"""The immutable `Problem` and its file format."""

from epiplan.problem.data import DataSpec
from epiplan.problem.describe import describe_equations, describe_flows
from epiplan.problem.element import Element
from epiplan.problem.feedback import FeedbackSpec
from epiplan.problem.fit import FitSpec
from epiplan.problem.groups import Groups, without_group
from epiplan.problem.loading import example, example_names, example_text, load
from epiplan.problem.names import ENSEMBLE_FUNCTIONS, is_distribution
from epiplan.problem.parts import ConstraintSpec, ControlSpec, FlowSpec, ObjectiveSpec
from epiplan.problem.problem import Problem
from epiplan.problem.quantities import Quantity, RandomProcess, TimeSeries, expressions_in
from epiplan.problem.settings import parse_setting
from epiplan.problem.solver import SolverSettings
from epiplan.problem.time import MAX_GRID_POINTS, TimeSpan

__all__ = [
    "ENSEMBLE_FUNCTIONS",
    "MAX_GRID_POINTS",
    "ConstraintSpec",
    "ControlSpec",
    "DataSpec",
    "Element",
    "FeedbackSpec",
    "FitSpec",
    "FlowSpec",
    "Groups",
    "ObjectiveSpec",
    "Problem",
    "Quantity",
    "RandomProcess",
    "SolverSettings",
    "TimeSeries",
    "TimeSpan",
    "describe_equations",
    "describe_flows",
    "example",
    "example_names",
    "example_text",
    "expressions_in",
    "is_distribution",
    "load",
    "parse_setting",
    "without_group",
]
