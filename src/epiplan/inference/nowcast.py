"""What the rows that are still incomplete will come to.

The model expects m of a row in the end, of which the share c is in on average. Today's share, u,
scatters about c (see `observation/lags.py`). Draws of m and u are weighed by the chance of the
count so far under u m, and resampled. The rest is drawn with the series' noise about (1 - u) m.
"""

from __future__ import annotations

import numpy as np

from epiplan.analysis.trajectories import QUANTILES
from epiplan.inference.posterior import Posterior
from epiplan.observation import lags
from epiplan.observation.likelihood import Independent
from epiplan.observation.series import NEARLY_ALL
from epiplan.outcomes.findings import Findings, stacked

_DRAWS = 8000  # before resampling, which leaves about a tenth of them distinct


def nowcast(
    posterior: Posterior, expected: np.ndarray, values: np.ndarray, generator: np.random.Generator
) -> Findings:
    """`expected` is shaped (observations, samples), and `values` are those samples' unknowns."""
    parts = []
    for likelihood, level in posterior.levels(values):
        if not isinstance(likelihood, Independent):
            continue
        series, noise = likelihood.series, likelihood.noise
        rows = np.flatnonzero(series.complete < NEARLY_ALL)
        if not rows.size:
            continue
        drawn = np.arange(_DRAWS) % level.size
        seen, usual = series.values[rows, None], series.complete[rows, None]
        whole = expected[likelihood.rows[rows]][:, drawn] / usual
        shares = lags.shares_today(usual, generator.standard_normal(whole.shape))
        parameter = likelihood.reported(level)[drawn]
        scores = np.nan_to_num(noise.log_density(seen, shares * whole, parameter), nan=-np.inf)
        finals = seen + noise.sample(generator, (1 - shares) * whole, parameter).clip(0)
        weights = np.exp(scores - scores.max(axis=1, keepdims=True))
        finals = np.array(
            [
                generator.choice(x, _DRAWS, p=w / w.sum())
                for x, w in zip(finals, weights, strict=True)
            ]
        )
        bands = np.quantile(finals, list(QUANTILES.values()), axis=1)
        parts.append(
            {
                "time": series.ends[rows],
                "series": series.name,
                "observed": seen[:, 0],
                "share_in": usual[:, 0],
                **dict(zip(QUANTILES, bands, strict=True)),
            }
        )
    return Findings(tables={"nowcast": stacked(parts)} if parts else {})
