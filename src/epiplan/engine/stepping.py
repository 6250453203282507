"""Error control: choose the scheme, and the substeps of each segment."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epiplan.engine.builder import LANES
from epiplan.engine.ensemble import Ensemble
from epiplan.engine.mesh import EXPLICIT, IMPLICIT, Mesh
from epiplan.engine.system import System, depends

_MOST_SUBSTEPS = 200_000
# Past this many explicit substeps, for each segment or in all, stiffness is the likely cause.
_SUSPECT_PER_SEGMENT, _SUSPECT_IN_ALL = 24, 3000
# A rate that reads the time may hide a narrow pulse, so it is checked at least this finely.
_PROBES_OF_TIME = 4096
# Errors count relative to a state's value, down to this share of its largest value.
_SMALL = 1e-2


class IntegrationError(ArithmeticError):
    """The solution stops being finite just after `time`, at whatever step."""

    def __init__(self, time: float, interval: int, states: np.ndarray, sample: np.ndarray) -> None:
        super().__init__(f"the solution is not finite after time {time:g}")
        self.time, self.interval, self.states, self.sample = time, interval, states, sample


def pilots(samples: np.ndarray, count: int = 2 * LANES) -> np.ndarray:
    """The samples that choose the step for all: each input's extremes, and a spread of the rest."""
    if samples.shape[1] <= count:
        return samples
    extremes = np.concatenate([samples.argmin(axis=1), samples.argmax(axis=1)])
    spread = np.linspace(0, samples.shape[1] - 1, max(count - extremes.size, 4)).astype(int)
    return samples[:, np.union1d(extremes, spread)]


def refine(
    system: System, mesh: Mesh, samples: np.ndarray, plan: np.ndarray, tolerance: float
) -> Mesh:
    """Add substeps until the states' estimated relative error is within the tolerance.

    If the budget of substeps runs out first, the returned mesh's `error` says how close it came.
    """
    samples = pilots(samples)
    suspect = min(max(_SUSPECT_PER_SEGMENT * mesh.segments, _SUSPECT_IN_ALL), _MOST_SUBSTEPS)
    first = _search(system, mesh, samples, plan, tolerance, suspect)
    if first.error <= tolerance:
        return first
    coarse = mesh.stepping(np.ones_like(mesh.substeps))
    tried = [
        _search(system, start, samples, plan, tolerance, budget)
        for start, budget in (
            (first, _MOST_SUBSTEPS),
            (
                replace(coarse, scheme=IMPLICIT if mesh.scheme is EXPLICIT else EXPLICIT),
                _MOST_SUBSTEPS // 4,
            ),
        )
    ]
    best = min(tried, key=lambda m: (max(m.error, tolerance), m.substeps.sum() * m.scheme.cost))
    if not np.isfinite(best.error):
        raise _failure(system, tried[0], samples, plan)
    return best


def _search(
    system: System, mesh: Mesh, samples: np.ndarray, plan: np.ndarray, tolerance: float, budget: int
) -> Mesh:
    least = np.ones_like(mesh.substeps)
    if depends(system.rate, [system.time])[0]:
        share = np.diff(mesh.edges) / (mesh.edges[-1] - mesh.edges[0])
        least = np.ceil(share * _PROBES_OF_TIME).astype(int)
    smooth = slice(system.states.numel() - system.peaks.numel())
    local_tolerance = tolerance
    while True:
        finer = mesh.stepping(np.maximum(2 * mesh.substeps, least))
        reference = Ensemble(system, finer, samples).states(plan)
        ensemble = Ensemble(system, mesh, samples)
        errors = _errors(ensemble.states(plan)[1::2, smooth], reference[:, smooth])
        if errors.max() <= tolerance:
            return replace(mesh, error=float(errors.max()))

        local = _errors(ensemble.states(plan, reference)[1::2, smooth], reference[:, smooth])
        if local.max() <= 2 * local_tolerance:
            # Each segment is good enough alone, but their errors add up.
            shortfall = np.clip(0.7 * tolerance / errors.max(), 0.02, 0.7)
            local_tolerance = min(local_tolerance, local.max()) * shortfall
        growth = np.clip(local / max(local_tolerance, 1e-300), 1, 1e6) ** (1 / mesh.scheme.order)
        substeps = np.ceil(mesh.substeps * np.minimum(growth, 4)).astype(int)
        if (substeps == mesh.substeps).all():
            substeps = 2 * substeps
        if substeps.sum() > max(budget, 4 * mesh.segments):
            return replace(mesh, error=float(errors.max()))
        mesh = mesh.stepping(substeps)


def _errors(found: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The largest relative error at the end of each segment; infinite where either broke down."""
    with np.errstate(all="ignore"):
        sizes = np.abs(reference)
        floor = _SMALL * np.where(np.isfinite(sizes), sizes, 0).max(axis=0) + 1e-300
        errors = np.abs(found - reference[1::2]) / (sizes[1::2] + floor)
    return np.where(np.isfinite(errors), errors, np.inf).max(axis=(1, 2), initial=0)


def _failure(system: System, mesh: Mesh, samples: np.ndarray, plan: np.ndarray) -> IntegrationError:
    states = Ensemble(system, mesh, samples).states(plan)
    broken = ~np.isfinite(states).all(axis=1)
    if not broken.any():
        states = Ensemble(system, mesh.stepping(2 * mesh.substeps), samples).states(plan)
        broken = ~np.isfinite(states).all(axis=1)
    mark = int(broken.any(axis=1).argmax())
    sample, segment = int(broken[mark].argmax()), mark // 2
    return IntegrationError(
        float(mesh.edges[segment]),
        int(mesh.interval[segment]),
        states[2 * segment, :, sample],
        samples[:, sample],
    )
