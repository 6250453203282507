"""Error control: choose the scheme, and the substeps of each segment, once for all samples.

The error of a solution x is estimated by step doubling, against x~ with twice the substeps:

    error = max |x - x~| / (|x~| + floor),    floor = a small share of the state's largest value.

Restarting each segment from x~ gives its local error e. A scheme of order p then needs
(e / tolerance)^(1/p) times the substeps there (Hairer, Norsett and Wanner, Solving Ordinary
Differential Equations I, section II.4). The explicit scheme is tried first. If it needs very many
steps, the implicit one is tried too, and the cheaper is kept.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from itertools import product

import casadi as ca
import numpy as np

from epiplan.engine.codegen.blocks import Pointwise
from epiplan.engine.codegen.builder import LANES
from epiplan.engine.numeric import jacobian
from epiplan.engine.ode.ensemble import Ensemble
from epiplan.engine.ode.mesh import EXPLICIT, IMPLICIT, Mesh
from epiplan.engine.ode.system import System, column, depends
from epiplan.engine.stochastic.network import network_of

# The limits on effort below are plain choices. Each trades the time spent on a model that cannot be
# followed against giving up on one that could be. The reported error is measured either way.
_MOST_SUBSTEPS = 200_000
_MOST_TRIALS = 150
_MOST_CUTS = 20
# Past this many explicit substeps, for each segment or in all, stiffness is the likely cause.
_SUSPECT_PER_SEGMENT = 24
_SUSPECT_IN_ALL = 3000
# An implicit segment with more substeps than this is cut, so that a transient is refined alone.
_SPLIT_AT = 32
# A trial multiplies a segment's substeps, or its parts, by at most this. An estimate from a step
# that is far too long says little.
_MOST_REFINEMENT = 4
# When local errors add up, their tolerance shrinks by the shortfall, times a safety factor.
_SAFETY = 0.7
_MOST_TIGHTENING = 0.02
# Past this relative error, if the explicit scheme breaks down too, there is no answer.
_HOPELESS = 0.05

# A rate that reads the time may hide a narrow pulse, so it is checked at so many times at least.
_PROBES_OF_TIME = 4096
# Errors count relative to a state's value, down to this share of its largest value.
_SMALL = 1e-2
# The fastest growth rate times an implicit step stays under this, which is a third of the way to
# the scheme's pole at 1 / gamma. At `_LOST_AT` times as much, nothing later can be trusted.
_MOST_GROWTH = 0.7
_LOST_AT = 20
# What a sudden emptying misses goes as the square of this share of a state's largest value.
_WORTH_DRAINING = 1e-3
# Events hold each rate for a substep, which is cruder than Runge-Kutta, so they ask at least this.
_FOR_EVENTS = 1e-5
_SHORTEST_STEP = 1e-14  # relative to the time, which is about 50 roundings of it
_TINY = 1e-300  # keeps 0/0 away
# Each sample tests only the segments in which it peaks, so peaks need more of them than states do.
_PEAK_PILOTS = 128
_PEAK_ORDER = 4  # of the interpolant in peaks.py
# So many values of states (32 MB), and of Jacobians (8 MB), are held at once.
_HELD_VALUES = 4_000_000
_HELD_JACOBIANS = 2**20
_CACHED_VALUES = 2**14  # So many are compared at a time, since a large array is slow to allocate.


class IntegrationError(ArithmeticError):
    """An IntegrationError says that no affordable step takes `sample` past `time`."""

    def __init__(self, time: float, sample: np.ndarray) -> None:
        super().__init__(f"the solution cannot be followed after time {time:g}")
        self.time, self.sample = time, sample


def pilots(samples: np.ndarray, count: int = 2 * LANES) -> np.ndarray:
    """Return the samples that choose the step: each input's extremes, and a spread of the rest."""
    if samples.shape[1] <= count:
        return samples
    extremes = np.concatenate([samples.argmin(axis=1), samples.argmax(axis=1)])
    spread = np.linspace(0, samples.shape[1] - 1, max(count - extremes.size, 4)).astype(int)
    return samples[:, np.union1d(extremes, spread)]


