"""A factor on transmission that drifts: as a user writes it, and stepped in plain numpy."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from benchmarks.risk_study.inputs import rounded

# The gaussian process is smoothed white noise. So many correlation times out, a weight is 1e-7.
REACH = 4


@dataclass(frozen=True)
class Drift:
    """A log-normal process of mean 1. If `times` differ, the correlation time is uniform."""

    process: str
    std: float
    times: tuple[float, float]
    deviation: float | None = None

    @classmethod
    def random(cls, days, rng):
        """Return one whose spread by the last day is 5% to 20%."""
        process = str(rng.choice(["random-walk", "exponential", "gaussian"]))
        time, std = rounded(np.exp(rng.uniform(np.log(7), np.log(60)))), rng.uniform(0.05, 0.2)
        if process == "random-walk":
            std *= np.sqrt(time / days)
        is_uncertain = process != "gaussian" and rng.random() < 0.3
        deviation = rounded(rng.normal()) if rng.random() < 0.4 else None
        return cls(process, rounded(std), (time, 3 * time if is_uncertain else time), deviation)

    @property
    def table(self):
        """Return the parameter's entry in a problem file."""
        low, high = self.times
        table = {"process": self.process, "mean": 1, "std": self.std, "log": True}
        table["correlation_time"] = low if low == high else f"Uniform({low}, {high})"
        return table if self.deviation is None else table | {"deviation": self.deviation}

    def factors(self, days, substeps, count, rng):
        """Return the factor after each substep, shaped (days * substeps + 1, count)."""
        steps, sigma = days * substeps + 1, np.sqrt(np.log(1 + self.std**2))
        lag = 1 / substeps / rng.uniform(*self.times, count)
        if self.process == "gaussian":
            half = int(REACH / lag[0])
            weights = np.exp(-((np.arange(-half, half + 1) * lag[0]) ** 2))[:, None]
            noise = rng.standard_normal((steps + 2 * half, count))
            z = signal.fftconvolve(noise, weights / np.linalg.norm(weights), "valid", axes=0)
            if self.deviation is not None:
                correlation = np.exp(-((np.arange(steps)[:, None] * lag[0]) ** 2) / 2)
                z += correlation * (self.deviation - z[0])
            return np.exp(sigma * z - sigma**2 / 2)
        z = rng.standard_normal((steps, count))
        if self.process == "random-walk":
            z[1:] *= np.sqrt(lag)
            z[0] = self.deviation or 0
            return np.exp(sigma * z.cumsum(axis=0))
        if self.deviation is not None:
            z[0] = self.deviation
        kept, spread = np.exp(-lag), np.sqrt(1 - np.exp(-2 * lag))
        for step in range(1, steps):
            z[step] = kept * z[step - 1] + spread * z[step]
        return np.exp(sigma * z - sigma**2 / 2)
