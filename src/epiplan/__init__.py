"""Verified intervention plans for uncertain epidemics.

The public interface is this module, `epiplan.sbml` and `epiplan.uncertainty`.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from epiplan.errors import Cancelled, EpiplanError, InfeasibleError, InputError, NoPlanError
from epiplan.version import __version__

if TYPE_CHECKING:
    from epiplan import sbml as sbml
    from epiplan import uncertainty as uncertainty
    from epiplan.api.comparing import compare
    from epiplan.api.fitting import backtest, fit, forecast
    from epiplan.api.information import worth
    from epiplan.api.opening import example, load
    from epiplan.api.planning import optimize, simulate
    from epiplan.api.sweeping import sweep
    from epiplan.api.updating import update
    from epiplan.problem import Problem
    from epiplan.reporting.figures import plot
    from epiplan.results import Result, load_result
    from epiplan.uncertainty import Beta, Gamma, LogNormal, Normal, Poisson, Triangular, Uniform

# Loaded on first use, which keeps `epiplan --help` quick.
_HOMES = {
    "api.comparing": ("compare",),
    "api.fitting": ("backtest", "fit", "forecast"),
    "api.information": ("worth",),
    "api.opening": ("example", "load"),
    "api.planning": ("optimize", "simulate"),
    "api.sweeping": ("sweep",),
    "api.updating": ("update",),
    "problem": ("Problem",),
    "results": ("Result", "load_result"),
    "reporting.figures": ("plot",),
    "uncertainty": ("Beta", "Gamma", "LogNormal", "Normal", "Poisson", "Triangular", "Uniform"),
}

__all__ = [
    "Beta",
    "Cancelled",
    "EpiplanError",
    "Gamma",
    "InfeasibleError",
    "InputError",
    "LogNormal",
    "NoPlanError",
    "Normal",
    "Poisson",
    "Problem",
    "Result",
    "Triangular",
    "Uniform",
    "__version__",
    "backtest",
    "compare",
    "example",
    "fit",
    "forecast",
    "load",
    "load_result",
    "optimize",
    "plot",
    "simulate",
    "sweep",
    "update",
    "worth",
]


def __getattr__(name: str) -> Any:
    if name in ("sbml", "uncertainty"):
        return importlib.import_module(f"epiplan.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"epiplan.{module}"), name)
    raise AttributeError(f"module 'epiplan' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