def refine(
    system: System, mesh: Mesh, samples: np.ndarray, plan: np.ndarray, tolerance: float
) -> Mesh:
    """Add steps until the estimated relative error of states and peaks is within the tolerance.

    If the budget of substeps runs out first, the returned mesh's `error` says how close it came.
    Smooth peaks are left out, as their rounding depends on the number of segments.
    Random events need steps only to follow rates that change with time.
    """
    if system.chance and network_of(system).is_autonomous:
        return replace(mesh, error=0.0)
    if system.chance:
        return _for_states(system, mesh, pilots(samples), plan, min(tolerance, _FOR_EVENTS))
    mesh = _for_states(system, mesh, pilots(samples), plan, tolerance)
    if system.smooth or not system.peaks.numel():
        return mesh
    return _for_peaks(system, mesh.cut(mesh.substeps), samples, plan, tolerance)


def _for_peaks(
    system: System, mesh: Mesh, samples: np.ndarray, plan: np.ndarray, tolerance: float
) -> Mesh:
    """Cut the segments whose maximum changes when they are read in parts."""
    peaks = slice(-system.peaks.numel(), None)
    reads_time = bool(depends(system.peaks, [system.time])[0])
    error, tolerance = np.inf, max(tolerance, mesh.error)
    for _ in range(_MOST_CUTS):
        parts = np.maximum(_probes(mesh, reads_time), 2)
        affordable = _HELD_VALUES // (2 * int(parts.sum()) * system.states.numel())
        chosen = pilots(samples, int(np.clip(affordable, LANES, _PEAK_PILOTS)))
        last = 2 * np.cumsum(parts) - 1
        marks = np.column_stack([last + 1 - 2 * parts, last]).ravel()
        reference = Ensemble(system, mesh.cut(parts), chosen).states(plan, marks)
        ensemble = Ensemble(system, mesh, chosen)
        found = ensemble.states(plan, _closings(mesh), reference[::2])[:, peaks]
        # No step mends a peak that is undefined.
        defined = np.isfinite(reference[:, peaks])
        wanted = np.where(defined, reference[:, peaks], 0)
        local = _errors(np.where(defined[1::2], found, 0), wanted)
        error = float(local.max())
        if error <= tolerance:
            break
        factors = np.clip((2 * local / tolerance) ** (1 / _PEAK_ORDER), 1, _MOST_REFINEMENT)
        # Other samples peak a little earlier or later than these, so neighbours are cut too.
        is_beside = np.convolve(factors > 1, np.ones(3))[1:-1] > 0
        parts = np.maximum(np.ceil(factors).astype(int), np.where(is_beside, 2, 1))
        if parts.sum() > _MOST_SUBSTEPS // 4 or _shortest(mesh, parts) < 100 * _SHORTEST_STEP:
            break
        mesh = mesh.cut(parts)
    return replace(mesh, error=max(mesh.error, error))


def _probes(mesh: Mesh, reads_time: bool) -> np.ndarray:
    """Return how often each segment must be looked at, so that no narrow pulse is missed."""
    probes = _PROBES_OF_TIME if reads_time else 0
    return np.ceil(np.diff(mesh.edges) / np.ptp(mesh.edges) * probes).astype(int)


def _closings(mesh: Mesh) -> np.ndarray:
    return np.arange(1, 2 * mesh.segments, 2)


def _shortest(mesh: Mesh, parts: np.ndarray) -> float:
    """Return the shortest part of any segment, relative to the time."""
    return float((np.diff(mesh.edges) / parts).min() / np.abs(mesh.edges).max())


