"""This module lets a result answer questions about any expression at any time."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from epiplan import uncertainty
from epiplan.analysis.questions import SAMPLES, Condition, Probe, Probes
from epiplan.analysis.replay import Course
from epiplan.engine import sole_use_of_cores
from epiplan.errors import InputError
from epiplan.outcomes.record import Record

if TYPE_CHECKING:
    import pandas as pd

Texts = str | Sequence[str]
_FITS = ("fit", "forecast")
_MOST_VALUES = 50_000_000  # This many numbers take 400 MB.
# A kernel estimate's cost grows with the samples, and its accuracy hardly does.
_DENSITY_SAMPLES = 2**14
_FEWEST_GIVEN = 100  # Fewer samples would leave a chance in doubt by over 10 percentage points.
_ROUNDING = 1e-10  # A spread below this share of the mean is no variation.


class Queries(Record):
    """Each question simulates the result's plan again, on the same quasi-random samples.

    `at` is a time or a date, on the grid or off it, and by default the end. Expressions and times
    may be lists, which are paired; a single one goes with each of the other's. A fit or a forecast
    answers from its fitted.toml, with the levels that are in force.
    """

    def samples(self, expression: Texts, at: Any = None, count: int | None = None) -> pd.DataFrame:
        """Return a row for each simulated epidemic, and a column for each expression and time."""
        import pandas as pd

        probes = self._probes(expression, at)
        labels = [f"{probe.text} at {self.problem.time.label(probe.time)}" for probe in probes]
        return pd.DataFrame(self._values(probes, count).T, columns=labels)

    def probability(
        self, condition: Texts, at: Any = None, given: Texts | None = None, given_at: Any = None
    ) -> float:
        """Return the chance that all the conditions hold, where those that are `given` do.

        `given_at` is by default `at`.
        """
        asked, known = self._conditions(condition, at), []
        if given is not None:
            known = self._conditions(given, at if given_at is None else given_at)
        elif given_at is not None:
            raise InputError("given_at: there is no condition for this time. Add `given`.")
        probes = list(dict.fromkeys(p for part in (*asked, *known) for p in part.probes()))
        values = dict(zip(probes, self._values(probes), strict=True))
        holds = np.logical_and.reduce([part.holds(values) for part in asked])
        if known:
            counted = np.logical_and.reduce([part.holds(values) for part in known])
            if counted.sum() < min(_FEWEST_GIVEN, holds.size):
                raise InputError(
                    f"given: this holds in {counted.sum()} of {holds.size:,} samples, too few for "
                    "a conditional probability. Loosen it, or raise solver.samples."
                )
            holds = holds[counted]
        return float(holds.mean())

    def moments(self, expression: Texts, at: Any = None) -> dict[str, Any]:
        """Return `mean`, `std`, `skewness` and `kurtosis` (3 for a normal), as arrays for lists."""
        found = uncertainty.moments(self._drawn(expression, at))
        return {name: _plain(value) for name, value in found._asdict().items()}

    def quantile(self, expression: Texts, level: ArrayLike, at: Any = None) -> Any:
        """Return the value that a share `level` of the epidemics do not exceed.

        For lists the result is shaped (levels, expressions or times).
        """
        levels = _numbers(level, "level")
        if not ((levels > 0) & (levels < 1)).all():
            raise InputError(f"level: {levels} is not between 0 and 1. Write 95% as 0.95.")
        return _plain(np.quantile(self._drawn(expression, at), levels, axis=-1))

    def density(self, expression: Texts, values: ArrayLike, at: Any = None) -> Any:
        """Return a kernel estimate of the density at `values`.

        For lists it is the joint density, and `values` has a row for each expression or time.
        """
        points = _numbers(values, "values")
        return _plain(uncertainty.density(self._drawn(expression, at, _DENSITY_SAMPLES), points))

    def distribution(self, expression: Texts, values: ArrayLike, at: Any = None) -> Any:
        """Return the chance of being at or below `values`, which are as for `density`."""
        points = _numbers(values, "values")
        return _plain(uncertainty.distribution_function(self._drawn(expression, at), points))

    def correlation(self, expression: Texts, at: Any = None) -> pd.DataFrame:
        """Return Pearson's matrix across times or expressions, with NaN where nothing varies."""
        samples = self.samples(expression, at)
        if samples.shape[1] < 2:
            raise InputError("A correlation needs two times or expressions, as in at=[10, 50].")
        spread = uncertainty.moments(samples.to_numpy().T)
        varies = spread.std > _ROUNDING * np.abs(spread.mean)
        return samples.corr().where(np.outer(varies, varies))

    def sobol_indices(self, expression: str, at: Any = None) -> pd.DataFrame:
        """Return each parameter's `first` and `total` index, or NaN if the value does not vary."""
        import pandas as pd

        if _is_list(expression) or _is_list(at):
            raise InputError("Sobol indices take one expression and one time. Ask for each alone.")
        with sole_use_of_cores():
            table = Probes(self._course, self._probes(expression, at)).sobol()
        return pd.DataFrame(table).set_index("parameter")

    def _going_on(self) -> Course:
        """Return a fit's problem that goes on, with what is in force."""
        from epiplan.inference.fitted import open_fitted
        from epiplan.inference.outcomes import followed_course

        outcome, fitted = self._outcome, open_fitted(self._files)
        today = outcome.fitted.last_observation if outcome.fitted else fitted.time.start
        if outcome.tracking and fitted.time.start < today:
            raise InputError(
                "fitted.toml begins before the last report, so it does not follow the fitted "
                "drift. Make time.end later than the data, leave out fit.plan_from, and fit again."
            )
        origins = outcome.forecast.origins if outcome.forecast else ()
        return followed_course(self.problem, fitted, max(today, fitted.time.start, *origins))

    @cached_property
    def _course(self) -> Course:
        """Return the course of action about which questions are asked."""
        command = self._outcome.command
        if command in _FITS:
            return self._going_on()
        if command not in ("optimize", "simulate", "worth"):
            raise InputError(
                f"The result of a {command} has no single plan to ask about. Simulate or optimize "
                "the problem that you want to look into, and ask that result."
            )
        plan = self._table("plan")
        if self.problem.time.start_date:
            plan = plan.drop(columns="date")
        return Course.of(self.solved, dict(plan))

    def _probes(self, expression: Texts, at: Any) -> list[Probe]:
        """Pair the expressions with the times."""
        texts: list[Any] = list(expression) if _is_list(expression) else [expression]
        times = [self._time(when) for when in (at if _is_list(at) else [at])]
        if not texts or not all(isinstance(text, str) for text in texts):
            raise InputError(f'{expression!r} is not an expression. Give text, such as "I + E".')
        count = max(len(texts), len(times))
        if not {len(texts), len(times)} <= {1, count}:
            raise InputError(
                f"at: {len(times)} times do not pair with {len(texts)} expressions. Give one "
                "time for all, or one for each."
            )
        return [Probe(texts[k % len(texts)], times[k % len(times)]) for k in range(count)]

    def _time(self, when: Any) -> float:
        """Return a time or a date as a time, after checking that it lies within the horizon."""
        span = (self._course.problem if self._outcome.command in _FITS else self.problem).time
        try:
            time = span.end if when is None else span.to_time(when)
        except InputError as error:
            raise InputError(f"at: {error}") from None
        if not span.start <= time <= span.last:
            whose = " of fitted.toml" if self._outcome.command in _FITS else ""
            raise InputError(
                f"at: {when} lies outside [time]{whose}. Choose from {span.label(span.start)} to "
                f"{span.label(span.last)}."
            )
        return time

    def _conditions(self, texts: Texts, at: Any) -> list[Condition]:
        """Parse the conditions, and pair them with the times."""
        read = self.problem.expression
        return [Condition(read(p.text, "condition"), p.time) for p in self._probes(texts, at)]

    def _values(self, probes: list[Probe], count: int | None = None) -> np.ndarray:
        """Return the probes' values, shaped (probes, samples)."""
        count = max(self.problem.solver.samples or 0, SAMPLES) if count is None else count
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"count: {count!r} is not a whole number above 0.")
        if count * len(probes) > _MOST_VALUES:
            raise InputError(
                f"{count:,} samples of {len(probes):,} values pass the limit of {_MOST_VALUES:,} "
                "numbers. Ask for fewer times at once, or fewer samples."
            )
        with sole_use_of_cores():
            return Probes(self._course, probes).values(int(count))

    def _drawn(self, expression: Texts, at: Any, count: int | None = None) -> np.ndarray:
        """Return the values in each sample, with a first axis only if a list was asked for."""
        values = self._values(self._probes(expression, at), count)
        return values if _is_list(expression) or _is_list(at) else values[0]


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _numbers(value: ArrayLike, place: str) -> np.ndarray:
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{place}: expected a number or an array of them, not {value!r}."
        ) from None


def _plain(value: Any) -> Any:
    return value if np.ndim(value) else float(value)
