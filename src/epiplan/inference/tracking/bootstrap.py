"""The update for a model in whole people, where blurring would bring dead outbreaks back to life.

The particles are only resampled (Gordon, Salmond and Smith, doi:10.1049/ip-f-2.1993.0015), and
their own random events part the copies. Nothing renews the fixed unknowns u, so those move a
little, around their regression m(x) on the state:

    u' = m(x) + sqrt(1 - h^2) (u - m(x)) + h e,    e ~ Normal(0, var(u - m(x))).
"""

from __future__ import annotations

import numpy as np

from epiplan.inference.sampling.target import kish_size, resample
from epiplan.inference.tracking.coordinates import Coordinates
from epiplan.inference.tracking.update import standardised

_BLUR = 0.05  # h^2, over the share of particles that were lost
_COLLINEAR = 1e-8  # a direction of the states with less of their variance is left out


def resampled(
    particles: np.ndarray,
    weights: np.ndarray,
    fixed: slice,
    coordinates: Coordinates,
    generator: np.random.Generator,
) -> np.ndarray:
    """Equally weighted particles in random order. The `fixed` rows come first."""
    count = weights.size
    particles = particles.take(generator.permutation(resample(weights, count, generator)), axis=1)
    states = standardised(coordinates.forward(particles)[fixed.stop :])[0]
    centred = particles[fixed] - particles[fixed].mean(axis=1, keepdims=True)
    gain = centred @ states.T @ np.linalg.pinv(states @ states.T, _COLLINEAR, hermitian=True)
    residuals = centred - gain @ states
    variances, axes = np.linalg.eigh(residuals @ residuals.T / count)
    noise = axes * np.sqrt(variances.clip(0)) @ generator.standard_normal(residuals.shape)
    blur = _BLUR * max(1 - kish_size(weights) / count, 0)
    particles[fixed] += (np.sqrt(1 - blur) - 1) * residuals + np.sqrt(blur) * noise
    return particles
