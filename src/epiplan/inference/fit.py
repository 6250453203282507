"""The result of fitting, whether a sampler or a particle filter found it.

Everything that is made from a fit reads one `Fit`: its tables and summary, its forecasts and the
problem that goes on from it. So they all rest on the same draws, and share one verdict.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from epiplan.analysis.trajectories import QUANTILES
from epiplan.inference.posterior import Posterior
from epiplan.inference.predictive import PredictiveCheck
from epiplan.observation.likelihood import Independent
from epiplan.outcomes.findings import Findings, Table
from epiplan.outcomes.fits import Sampling


@dataclass(frozen=True, eq=False)
class PathDraws:
    """Joint draws of some expressions along the fitted epidemic, and of the inputs behind them."""

    values: np.ndarray  # shaped (times, expressions, draws)
    # The inputs that the data or those values depend on. A drift is as at the last time.
    inputs: dict[str, np.ndarray]
    effective: float  # how many independent draws they are worth


class Fit(ABC):
    """A posterior's draws, with the checks on them and the epidemics that they imply."""

    def __init__(self, posterior: Posterior, ahead: float, generator: np.random.Generator) -> None:
        """Prepare to predict reports up to `ahead` past the last observation."""
        self.posterior, self.model, self.generator = posterior, posterior.model, generator
        # Each series, with the reports to come as further rows.
        self.extended = [x.extended(posterior.last_time + ahead) for x in posterior.series]

    @property
    @abstractmethod
    def sampling(self) -> Sampling:
        """How the draws were made, and whether that converged."""

    @abstractmethod
    def along(self, expressions: Sequence[ca.SX], times: Sequence[float]) -> PathDraws:
        """Return draws of the model's sample expressions at these times, which are in order."""

    @abstractmethod
    def findings(self) -> Findings:
        """Return the estimates, and the tables of the fitted epidemic."""

    @property
    @abstractmethod
    def comparison(self) -> PredictiveCheck:
        """The data beside the data that the fitted model would produce."""

    @abstractmethod
    def _faults(self) -> list[str]:
        """Return a sentence for each way in which the method itself failed."""

    @abstractmethod
    def _expected_ahead(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return draws of the unknowns, and each series' next expected reports (rows, draws)."""

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """Why these draws cannot be trusted. A sound fit has no doubts."""
        inherited = self.posterior.problem.draws.doubts
        return (*self._faults(), *self.comparison.misfits, *inherited)

    def next_reports(self) -> list[np.ndarray]:
        """Return each series' reports to come, noise included, shaped (rows, draws).

        They are on the scale of the user's column. Draws that break down are left out.
        """
        posterior, (values, expected), found = self.posterior, self._expected_ahead(), []
        for series, means, (likelihood, level) in zip(
            self.extended, expected, posterior.levels(values), strict=True
        ):
            assert isinstance(likelihood, Independent)
            known, sound = series.values.size - len(means), np.isfinite(means).all(axis=0)
            reports = np.repeat(series.values[:, None], sound.sum(), axis=1)
            for row, mean in enumerate(means[:, sound], known):
                parameter = likelihood.parameter(level[sound], row)
                reports[row] = likelihood.noise.sample(self.generator, mean, parameter)
            # Normal noise could go below zero, where neither the model nor any report has been.
            if (series.values[:known] >= 0).all():
                reports[known:] = reports[known:].clip(np.where(means[:, sound] < 0, -np.inf, 0))
            found.append(series.as_reported(reports)[known:])
        return found

    def _bands(self, names: Sequence[str], times: np.ndarray, values: np.ndarray) -> Table:
        """Return a table of bands from `values`, shaped (times, names, draws), which it sorts."""
        with np.errstate(all="ignore"):
            columns = {"mean": values.mean(axis=-1), "std": values.std(axis=-1)}
            values.sort(axis=-1)
        for name, level in QUANTILES.items():
            columns[name] = values[..., round(level * (values.shape[-1] - 1))]
        table = {"time": np.tile(times, len(names)), "variable": np.repeat(names, times.size)}
        table |= {name: column.T.ravel() for name, column in columns.items()}
        is_final = np.isin(table["variable"], list(self.model.final_outputs))
        meant = ~is_final | (table["time"] == times[-1])
        return {name: column[meant] for name, column in table.items()}
