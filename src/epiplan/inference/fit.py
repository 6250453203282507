"""This module defines the result of fitting, whether a sampler or a particle filter found it.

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
from epiplan.inference.record.learning import Learnt, untested
from epiplan.inference.tracking.resuming import FilterState
from epiplan.observation.likelihood import Independent
from epiplan.observation.series import Observations
from epiplan.outcomes.findings import Findings, Table
from epiplan.outcomes.fits import Sampling


@dataclass(frozen=True, eq=False)
class PathDraws:
    """These are joint draws of expressions along the fitted epidemic, and of their inputs."""

    values: np.ndarray  # shaped (times, expressions, draws)
    # The data or those values depend on these inputs. Each drift is as at the last time.
    inputs: dict[str, np.ndarray]
    effective: float  # how many independent draws they are worth
    is_corrected: bool = False  # by the track record, and the inputs then hold the drifts' paths


class Fit(ABC):
    """A fit holds a posterior's draws, the checks on them, and the epidemics that they imply."""

    def __init__(self, posterior: Posterior, ahead: float, generator: np.random.Generator) -> None:
        """Prepare to predict reports up to `ahead` past the last observation."""
        self.posterior, self.model, self.generator = posterior, posterior.model, generator
        # These are the series, with the reports to come as further rows.
        self.extended = [x.extended(posterior.last_time + ahead) for x in posterior.series]
        self.learnt, self.track_record = Learnt(), untested(posterior)
        self.states: dict[str, FilterState] = {}  # by region, from which a later fit can go on

    @property
    @abstractmethod
    def sampling(self) -> Sampling:
        """Return how the draws were made, and whether that converged."""

    @abstractmethod
    def along(self, expressions: Sequence[ca.SX], times: Sequence[float]) -> PathDraws:
        """Return draws of the model's sample expressions at these times, which are in order."""

    def onward(self, expressions: Sequence[ca.SX], times: Sequence[float]) -> PathDraws:
        """Return the draws from which a problem goes on at the last of these times.

        They are those of `along`, as the track record corrects them if it can.
        """
        return self.along(expressions, times)

    @abstractmethod
    def findings(self) -> Findings:
        """Return the estimates, and the tables of the fitted epidemic."""

    @property
    @abstractmethod
    def comparison(self) -> PredictiveCheck:
        """Return the data beside the data that the fitted model would produce."""

    @abstractmethod
    def _faults(self) -> list[str]:
        """Return a sentence for each way in which the method itself failed."""

    @cached_property
    def doubts(self) -> tuple[str, ...]:
        """Return why these draws cannot be trusted. A sound fit has no doubts."""
        inherited = self.posterior.problem.draws.doubts
        return (*self._faults(), *self.comparison.misfits, *inherited)

    @property
    def carried_doubts(self) -> tuple[str, ...]:
        """Return why a plan that is made from these draws cannot be trusted."""
        return self.doubts

    @abstractmethod
    def next_reports(self) -> dict[str, np.ndarray]:
        """Return by series the reports to come, uncorrected and with noise, shaped (rows, draws).

        A running total is given by its rises. A draw that breaks down is NaN.
        """

    def _with_noise(self, values: np.ndarray, expected: list[np.ndarray]) -> dict[str, np.ndarray]:
        """Return `next_reports`, from draws of the unknowns and of each series' expected rows."""
        drawn = noisy_reports(self.posterior, self.extended, values, expected, self.generator)
        return dict(zip((x.name for x in self.extended), drawn, strict=True))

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


def noisy_reports(
    posterior: Posterior,
    extended: Sequence[Observations],
    values: np.ndarray,
    expected: Sequence[np.ndarray],
    generator: np.random.Generator,
) -> list[np.ndarray]:
    """Add each series' noise to the `expected` values of its last rows, shaped (rows, draws).

    `values` are the unknowns in each draw. What is not finite stays NaN.
    """
    found = []
    for series, means, (likelihood, level) in zip(
        extended, expected, posterior.levels(values), strict=True
    ):
        assert isinstance(likelihood, Independent)
        sound, rows = np.isfinite(means), np.arange(series.ends.size)[-len(means) :, None]
        parameter = likelihood.parameter(level, rows[: len(means)])
        reports = likelihood.noise.sample(generator, np.where(sound, means, 0), parameter)
        # Normal noise could go below zero, where neither the model nor any report has been.
        if not (series.values < 0).any():
            reports = reports.clip(np.where(means < 0, -np.inf, 0))
        found.append(np.where(sound, reports, np.nan))
    return found
