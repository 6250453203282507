"""Draws from a posterior.

A population is carried from the prior to the posterior by tempering, which finds the whole of a
ridge and weighs separate modes. With each parameter's profile, it shapes the proposals and gives
the chains their starts. The draws come from independent Metropolis chains whose proposals no longer
change.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epiplan.inference.diagnostics import effective_size, rhat
from epiplan.inference.mode import Modes, profiles
from epiplan.inference.posterior import Posterior
from epiplan.inference.proposals import Difference, Mixture, Move
from epiplan.inference.transforms import Chart
from epiplan.outcomes.findings import Progress

CHAINS = 40
GOOD_RHAT = 1.01
_FIRST_STEPS, _MOST_STEPS, _MOST_STAGES = 500, 32_000, 150
_WARM = 0.4  # a power of the likelihood
_SURVEY_HEATS, _SURVEYED = (_WARM, _WARM, 0.65, 1.0), 800  # points for each unknown
_MOST_WORK = 6e11  # arithmetic operations in the chains: a minute or two


@dataclass(frozen=True, eq=False)
class Sample:
    points: np.ndarray
    rhat: np.ndarray
    ess: np.ndarray  # of `points`, not of the longer chains that they were thinned from
    steps: int
    evaluations: int
    stopped: str  # "converged", "budget" or "time_limit"


@dataclass(eq=False)
class _Walkers:
    points: np.ndarray
    priors: np.ndarray
    likelihoods: np.ndarray

    def take(self, chosen: np.ndarray) -> _Walkers:
        return _Walkers(self.points[:, chosen], self.priors[chosen], self.likelihoods[chosen])


class Sampler:
    def __init__(
        self,
        posterior: Posterior,
        modes: Modes,
        generator: np.random.Generator,
        progress: Progress,
        deadline: float = np.inf,
    ) -> None:
        self.posterior, self.priors, self.generator = posterior, posterior.priors, generator
        self.progress, self.deadline, self.evaluations = progress, deadline, 0
        self.size = self.priors.size
        self.population = int(np.clip(128 * self.size, 384, 2048))
        self.scouts = int(np.clip(64 * self.size, 256, 2048))  # the walkers that try proposals
        low, high = self.priors.low, self.priors.high
        self.charts = [Chart.of(kind, low, high) for kind in ("plain", "log", "free")]
        # A way into a narrow mode that the tempering passed by.
        self.modes, self.to_modes = modes, _around(modes)
        self.wide: Mixture | None = None  # covers the warm posterior

    def sample(self, draws: int) -> Sample:
        with np.errstate(all="ignore"):
            scores = self.generator.standard_normal((self.size, self.population))
            walkers = self._temper(self._evaluate(self.priors.from_scores(scores)), 0, _WARM)
            self.posterior.predictor.adapt(self.posterior.inputs(walkers.points), slack=30)
            pool = self._survey(np.hstack([walkers.points, self._along_ridges()]))
            if pool is None:
                pool = self._temper(self._evaluate(walkers.points), _WARM, 1).points
            walkers = self._evaluate(pool[:, self._some(pool, self.scouts)])
            self.progress("Tuning the sampler")
            for _ in range(2 if pool.shape[1] > self.population else 3):
                if self.posterior.predictor.adapt(self.posterior.inputs(pool)):
                    walkers = self._evaluate(walkers.points)
                moves, shares, pool = self._tune(walkers, pool)
            return self._run(walkers, moves, shares, draws)

    def _evaluate(self, points: np.ndarray) -> _Walkers:
        priors = self.priors.log_densities(points).sum(axis=0)
        possible = np.isfinite(priors)
        likelihoods = np.full(priors.size, -np.inf)
        if possible.any():
            likelihoods[possible] = self.posterior.log_likelihood(points[:, possible])
        self.evaluations += int(possible.sum())
        return _Walkers(points, np.where(possible, priors, -np.inf), likelihoods)

    def _step(self, walkers: _Walkers, move: Move, heat: float = 1.0) -> float:
        """Returns the share that moved."""
        points, correction = move(walkers.points, self.generator)
        new = self._evaluate(points)
        gain = heat * (new.likelihoods - walkers.likelihoods) + new.priors - walkers.priors
        taken = -self.generator.standard_exponential(gain.size) < gain + correction
        walkers.points = np.where(taken, new.points, walkers.points)
        walkers.priors = np.where(taken, new.priors, walkers.priors)
        walkers.likelihoods = np.where(taken, new.likelihoods, walkers.likelihoods)
        return float(taken.mean())

    def _temper(self, walkers: _Walkers, heat: float, goal: float) -> _Walkers:
        """Raises the likelihood's power from `heat` to `goal`."""
        reaches = np.ones(len(self.charts))
        for stage in range(1, _MOST_STAGES + 1):
            self.progress(f"Approaching the posterior, stage {stage}")
            is_last = stage == _MOST_STAGES or time.perf_counter() > self.deadline
            lift = walkers.likelihoods - walkers.likelihoods.max()
            rise = goal - heat if is_last else _next_rise(lift, goal - heat)
            heat += rise
            pools = [chart.coordinates(walkers.points) for chart in self.charts]
            walkers = walkers.take(self._resampled(np.exp(rise * lift), self.population))
            for _ in range(2 + self.size // 4):
                for k, chart in enumerate(self.charts):
                    moved = self._step(walkers, Difference(chart, pools[k], reaches[k]), heat)
                    reaches[k] = min(1, reaches[k] * np.exp(2 * (moved - 0.25)))
            self._step(walkers, self.to_modes, heat)
            if heat >= goal - 1e-12:
                break
        return walkers

    def _survey(self, pool: np.ndarray) -> np.ndarray | None:
        """Cools a warm pool by importance sampling, or returns None if the weights degenerate.

        Chains are slow to find the thin ends of a curved ridge; a warm proposal covers them.
        """
        count = min(_SURVEYED * self.size, 8192)
        for heat in _SURVEY_HEATS:
            mixtures = [self._pieces(chart, pool) for chart in self.charts]
            drawn, weights, sizes = [], [], []
            for mixture in mixtures:
                points, densities = mixture.sample(count, self.generator)
                found = self._evaluate(points)
                logs = heat * found.likelihoods + found.priors - densities
                odds = np.nan_to_num(np.exp(logs - np.nanmax(logs)))
                odds = odds.clip(max=odds.mean() * np.sqrt(odds.size))  # no one point may dominate
                sizes.append(np.nan_to_num(odds.sum() ** 2 / (odds @ odds)))
                drawn.append(points)
                weights.append(np.nan_to_num(odds / odds.sum() * sizes[-1]))
            if sum(sizes) < 20 * self.size:
                return None
            if heat == _WARM:
                self.wide = mixtures[int(np.argmax(sizes))]
            chosen = self._resampled(np.concatenate(weights), count)
            pool = np.hstack(drawn)[:, self.generator.permutation(chosen)]
        return pool

    def _along_ridges(self) -> np.ndarray:
        """Points near the profile of each parameter, which tempering can lose where it is thin."""
        crest = profiles(self.posterior, self.modes)
        if not crest.log_densities.size:
            return crest.points
        count = min(128 * crest.log_densities.size, 4 * self.population)
        points = _around(crest).sample(count, self.generator)[0]
        return points[:, np.isfinite(self.priors.log_densities(points).sum(axis=0))]

    def _some(self, points: np.ndarray, count: int) -> np.ndarray:
        return self.generator.permutation(points.shape[1])[:count]

    def _resampled(self, weights: np.ndarray, count: int) -> np.ndarray:
        totals = weights.cumsum()
        marks = (np.arange(count) + self.generator.random()) / count
        return np.searchsorted(totals, marks * totals[-1])

    def _pieces(self, chart: Chart, pool: np.ndarray) -> Mixture:
        return Mixture.fitted(
            chart,
            pool,
            int(np.clip(pool.shape[1] // (max(100, self.size**2, 25 * self.size)), 2, 32)),
        )

    def _tune(
        self, walkers: _Walkers, pool: np.ndarray
    ) -> tuple[Sequence[Move], np.ndarray, np.ndarray]:
        """Proposals shaped by `pool`, how often each deserves a turn, and a fresh pool."""
        moves: list[Move] = [self.to_modes, *([self.wide] if self.wide else [])]
        for chart in self.charts:
            whole, pieces = Mixture.fitted(chart, pool, 1), self._pieces(chart, pool)
            moves += [Difference(chart, chart.coordinates(pool), 1), whole, pieces, pieces.nearby]
        free = self.charts[-1]
        jumps, visited = np.full((len(moves), self.size), 1e-300), []
        for turn in range(2 * len(moves)):
            before = free.coordinates(walkers.points)
            self._step(walkers, moves[turn % len(moves)])
            jumps[turn % len(moves)] += ((free.coordinates(walkers.points) - before) ** 2).mean(1)
            visited.append(walkers.points)
        merit = ((jumps / jumps.max(axis=0)) ** 3).mean(axis=1)
        # Every move keeps some turns: a poor one on average may be the only way out of a tail.
        shares = 0.75 * merit / merit.sum() + 0.25 / len(moves)
        return moves, shares, np.hstack(visited[3::3])

    def _run(
        self, population: _Walkers, moves: Sequence[Move], shares: np.ndarray, draws: int
    ) -> Sample:
        walkers = population.take(self._some(population.points, CHAINS))
        each = -(-draws // CHAINS)
        steps, trail, work = max(_FIRST_STEPS, each), list[np.ndarray](), 0.0
        retunings = 3
        while True:
            self.progress(f"Sampling, {CHAINS} chains of {steps:,} steps")
            stopped = ""
            for choice in self.generator.choice(len(moves), steps - len(trail), p=shares):
                self._step(walkers, moves[choice])
                trail.append(walkers.points)
                work += CHAINS * self.posterior.predictor.work
                if len(trail) >= each and time.perf_counter() > self.deadline:
                    stopped = "time_limit"
                elif len(trail) >= each and (work > _MOST_WORK or len(trail) >= _MOST_STEPS):
                    stopped = "budget"
                if stopped:
                    break
            chains = np.array(trail).transpose(1, 0, 2)
            kept = chains[:, np.linspace(len(trail) - 1, 0, each).astype(int)[::-1]]
            rhats = np.array([rhat(x[:: 1 + len(trail) // 4000]) for x in chains])
            sizes = np.array([effective_size(x) for x in kept]).clip(max=draws)
            if rhats.max() < GOOD_RHAT and sizes.min() >= draws / 2:
                stopped = "converged"
            if stopped:
                points = kept.reshape(self.size, -1)[:, -draws:]
                return Sample(points, rhats, sizes, len(trail), self.evaluations, stopped)
            if retunings and rhats.max() > 1.03:
                # The chains have seen more of the posterior than the proposals did.
                pool = chains[:, len(trail) // 4 :].reshape(self.size, -1)
                pool = pool[:, self._some(pool, 16 * self.scouts)]
                self.posterior.predictor.adapt(self.posterior.inputs(pool))
                population = self._evaluate(pool[:, : 2 * self.scouts])
                for _ in range(3):
                    moves, shares, pool = self._tune(population, pool)
                walkers, trail = population.take(np.arange(CHAINS)), []
                retunings -= 1
            steps *= 2


def _around(modes: Modes) -> Mixture:
    centres = modes.chart.coordinates(modes.points).T
    return Mixture(modes.chart, np.ones(len(centres)), centres, modes.covariances)


def _next_rise(lift: np.ndarray, most: float) -> float:
    """The largest rise in heat that leaves half of the possible points effective."""
    lift = lift[np.isfinite(lift)]

    def is_gentle(rise: float) -> bool:
        weights = np.exp(rise * lift)
        return bool(weights.sum() ** 2 >= 0.5 * lift.size * (weights**2).sum())

    if is_gentle(most):
        return most
    low, high = -300.0, np.log(most)
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if is_gentle(np.exp(middle)) else (low, middle)
    return float(np.exp(low))
