"""This package has distributions, cubature and polynomial chaos. Nodes are shaped (inputs, n)."""

from epiplan.uncertainty.basis import Basis
from epiplan.uncertainty.chaos import (
    Expansion,
    expansion_degree,
    project,
    regress,
    sobol_indices,
    sobol_notes,
)
from epiplan.uncertainty.choice import choose_rule, tensor_rule
from epiplan.uncertainty.discrete import Empirical, Sampled
from epiplan.uncertainty.distribution import Distribution
from epiplan.uncertainty.entropy import from_moments
from epiplan.uncertainty.from_scipy import SCIPY_PREFIX, as_distribution
from epiplan.uncertainty.inputs import Inputs, effective_size
from epiplan.uncertainty.positive import positive_rule
from epiplan.uncertainty.process import SteppedProcess, karhunen_loeve
from epiplan.uncertainty.rule import MAX_NODES, Rule
from epiplan.uncertainty.smolyak import smolyak_rule
from epiplan.uncertainty.spellings import (
    DISTRIBUTION_NAMES,
    Beta,
    Gamma,
    LogNormal,
    Normal,
    Poisson,
    Triangular,
    Uniform,
    make_distribution,
)
from epiplan.uncertainty.statistics import density, distribution_function, moments, risk_interval

__all__ = [
    "DISTRIBUTION_NAMES",
    "MAX_NODES",
    "SCIPY_PREFIX",
    "Basis",
    "Beta",
    "Distribution",
    "Empirical",
    "Expansion",
    "Gamma",
    "Inputs",
    "LogNormal",
    "Normal",
    "Poisson",
    "Rule",
    "Sampled",
    "SteppedProcess",
    "Triangular",
    "Uniform",
    "as_distribution",
    "choose_rule",
    "density",
    "distribution_function",
    "effective_size",
    "expansion_degree",
    "from_moments",
    "karhunen_loeve",
    "make_distribution",
    "moments",
    "positive_rule",
    "project",
    "regress",
    "risk_interval",
    "smolyak_rule",
    "sobol_indices",
    "sobol_notes",
    "tensor_rule",
]
