"""A fit by particle filter: the paths of the parameters that drift, R(t), and those that do not."""

from __future__ import annotations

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
from epiplan.inference.tracking.follow import FILTERS, Effort, FilterResult, follow
from epiplan.inference.tracking.paths import FilteredFit, Paths
from epiplan.inference.tracking.replay import replay
from epiplan.inference.tracking.space import EpidemicSpace
from epiplan.inference.tracking.steering import sound_paths, steered
from epiplan.outcomes.findings import Findings, attempt
from epiplan.outcomes.fits import Sampling, Tracking
from epiplan.outcomes.outcome import Outcome

# In standard deviations of the filter's own forecast. A right model goes past it once in a million.
_SURPRISING = 5.0
FUTURES = 4000  # at least, so that 40 lie beyond each of the outer quantiles of a forecast


def reach_for_record(posterior: Posterior, ahead: float) -> float:
    """Return how far past the last observation a filter must see, if it keeps a record too."""
    return max(ahead, max(posterior.today - posterior.last_time, 0) + span_of(posterior, 0))


def tracked_fit(
    posterior: Posterior, ahead: float, generator: np.random.Generator, effort: Effort
) -> TrackedFit:
    """Learn from the earlier forecasts, then follow the data until the filters agree."""
    origins = record_origins(posterior)
    space = EpidemicSpace(posterior, reach_for_record(posterior, ahead) if origins else ahead)
    effort.progress("Following the data with a pilot filter")
    replayed = replay(space, origins, span_of(posterior, 0), generator)
    if replayed.fault:
        raise InputError(replayed.fault)
    lessons = Lessons(posterior, replayed.issued)
    fit = TrackedFit(space, generator, follow(space, replayed.particles, generator, effort))
    fit.learnt, fit.track_record = lessons.at(posterior.today), lessons.track_record()
    return fit


class TrackedFit(FilteredFit):
    """The particles at the last observation, and the smoothed paths that lead to some of them.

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
        """The draws of the inputs and the states, from the particles."""
        space, followed, generator = self.space, self.followed, self._for_paths
        later = (x for _, x in space.onward(followed.paths[-1], generator))
        whole = sound_paths(np.array([*followed.paths, *later]))
        draws = self.posterior.spec.draws
        count = max(draws, FUTURES) if self._common is None else self._common.size - whole.shape[2]
        starts = np.hstack([whole[space.last], followed.last.take(range(count), 1, mode="wrap")])
        corrected = steered(space, starts, self.learnt, self._common, generator)

        carried = frozenset({*space.names, *(f"{x.name}.deviation" for x in self.model.drifts)})
        # Inputs that bear on no state keep their own distributions.
        idle = [k for k, x in enumerate(self.model.inputs.names) if x not in carried]
        drawn = self.model.inputs.sample(max(starts.shape[1], draws), generator)[idle]

        def read(clouds: list[np.ndarray] | np.ndarray, first: int) -> np.ndarray:
            found = []
            for step, cloud in enumerate(clouds, first):
                with np.errstate(all="ignore"):
                    found.append(np.vstack([space.inputs(step, cloud), cloud[space.states]]))
                found[-1][idle] = drawn[:, : cloud.shape[1]]
            return np.array(found)

        # The filters' agreement was measured on all their particles. A plan may depend on any
        # unknown, but two filters are too few to say how well they agree on those.
        effective = followed.agreement.effective
        if followed.filters == FILTERS:
            effective = min(effective, followed.unknowns.effective)
        variance = max(1 / effective - 1 / followed.last.shape[1], 0)
        return Paths(
            times=space.times,
            last=space.last,
            whole=read(whole, 0),
            ends=read([followed.last[:, :draws]], space.last),
            ahead=read(corrected.clouds if corrected else [], space.last),
            knots=corrected.knots if corrected else np.empty(0, int),
            carried=carried,
            variance=variance,
        )

    @property
    def sampling(self) -> Sampling:
        followed, draws = self.followed, self.posterior.spec.draws
        return Sampling(
            method="regularised particle filter and smoother",
            converged=followed.stopped is Stopped.CONVERGED,
            stopped=followed.stopped.value,
            draws=draws,
            chains=followed.filters,
            steps=self.space.last,
            evaluations=followed.evaluations,
            ess=min(float(followed.agreement.ess.min()), draws),
            rhat=float(followed.agreement.rhat.max()),
            starts=followed.filters,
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
        sample = Sample(points, agreement.rhat, ess, last, followed.evaluations, followed.stopped)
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
        space, paths = self.space, sound_paths(self.followed.paths)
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
                f"The filter reached {followed.stopped.limit} before it converged: {FILTERS} runs "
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
        space, series, draws = (
            self.space,
            self.posterior.series,
            range(max(self.posterior.spec.draws, FUTURES)),
        )
        particles = self.followed.last.take(draws, axis=1, mode="wrap")
        # A series that is late has rows to come whose times lie among the smoothed paths.
        first = space.schedule.step_at(min(x.ends[-1] for x in series)) + 1
        late = [x.take(draws, axis=1, mode="wrap") for x in self.followed.paths[first:]]
        clouds = chain(enumerate(late, first), space.onward(particles, self.generator))
        expected = zip(space.expected(clouds, self.extended), series, self.extended, strict=True)
        to_come = [x[len(x) - longer.ends.size + own.ends.size :] for x, own, longer in expected]
        return self._with_noise(space.values(particles), to_come)
