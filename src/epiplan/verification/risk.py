"""Where a risk is measured: plain Monte Carlo, on samples that the search never saw.

`MonteCarlo` simulates n independent epidemics under the plan, and `Breaches` counts, at each time t
of a chance limit's window, the k(t) in which it is broken. The risk is max_t k(t) / n, with the
interval of Clopper and Pearson, "The use of confidence or fiducial limits illustrated in the case
of the binomial" (1934). Where a table of draws stands for a posterior, the n epidemics are worth
only n' independent trials (`finite_draws.py`), and the interval is that of k n' / n in n'. With a
the risk allowed, the limit is

    kept           if the whole interval is at or below a,
    broken         if the risk is above a + 3 sqrt(a (1 - a) / n'),
    not confirmed  otherwise.

A limit whose true risk is above a must be called kept with a chance of 2.5% at most. A plan that
is given is verified once, on a 95% interval. A search may try again after a failure, so its
attempts share the 2.5%: they take 2%, 0.4%, 0.08% and so on, and their intervals are wider.

A sample breaks the limit if its margin m is positive. The computed margin is off by at most e, so
of n samples the true number of breaches lies between

    k- = #{m > e}    and    k+ = #{m > -e}.

The interval for the risk runs from the lower confidence limit of k- in n to the upper one of k+.
The error e is measured by step doubling: with d the change in m when every step is halved, a method
of order p is off by d / (1 - 2^-p), which is at most 2 d for any p of 1 or more (Hairer, Norsett
and Wanner, Solving Ordinary Differential Equations I, section II.4).

In a model of whole people, halving the leap gives other random events from the first leap on, so
d is mostly noise. Its spread s = std(d) / sqrt(2) is that which the leaps add to a margin. A leap l
puts that spread off by a share l / 2, and the mean by 4/3 mean(d), as its error is of order 2. So
the margins near a bound that lies z deviations out move by at most

    4/3 |mean(d)| + z s l / 2.

That, times the density of the margins at the bound, is added to each end of the interval.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np
from scipy import special

from epiplan.engine import consume_beside
from epiplan.model.model import ChanceConstraint, Model, Statistic
from epiplan.outcomes.constraints import ChanceResult, Interval
from epiplan.outcomes.verdict import Verdict
from epiplan.simulation.integrators import Keep
from epiplan.simulation.simulator import Simulator, fresh_samples, pilot_samples
from epiplan.simulation.summaries import constraint_endpoints, endpoint_times, jumps, last_endpoint
from epiplan.simulation.tails import Tail
from epiplan.uncertainty import risk_interval
from epiplan.verification.finite_draws import draws_variances

MOMENTS = ("mean", "var", "std")  # the statistics that come from a cubature rule instead
# Sampling alone passes this many in one run of 740.
STANDARD_ERRORS = 3
FALSE_CONFIRMATION = 0.025
# Each attempt takes this share of the chance that is left. Most searches need only the first.
_SPENT = 0.8
# A tail keeps this many times the samples beyond its quantile, to estimate the quantile's error.
_TAIL_REACH = 1.2
# With nothing uncertain, a margin within this share of the bound is no breach.
_ON_THE_BOUND = 1e-4
# The samples that are simulated twice, to measure the margins' numerical error.
_ERROR_SAMPLES = 512
# To measure the leaps' error, this share of the samples is simulated with both leaps. At a risk of
# 5%, the noise of mean(d) then widens an interval by about as much as the leaps' spread does.
_LEAP_SHARE = 1 / 8
_MOST_LEAP_SAMPLES = 16_384
# The error at a bound is the largest among this many of the samples that come nearest to it.
_NEAREST = 16
# Numerical error matters if it widens the interval by this share of what sampling gives.
_MATERIAL = 0.1
# Samples near a bound are quicker to pick out than to count among all, if they are few of many.
_SIFTED_FROM = 20_000
_FEW_NEAR = 0.3
_TRIED_FIRST = 64  # samples, to see whether they are few


def confidence_of(attempt: int | None) -> float:
    """Return the confidence of the interval at a search's attempt, from 0, or at the only one."""
    share = 1.0 if attempt is None else _SPENT * (1 - _SPENT) ** attempt
    return 1 - 2 * FALSE_CONFIRMATION * share


