"""This package declares the problem file, and holds the immutable `Problem`."""

from epiplan.problem.controls import ControlSpec, FeedbackSpec
from epiplan.problem.data import DataSpec
from epiplan.problem.display import describe_equations, describe_flows
from epiplan.problem.fit import FitSpec
from epiplan.problem.flows import EventSpec, FlowSpec
from epiplan.problem.goals import ConstraintSpec, ObjectiveSpec
from epiplan.problem.groups import Axes, Element, Groups, elements_of
from epiplan.problem.loading import example, example_names, example_text, load
from epiplan.problem.names import ENSEMBLE_FUNCTIONS, TIME_FUNCTIONS, is_distribution
from epiplan.problem.problem import Problem, Scenario
from epiplan.problem.quantities import Quantity, RandomProcess, TimeSeries
from epiplan.problem.schema import expressions_in
from epiplan.problem.settings import parse_setting
from epiplan.problem.solver import SolverSettings
from epiplan.problem.time import MAX_GRID_POINTS, SAME_TIME, TimeSpan
