"""What the rows that are still incomplete will come to.

If the share c of a row is in, and the model expects c m of it so far, then what is yet to come is
drawn with the series' own noise about (1 - c) m, and added to what has been seen.
"""

from __future__ import annotations

import numpy as np

from epiplan.analysis.trajectories import QUANTILES
from epiplan.inference.posterior import Posterior
from epiplan.observation.series import NEARLY_ALL
from epiplan.outcomes.findings import Findings, stacked


def nowcast(
    posterior: Posterior, expected: np.ndarray, values: np.ndarray, generator: np.random.Generator
) -> Findings:
    """`expected` is shaped (observations, samples), and `values` are those samples' unknowns."""
    shares = np.concatenate([x.complete for x in posterior.series])[:, None]
    if (shares >= NEARLY_ALL).all():
        return Findings()
    to_come = posterior.noisy(expected * (1 / shares - 1).clip(0), values, generator)
    parts, first = [], 0
    for series in posterior.series:
        rows = np.flatnonzero(series.complete < NEARLY_ALL)
        finals = series.values[rows, None] + to_come[first + rows].clip(0)
        first += series.values.size
        if rows.size:
            bands = np.quantile(finals, list(QUANTILES.values()), axis=1)
            parts.append(
                {
                    "time": series.ends[rows],
                    "series": series.name,
                    "observed": series.values[rows],
                    "share_in": series.complete[rows],
                    **dict(zip(QUANTILES, bands, strict=True)),
                }
            )
    return Findings(tables={"nowcast": stacked(parts)})