def highest_confirmed(allowed: float, trials: float, attempt: int | None) -> float:
    """Return the highest measured risk that confirms `allowed` in n' trials, or 0 if none does."""
    tail = (1 - confidence_of(attempt)) / 2
    if allowed >= 1 or (1 - allowed) ** trials >= tail:
        return float(allowed >= 1)
    return float(special.bdtrik(tail, trials, allowed) / trials)


class MarginError:
    """The error e of a limit's margins where they are near zero, for each endpoint and event."""

    def __init__(self) -> None:
        self._nearest: list[np.ndarray] = []  # distances from zero, and changes

    def add(self, margins: np.ndarray, finer: np.ndarray) -> None:
        """Take in the same samples' margins at the steps in use and at half those."""
        with np.errstate(invalid="ignore"):
            both = np.concatenate([*self._nearest, np.abs([margins, margins - finer])], axis=-1)
        count = min(_NEAREST, both.shape[-1])
        nearest = np.argpartition(both[:1], count - 1, axis=-1)[..., :count]
        self._nearest = [np.take_along_axis(both, nearest, axis=-1)]

    @property
    def bound(self) -> np.ndarray:
        """The error, shaped (endpoints, events, 1). It is 0 where a margin is not a number."""
        return 2 * np.nan_to_num(self._nearest[0][1], posinf=0).max(axis=-1, keepdims=True)


def leap_error(margins: np.ndarray, finer: np.ndarray, leap: float, risk: float) -> float:
    """Return how far the leaps may move a risk, from margins with `leap` and with half of it.

    Both are shaped (endpoints, events, samples). The formula is in this module's description.
    """
    worst = (margins > 0).any(axis=1).sum(axis=1).argmax()
    z, error = abs(special.ndtri(np.clip(risk, 1e-12, 0.5))), 0.0
    for margin, change in zip(margins[worst], (margins - finer)[worst], strict=True):
        change = change[np.isfinite(change)]
        if change.size and (spread := change.std() / math.sqrt(2)):
            density = np.mean(np.abs(margin) <= spread) / (2 * spread)
            error += density * (4 / 3 * abs(change.mean()) + z * spread * leap / 2)
    return float(error)