def _for_states(
    system: System, mesh: Mesh, samples: np.ndarray, plan: np.ndarray, tolerance: float
) -> Mesh:
    """Choose the scheme and the substeps for the states other than peaks."""
    suspect = min(max(_SUSPECT_PER_SEGMENT * mesh.segments, _SUSPECT_IN_ALL), _MOST_SUBSTEPS)
    first = _step_doubling(system, mesh, samples, plan, tolerance, suspect)
    if first.error <= tolerance:
        return first
    coarse = replace(mesh.stepping(np.ones_like(mesh.substeps)), scheme=IMPLICIT)
    implicit = first if mesh.scheme is IMPLICIT else coarse
    implicit = _step_doubling(system, implicit, samples, plan, tolerance, _MOST_SUBSTEPS // 4)
    if implicit.error <= tolerance and mesh.scheme is IMPLICIT:
        return implicit
    budget = _MOST_SUBSTEPS
    if implicit.error <= tolerance:
        budget = int(implicit.substeps.sum() * IMPLICIT.cost)
    explicit = first if mesh.scheme is EXPLICIT else replace(coarse, scheme=EXPLICIT)
    explicit = _step_doubling(system, explicit, samples, plan, tolerance, budget)
    best = min(explicit, implicit, key=lambda tried: max(tried.error, tolerance))
    if best.error > _HOPELESS and not np.isfinite(explicit.error):
        raise _failure(system, explicit, samples, plan)
    return best


def _step_doubling(
    system: System, mesh: Mesh, samples: np.ndarray, plan: np.ndarray, tolerance: float, budget: int
) -> Mesh:
    """Add substeps of the mesh's scheme until the error is small, or they pass the `budget`."""
    smooth = slice(system.states.numel() - system.peaks.numel())
    local_tolerance, error = tolerance, np.inf
    for _ in range(_MOST_TRIALS):
        finer = mesh.stepping(np.maximum(2 * mesh.substeps, _probes(mesh, system.reads_time)))
        reference = Ensemble(system, finer, samples).states(plan)
        closed = functools.partial(Ensemble(system, mesh, samples).states, plan, _closings(mesh))
        errors = _errors(closed()[:, smooth], reference[:, smooth])
        growth = np.ones(mesh.segments)
        if mesh.scheme is IMPLICIT:
            growth = _growth_per_step(system, mesh, reference, samples, plan) / _MOST_GROWTH
        crossed = _crosses_pole(system, mesh, reference, samples, plan)
        errors[crossed] = np.inf
        error = float(errors.max()) if growth.max() <= 1 else np.inf
        if error <= tolerance:
            break

        local = _errors(closed(reference[::2])[:, smooth], reference[:, smooth])
        local[crossed] = np.inf
        if local.max() <= 2 * local_tolerance and growth.max() <= 1:
            # Each segment is good enough alone, but their errors add up.
            shortfall = np.clip(_SAFETY * tolerance / error, _MOST_TIGHTENING, _SAFETY)
            local_tolerance = min(local_tolerance, local.max()) * shortfall
        wanted = np.clip(local / max(local_tolerance, _TINY), 1, None) ** (1 / mesh.scheme.order)
        wanted = np.minimum(np.maximum(wanted, growth), _MOST_REFINEMENT)
        lost = (growth > _LOST_AT) | ~np.isfinite(local)
        if mesh.scheme is IMPLICIT and lost.any():
            wanted[lost.argmax() + 1 :] = 1  # what follows may be an artefact
        substeps = np.ceil(mesh.substeps * wanted).astype(int)
        if (substeps == mesh.substeps).all():
            substeps = 2 * substeps
        is_costly = substeps.sum() > max(budget, _MOST_REFINEMENT * mesh.segments)
        if is_costly or _shortest(mesh, substeps) < _SHORTEST_STEP:
            break
        mesh = mesh.stepping(substeps)
        if mesh.scheme is IMPLICIT:
            mesh = mesh.cut(np.where(substeps > _SPLIT_AT, _SPLIT_AT // _MOST_REFINEMENT, 1))
    return replace(mesh, error=error)


def _crosses_pole(
    system: System, mesh: Mesh, states: np.ndarray, samples: np.ndarray, plan: np.ndarray
) -> np.ndarray:
    """Mark the segments in which a state overshoots zero and takes a denominator with it.

    Beyond its pole, I / (I + k) is near 1 again, so long steps agree on a false solution.
    """
    before, after = states[::2], states[1::2]
    segment, sample = np.nonzero(((before >= 0) & (after < 0)).any(axis=1))
    crossed = np.zeros(mesh.segments, bool)
    if segment.size and system.denominators.numel():
        rest = [plan[mesh.interval[segment]].T, samples[:, sample], mesh.clock[2 * segment].T]
        evaluate = _reader(system, jacobians=False)
        first, last = (
            np.sign(evaluate(np.vstack([x[segment, :, sample].T, *rest]), system.constant_values))
            for x in (before, after)
        )
        crossed[segment[(first * last < 0).any(axis=0)]] = True
    return crossed


@functools.lru_cache(maxsize=4)
def _reader(system: System, *, jacobians: bool) -> Pointwise:
    """Return a function for the rates' denominators, or else for the rates and their Jacobian."""
    varying = column([system.states, system.controls, system.inputs, system.clock])
    if not jacobians:
        return Pointwise(varying, system.constants, system.denominators)
    slopes = ca.densify(ca.vec(jacobian(system.rate, system.states)))
    return Pointwise(varying, system.constants, ca.vertcat(system.rate, slopes))


def _growth_per_step(
    system: System, mesh: Mesh, states: np.ndarray, samples: np.ndarray, plan: np.ndarray
) -> np.ndarray:
    """Return the fastest growth rate at each segment's start, times its substep.

    A long implicit step damps fast growth just as it damps fast decay, and halving the step does
    not show it: an explosive outbreak would pass for one that dies out. It also empties at once
    a state that drains at a saturated rate, so such a rate, relative to the state, counts too.
    """
    size, clock = system.states.numel(), mesh.clock[::2].T
    steps = np.diff(mesh.edges) / mesh.substeps
    linearised, fastest = _reader(system, jacobians=True), np.zeros(mesh.segments)
    before, after = states[::2], np.abs(states[1::2])
    emptied = (after < _SMALL * before) & (before > _WORTH_DRAINING * before.max(axis=0))
    batch = max(1, _HELD_JACOBIANS // size**2)
    for sample, first in product(range(samples.shape[1]), range(0, mesh.segments, batch)):
        part = np.arange(first, min(first + batch, mesh.segments))
        inputs = np.repeat(samples[:, sample, None], part.size, axis=1)
        known = [states[2 * part, :, sample].T, plan[mesh.interval[part]].T, inputs, clock[:, part]]
        values = linearised(np.vstack(known), system.constant_values).T
        slopes, columns = values[:, :size], values[:, size:].reshape(-1, size, size)
        with np.errstate(all="ignore"):
            drain = -slopes / before[part, :, sample]
            saturated = emptied[part, :, sample] & (drain > -2 * np.einsum("sii->si", columns))
        drain = np.where(saturated, drain, 0).max(axis=1) * steps[part]
        fastest[part] = np.maximum(fastest[part], drain)
        columns = np.nan_to_num(columns * steps[part, None, None], posinf=0, neginf=0)
        # Gershgorin's bound spares most of the eigenvalues.
        bound = np.abs(columns).sum(axis=2) + 2 * np.minimum(np.einsum("sii->si", columns), 0)
        doubt = bound.max(axis=1) > _MOST_GROWTH
        rates = np.linalg.eigvals(columns[doubt]).real.max(axis=1)
        fastest[part[doubt]] = np.maximum(fastest[part[doubt]], rates)
    return fastest


def _errors(found: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return the largest relative error at each segment's end, or infinity if either broke down."""
    largest = np.maximum(reference.max(axis=0, initial=0), -reference.min(axis=0, initial=0))
    if not np.isfinite(largest).all():
        largest = np.abs(np.nan_to_num(reference, posinf=0, neginf=0)).max(axis=0)
    floor, worst = _SMALL * largest + _TINY, np.empty(len(found))
    step = max(_CACHED_VALUES // max(largest.size, 1), 1)
    with np.errstate(all="ignore"):
        for first in range(0, len(found), step):
            part = slice(first, first + step)
            ends = reference[1::2][part]
            errors = np.abs(found[part] - ends) / (np.abs(ends) + floor)
            worst[part] = errors.max(axis=(1, 2), initial=0)
    return np.where(np.isfinite(worst), worst, np.inf)


def _failure(system: System, mesh: Mesh, samples: np.ndarray, plan: np.ndarray) -> IntegrationError:
    """Blame the first sample to break down or, if none does, the first to fall below zero."""
    smooth = slice(system.states.numel() - system.peaks.numel())
    meshes = (mesh, mesh.stepping(2 * mesh.substeps))
    states = np.hstack([Ensemble(system, m, samples).states(plan)[:, smooth] for m in meshes])
    broken = ~np.isfinite(states).all(axis=1)
    if not broken.any():
        broken = ((states < 0) & (states[0] >= 0)).any(axis=1)
    mark = int(broken.any(axis=1).argmax())
    # Of several, the most extreme is the likeliest to have defeated both schemes.
    offsets = np.abs(samples - np.median(samples, axis=1, keepdims=True))
    extremity = (offsets / (offsets.max(axis=1, keepdims=True) + _TINY)).sum(axis=0)
    sample = np.where(broken[mark], extremity, -1).argmax()
    return IntegrationError(float(mesh.edges[mark // 2]), samples[:, sample])
