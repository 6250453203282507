"""This module is the fit by particle filter: the drifts' paths, R(t) and the fixed unknowns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from epiplan.analysis.reproduction import effective_along
from epiplan.errors import InputError
from epiplan.expressions import listed
from epiplan.inference.estimates import estimates
from epiplan.inference.posterior import Posterior
from epiplan.inference.predictive import PredictiveCheck, compare
from epiplan.inference.record.learning import Lessons
from epiplan.inference.record.track_record import record_origins, span_of
from epiplan.inference.sampling.metropolis import Sample, Stopped
from epiplan.inference.tracking.clouds import sound_draws
from epiplan.inference.tracking.follow import CHAINS, Effort, FilterResult, follow
from epiplan.inference.tracking.paths import FilteredFit, Paths
from epiplan.inference.tracking.replay import replay
from epiplan.inference.tracking.resuming import FilterState, issued_by
from epiplan.inference.tracking.space import EpidemicSpace
from epiplan.inference.tracking.steering import PathSteering
from epiplan.outcomes.findings import Findings, attempt
from epiplan.outcomes.fits import Sampling, Tracking
from epiplan.outcomes.outcome import Outcome

# In standard deviations of the filter's own forecast. A right model goes past it once in a million.
_SURPRISING = 5.0
_FUTURES = 4000  # at least, so that 40 lie beyond each of the outer quantiles of a forecast


def reach_for_record(posterior: Posterior, ahead: float) -> float:
    """Return how far past the last observation a filter must see, if it keeps a record too."""
    return max(ahead, max(posterior.today - posterior.last_time, 0) + span_of(posterior, 0))


def tracked_fit(
    posterior: Posterior,
    ahead: float,
    generator: np.random.Generator,
    effort: Effort,
    earlier: FilterState | None,
) -> TrackedFit:
    """Learn from the earlier forecasts, then follow the data until the filters agree."""
    origins = record_origins(posterior)
    space = EpidemicSpace(posterior, reach_for_record(posterior, ahead) if origins else ahead)
    effort.progress("Following the data with a pilot filter")
    seed = [posterior.problem.solver.seed, 3]
    state = replay(space, seed, origins, span_of(posterior, 0), earlier)
    if isinstance(state.today, str):
        raise InputError(state.today)
    fit = TrackedFit(space, generator, follow(space, state, generator, effort))
    fit.states = {"": state}
    lessons = Lessons(posterior, issued_by(fit.states))
    fit.learnt, fit.track_record = lessons.at(posterior.today), lessons.track_record()
    return fit


class TrackedFit(FilteredFit):
    """This holds the particles at the last observation, and the paths that lead to some of them.

    One of many regions is given `common`: the normal number that they share in each corrected path.
    """

    def __init__(
        self,
        space: EpidemicSpace,
        generator: np.random.Generator,
        followed: FilterResult,
        common: np.ndarray | None = None,
    ) -> None:
        super().__init__(space.posterior, space.ahead, generator)
        self.space, self.followed, self._common = space, followed, common
        # Each use has a stream of its own, so that a forecast is the same whatever else is asked.
        self._for_paths, self._for_replicas = generator.spawn(2)

    @cached_property
    def paths(self) -> Paths:
        space, followed, generator = self.space, self.followed, self._for_paths
        draws, smoothed = self.posterior.spec.draws, followed.paths.shape[2]
        count = max(draws, _FUTURES) if self._common is None else self._common.size - smoothed
        carried = frozenset({*space.names, *(f"{x.name}.deviation" for x in self.model.drifts)})
        # Inputs that bear on no state keep their own distributions.
        idle = [k for k, x in enumerate(self.model.inputs.names) if x not in carried]
        drawn = self.model.inputs.sample(smoothed + count, generator)[idle]

        def points(clouds: Iterable[np.ndarray], steps: range, fixed: np.ndarray) -> np.ndarray:
            inputs = space.inputs(fixed)
            inputs[idle] = drawn[:, : fixed.shape[1]]
            found = np.empty((len(steps), len(inputs) + len(self.model.states), fixed.shape[1]))
            with np.errstate(all="ignore"):
                for point, step, cloud in zip(found, steps, clouds, strict=True):
                    point[:] = space.point(step, cloud, inputs)
            return found

        now, last = followed.paths[-1], space.last
        later = (x for _, x in space.onward(now, generator))
        whole = points(chain(followed.paths, later), range(space.times.size), now)
        sound, ends = sound_draws(whole), followed.last[:, :draws]
        steering, ahead = PathSteering(space, self.learnt, generator), np.empty((0, 0, 0))
        if steering.corrections:
            starts = np.hstack([now[:, sound], followed.last.take(range(count), 1, mode="wrap")])
            clouds = steering.clouds(starts, self._common)
            ahead = points(clouds, range(last, last + len(clouds)), clouds[0])

        # The filters' agreement was measured on all their particles. A plan may depend on any
        # unknown, but two filters are too few to say how well they agree on those.
        effective = followed.agreement.effective
        if followed.chains == CHAINS:
            effective = min(effective, followed.unknowns.effective)
        return Paths(
            times=space.times,
            last=last,
            whole=whole[..., sound],
            ends=points([ends], range(last, last + 1), ends),
            ahead=ahead,
            knots=steering.knots,
            carried=carried,
            variance=max(1 / effective - 1 / followed.last.shape[1], 0),
        )

    @property
    def sampling(self) -> Sampling:
        followed, draws = self.followed, self.posterior.spec.draws
        return Sampling(
            method="regularised particle filter and smoother",
            converged=followed.stopped is Stopped.CONVERGED,
            stopped=followed.stopped.value,
            draws=draws,
            chains=followed.chains,
            steps=self.space.last,
            evaluations=followed.chains * followed.particles,
            ess=min(float(followed.agreement.ess.min()), draws),
            rhat=float(followed.agreement.rhat.max()),
            starts=followed.chains,
        )

    def findings(self) -> Findings:
        findings = self.estimates()
        assert findings.outcome.tracking
        findings.add(self.tracked(findings.outcome.tracking, self.space.transition.integrator))
        return findings

    def estimates(self) -> Findings:
        """Return the estimates of the fixed unknowns, R(t), and how the filter fared."""
        space, followed, posterior = self.space, self.followed, self.posterior
        priors, last, agreement = posterior.priors, space.last, followed.unknowns
        points = priors.from_scores(followed.last[: priors.size, : posterior.spec.draws])
        ess = agreement.ess.clip(max=points.shape[1])
        sample = Sample(
            points, agreement.rhat, ess, last, self.sampling.evaluations, followed.stopped
        )
        findings = estimates(posterior, np.median(points, axis=1, keepdims=True), sample)
        surprises = np.flatnonzero(followed.surprises > _SURPRISING)
        if (earlier := surprises[surprises < last]).size:
            findings.warnings.append(
                self._surprise(earlier, "the paths near those times are rough")
            )
        tracking = Tracking(
            parameters={},
            particles=followed.particles,
            mended=int((followed.parts > 1.5).sum()),
            surprises=tuple(space.times[surprises].tolist()),
            resumed=float(space.times[followed.first - 1]) if followed.first else None,
        )
        findings.add(Outcome(tracking=tracking))
        findings.add(attempt("the reproduction number", lambda: self._reproduction(tracking)))
        return findings

    def _reproduction(self, tracking: Tracking) -> Findings:
        """Return the tables of R(t), and `tracking` with today's value."""
        shown = slice(self.shown[-1] + 1)
        inputs, states = np.split(self.paths.whole[shown], [self.model.inputs.dimension], axis=1)
        tables, now = effective_along(
            self.model, self.space.times[shown], states, inputs, self.space.last
        )
        return Findings(tables=tables, outcome=Outcome(tracking=replace(tracking, R=now)))

    @cached_property
    def comparison(self) -> PredictiveCheck:
        space, paths = self.space, self.followed.paths[..., sound_draws(self.followed.paths)]
        expected = np.vstack(space.expected(enumerate(paths), self.posterior.series))
        fitted, values = np.median(expected, axis=1), space.values(paths[0])
        return compare(self.posterior, fitted, expected, values, self._for_replicas)

    def _faults(self) -> list[str]:
        followed, last, faults = self.followed, self.space.last, []
        if followed.stopped is not Stopped.CONVERGED:
            names = [*self.space.names, *(x.name for x in self.model.drifts)]
            names += [x.name for x in self.model.states]
            agreement, row = followed.agreement, followed.agreement.shortfalls.argmax()
            worst = names[row] if agreement is followed.unknowns else "the next reports"
            faults.append(
                f"The filter reached {followed.stopped.limit} before it converged: {CHAINS} runs "
                f"of {followed.particles:,} particles agree least on {worst} (R-hat "
                f"{agreement.rhat[row]:.3f}; good is under {agreement.good[row]}), and are worth "
                f"{agreement.effective:,.0f} draws. {followed.stopped.advice}"
            )
        if followed.surprises[last] > _SURPRISING:
            faults.append(self._surprise(np.array([last]), "the state at that time is unreliable"))
        return faults

    def _surprise(self, steps: np.ndarray, consequence: str) -> str:
        dates = [self.posterior.problem.time.label(x) for x in self.space.times[steps]]
        return (
            f"The data at {listed(dates, most=5)} lay up to "
            f"{self.followed.surprises[steps].max():.0f} standard deviations from the filter's "
            f"forecast. It would have collapsed, and was led there in small steps, so "
            f"{consequence}. Look for a wrong row or a sudden change, or widen the process's std "
            "or the noise."
        )

    def next_reports(self) -> dict[str, np.ndarray]:
        space, series = self.space, self.posterior.series
        draws = range(max(self.posterior.spec.draws, _FUTURES))
        particles = self.followed.last.take(draws, axis=1, mode="wrap")
        # A series that is late has rows to come whose times lie among the smoothed paths.
        first = space.schedule.step_at(min(x.ends[-1] for x in series)) + 1
        late = [x.take(draws, axis=1, mode="wrap") for x in self.followed.paths[first:]]
        clouds = chain(enumerate(late, first), space.onward(particles, self.generator))
        expected = zip(space.expected(clouds, self.extended), series, self.extended, strict=True)
        to_come = [x[len(x) - longer.ends.size + own.ends.size :] for x, own, longer in expected]
        return self._with_noise(space.values(particles), to_come)