class Breaches:
    """For each time of a limit's window, the samples in which some event failed."""

    def __init__(
        self,
        limit: ChanceConstraint,
        times: np.ndarray,
        error: np.ndarray | float = 0.0,
        *,
        attempt: int | None = None,
        draws_variance: float = 0.0,
        leap_error: float = 0.0,
    ) -> None:
        """Start counting. `error` is the margins' e, and `leap_error` is in the risk itself.

        `draws_variance` is D of `finite_draws.py`.
        """
        self.limit, self.error, self.leap_error = limit, error, leap_error
        self.confidence, self.draws_variance = confidence_of(attempt), draws_variance
        self.times, self._firsts = np.unique(times, return_index=True)
        self._merged = self.times.size < times.size
        # The rows are k-, k and k+. A column for each time is followed by one for any time.
        self._counts = np.zeros((3, self.times.size + 1), np.int64)
        self.by_event = np.zeros((len(limit.events), self.times.size), np.int64)
        self.count = self.broken_down = 0

    def add(self, margins: np.ndarray, slack: np.ndarray | float = 0.0, *, inside: int = 0) -> None:
        """Count margins shaped (endpoints, events, samples). One that is no number is a breach.

        So many other samples were `inside` the limit at every time, by more than the error.
        """
        self.count += margins.shape[-1] + inside
        worst = margins.max(axis=(0, 1))
        self.broken_down += int((~(worst < np.inf)).sum())
        for row, shift in enumerate((self.error, 0.0, -self.error)):
            failed = np.packbits(~(margins <= slack + shift), axis=-1)
            if self._merged:
                failed = np.bitwise_or.reduceat(failed, self._firsts, axis=0)
            either = np.bitwise_or.reduce(failed, axis=1)
            self._counts[row] += _count(np.vstack([either, np.bitwise_or.reduce(either, axis=0)]))
            if row == 1:
                self.by_event += _count(failed).T

    @property
    def by_time(self) -> np.ndarray:
        """The number of samples that break the limit at each time."""
        return self._counts[1, :-1]

    @property
    def ever(self) -> int:
        """The number of samples that break the limit at any time."""
        return int(self._counts[1, -1])

    @property
    def _at_worst(self) -> list[int]:
        """Return k-, k and k+, each at its own worst time."""
        return [int(count) for count in self._widened[:, :-1].max(axis=1)]

    @property
    def _widened(self) -> np.ndarray:
        """Return the counts, with k- and k+ moved apart in proportion by the leaps' error."""
        share = self.leap_error * self.count / max(self.by_time.max(), 1)
        moved = np.ceil(share * self._counts[1]).astype(np.int64)
        return np.clip(self._counts + [[-1], [0], [1]] * moved, 0, self.count)

    def trials(self, samples: int | None = None) -> float:
        """Return n', the independent trials that so many samples are worth; by default these."""
        return 1 / (1 / (samples or self.count) + self.draws_variance)

    def _limits(self, breaches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and the upper confidence limit for each number of breaches."""
        trials = self.trials()
        return risk_interval(breaches / self.count * trials, trials, self.confidence)

    def interval(self, fewest: int, most: int | None = None) -> Interval:
        """Return the risk's interval, from a number of breaches or from a range of them."""
        most = fewest if most is None else most
        if self.count == 1:  # nothing is uncertain
            return float(fewest), float(most)
        low, high = self._limits(np.array([fewest, most]))
        return float(low[0]), float(high[1])

    def intervals(self) -> np.ndarray:
        """Return the low and the high end of the risk's interval at each time."""
        fewest, most = self._widened[::2, :-1]
        if self.count == 1:
            return np.array([fewest, most], float)
        counts, places = np.unique([fewest, most], return_inverse=True)
        (low, high), (of_fewest, of_most) = self._limits(counts), places.reshape(2, -1)
        return np.array([low[of_fewest], high[of_most]])

    @property
    def needs_shorter_steps(self) -> bool:
        """Return whether the steps' error is a material part of the risk's interval."""
        fewest, breaches, most = self._counts[:, :-1].max(axis=1).tolist()
        widened, sampling = np.ptp(self.interval(fewest, most)), np.ptp(self.interval(breaches))
        return bool(widened > (1 + _MATERIAL) * sampling)

    def result(self) -> ChanceResult:
        """Return the verdict, and the measurements behind it."""
        (fewest, breaches, most), allowed = self._at_worst, self.limit.risk
        interval = self.interval(fewest, most)
        error = math.sqrt(allowed * (1 - allowed) / self.trials()) if self.count > 1 else 0.0
        verdict = Verdict.KEPT if interval[1] <= allowed else Verdict.NOT_CONFIRMED
        if fewest / self.count > allowed + STANDARD_ERRORS * error:
            verdict = Verdict.BROKEN
        texts = [event.text for event in self.limit.events]
        risks = (self.by_event.max(axis=1) / self.count).tolist()
        return ChanceResult(
            require=self.limit.text,
            verdict=verdict,
            method=self.limit.method,
            allowed_risk=allowed,
            risk=breaches / self.count,
            risk_interval=interval,
            risk_numerical_error=max(most - breaches, breaches - fewest) / self.count,
            risk_ever=self.ever / self.count,
            risk_ever_interval=self.interval(*self._widened[::2, -1]),
            worst_time=float(self.times[self.by_time.argmax()]),
            samples=self.count,
            effective_samples=self.trials() if self.draws_variance else None,
            event_risks=dict(zip(texts, risks, strict=True)) if len(texts) > 1 else None,
        )


def _count(bits: np.ndarray) -> np.ndarray:
    return np.bitwise_count(bits).sum(axis=-1, dtype=np.int64)


class MonteCarlo:
    """A simulation in chunks that keeps only breach counts, tails and frequencies."""

    def __init__(
        self,
        model: Model,
        samples: int | np.ndarray,
        generator: np.random.Generator,
        attempt: int | None = None,
    ) -> None:
        self._attempt = attempt
        self.model, self.seen, self._samples, self._generator = model, 0, samples, generator
        self.count = samples.shape[1] if isinstance(samples, np.ndarray) else samples
        if not model.inputs.dimension:
            self.count = 1
        self.sampled = [(i, s) for i, s in enumerate(model.statistics) if s.kind not in MOMENTS]
        self.outputs = [statistic.argument for _, statistic in self.sampled]
        self.outputs += [
            event.margin for limit in model.chance_constraints for event in limit.events
        ]
        if not model.inputs.dimension:
            self.outputs += [e.right for limit in model.chance_constraints for e in limit.events]
        self.two_sided = any(jumps(model, output) for output in self.outputs)

        self._windows = [
            constraint_endpoints(model, limit.during, both_sides=self.two_sided)
            for limit in model.chance_constraints
        ]
        self._rows = [self._rows_for(statistic) for _, statistic in self.sampled]
        self.breaches: tuple[Breaches, ...] = ()
        self.undefined: dict[int, int] = {}

    def run(
        self,
        simulator: Simulator,
        progress: Callable[[int], None] | None,
        undefined_as: float = np.inf,
    ) -> None:
        """Count afresh, always on the same samples."""
        model, self.seen, self.undefined = self.model, 0, {}
        times, errors = endpoint_times(model.grid), self._margin_errors(simulator)
        variances, leaps = self._draws_variances(simulator), self._leap_errors(simulator)
        self.breaches = tuple(
            Breaches(
                limit,
                times[self._windows[k]],
                errors[k],
                attempt=self._attempt,
                draws_variance=variances[k],
                leap_error=leaps[k],
            )
            for k, limit in enumerate(model.chance_constraints)
        )
        self._tails = {
            i: Tail(s.level, self.count, reach=_TAIL_REACH)
            for i, s in self.sampled
            if s.level is not None
        }
        self._frequencies = {i: np.zeros(()) for i, s in self.sampled if s.level is None}
        if isinstance(self._samples, np.ndarray):
            batches: Iterator[np.ndarray] = iter([self._samples])
        else:
            batches = fresh_samples(model, self.count, copy.deepcopy(self._generator))
        keep = self._near_bounds(simulator)

        def chunks() -> Iterator[tuple[np.ndarray, int]]:
            for samples in batches:
                for part, outputs in simulator.chunks(samples, keep):
                    self.seen += part.stop - part.start
                    yield outputs, part.stop - part.start - outputs.shape[-1]
                    if progress:
                        progress(self.seen)

        consume_beside(chunks(), lambda chunk: self._add(*chunk, undefined_as))

    def _near_bounds(self, simulator: Simulator) -> Keep | None:
        """Return a filter for the samples near a bound, if they are few and are all we need."""
        if self.sampled or self.count < _SIFTED_FROM or not simulator.integrator.sifts:
            return None
        limits = [(self._place(k), -np.max(x.error)) for k, x in enumerate(self.breaches)]

        def is_near(outputs: np.ndarray) -> np.ndarray:
            inside = [outputs[place].max(axis=(0, 1)) <= edge for place, edge in limits]
            return ~functools.reduce(np.logical_and, inside)

        tried = simulator(pilot_samples(self.model)[:, :_TRIED_FIRST])
        return is_near if is_near(tried).mean() < _FEW_NEAR else None

    def _draws_variances(self, simulator: Simulator) -> list[float]:
        """Return each limit's D. Samples that were given serve a search, and need no interval."""
        risks = [limit.risk for limit in self.model.chance_constraints]
        if isinstance(self._samples, np.ndarray):
            return [0.0 for _ in risks]

        def margins(samples: np.ndarray) -> list[np.ndarray]:
            chunks = [
                [self._margins(outputs, k).max(axis=1) for k in range(len(risks))]
                for _, outputs in simulator.chunks(samples)
            ]
            return [np.hstack(parts) for parts in zip(*chunks, strict=True)]

        return draws_variances(self.model.inputs, margins, risks)

    def _margin_errors(self, simulator: Simulator) -> list[np.ndarray | float]:
        limits = range(len(self._windows))
        if not (limits and self.model.inputs.dimension and simulator.is_deterministic):
            return [0.0 for _ in limits]
        samples, finer = pilot_samples(self.model)[:, :_ERROR_SAMPLES], simulator.halved()
        errors = [MarginError() for _ in limits]
        for part, outputs in simulator.chunks(samples):
            halved = finer(samples[:, part])
            for k in limits:
                errors[k].add(self._margins(outputs, k), self._margins(halved, k))
        return [error.bound for error in errors]

    def _leap_errors(self, simulator: Simulator) -> list[float]:
        limits = self.model.chance_constraints
        if not (limits and simulator.leap) or isinstance(self._samples, np.ndarray):
            return [0.0 for _ in limits]
        count = int(np.clip(self.count * _LEAP_SHARE, 1, _MOST_LEAP_SAMPLES))
        samples = self.model.inputs.sample(count, np.random.default_rng(0))
        outputs, finer = [
            np.concatenate([part for _, part in each.chunks(samples)], axis=-1)
            for each in (simulator, simulator.halved())
        ]
        return [
            leap_error(self._margins(outputs, k), self._margins(finer, k), simulator.leap, x.risk)
            for k, x in enumerate(limits)
        ]

    def _margins(self, outputs: np.ndarray, index: int, offset: int = 0) -> np.ndarray:
        return outputs[self._place(index, offset)]

    def _place(self, index: int, offset: int = 0) -> tuple[slice, slice]:
        """Return where one chance limit's margins are among the outputs, within its window."""
        sizes = [len(limit.events) for limit in self.model.chance_constraints]
        first = len(self.sampled) + sum(sizes[:index]) + offset
        rows = self._row_of(self._windows[index])
        return slice(rows[0], rows[-1] + 1), slice(first, first + sizes[index])

    def _row_of(self, endpoints: np.ndarray) -> np.ndarray:
        return endpoints if self.two_sided else (endpoints + 1) // 2

    def _rows_for(self, statistic: Statistic) -> np.ndarray:
        """Return the rows at which anything reads the statistic, as tails are costly to keep."""
        model = self.model
        every = np.arange(2 * model.grid.size - 2)
        readers = [a.argument for a in model.aggregates] + list(model.summary_outputs.values())
        if any(ca.depends_on(reader, statistic.symbol) for reader in readers):
            return np.unique(self._row_of(every))
        endpoints = [every[[last_endpoint(model), -1]]] + [
            constraint_endpoints(model, limit.during, both_sides=True)
            for limit in model.constraints
            if ca.depends_on(limit.left - limit.right, statistic.symbol)
        ]
        return np.unique(self._row_of(np.concatenate(endpoints)))

    def _add(self, outputs: np.ndarray, inside: int, undefined_as: float) -> None:
        for output, ((i, _), rows) in enumerate(zip(self.sampled, self._rows, strict=True)):
            values = outputs[rows, output]
            if undefined := int(np.isnan(values.max(axis=0)).sum()):
                self.undefined[i] = self.undefined.get(i, 0) + undefined
                values[np.isnan(values)] = undefined_as
            if i in self._tails:
                self._tails[i].add(values)
            else:
                self._frequencies[i] = self._frequencies[i] + (values <= 0).sum(axis=1)
        events = sum(len(limit.events) for limit in self.model.chance_constraints)
        for index, breaches in enumerate(self.breaches):
            slack: np.ndarray | float = 0.0
            if not self.model.inputs.dimension:
                # With nothing uncertain the plan runs along the bound, to the solver's accuracy.
                slack = _ON_THE_BOUND * np.abs(self._margins(outputs, index, offset=events))
            breaches.add(self._margins(outputs, index), slack, inside=inside)

    @np.errstate(invalid="ignore")
    def fill(self, values: np.ndarray, errors: np.ndarray) -> None:
        """Write the sampled statistics and their standard errors into their rows."""
        row_of_endpoint = self._row_of(np.arange(values.shape[1]))
        for (i, statistic), rows in zip(self.sampled, self._rows, strict=True):
            if statistic.kind == "probability":
                value = self._frequencies[i] / self.count
                error = np.sqrt(value * (1 - value) / self.count)
            elif statistic.kind == "quantile":
                value, error = self._tails[i].quantile, self._tails[i].quantile_error
            else:
                value, error = self._tails[i].cvar, self._tails[i].cvar_error
            nearest = np.minimum(np.searchsorted(rows, row_of_endpoint), rows.size - 1)
            values[i], errors[i] = value[nearest], np.nan_to_num(error, posinf=0)[nearest]
