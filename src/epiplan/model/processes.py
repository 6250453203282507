"""This module writes a random process as mean + std z(t), or the log-normal of that mean and std.

The *deviation* z has one of three laws, with T the correlation time:

    exponential   stationary, of correlation exp(-|lag| / T): an Ornstein-Uhlenbeck process
    gaussian      stationary, of correlation exp(-lag^2 / 2 T^2)
    random-walk   Brownian motion, whose variance grows by 1 in each T

z is drawn exactly at the times of its steps, and runs along straight lines between them. In the
model it is the sum of a few normal inputs times their modes, and of a remainder that the engine
draws for each epidemic (see `uncertainty/process.py`). Where a fit's draws hold the
first part of z, as they do for the weeks that it has corrected, the random part begins after it. A
filter moves z itself, so in a tracked process z is a single input. A fit estimates a gaussian
process by its terms alone, and takes so many that no remainder is left.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np

from epiplan.model.horizon import regular_times
from epiplan.model.lowering import Lowering
from epiplan.model.model import Drift, Remainder
from epiplan.model.values import Misuse, Trait, Value, column, elementwise, unplaced
from epiplan.problem import Element, RandomProcess, TimeSpan
from epiplan.problem.time import DAYS_IN
from epiplan.uncertainty import SteppedProcess, karhunen_loeve, make_distribution
from epiplan.uncertainty.process import CELLS, DrawnProcess

# With steps of d, the variance of an exponential process's integral is too large by (d / T)^2 / 12,
# which is 0.13% with so many steps to a correlation time.
_STEPS_PER_CORRELATION_TIME = 8
# With n steps, the variance of a walk's integral is too small by 1 / (4 n^2), here 0.1%.
_FEWEST_STEPS = 16
# These caps trade accuracy for time and memory. Steps grow longer than a day to stay within the
# first, and a problem that needs more than the second is refused.
_MOST_DAILY_STEPS = 2048
_MOST_STEPS = 16_384
# A normal number falls this many deviations below its mean with a chance of 1e-4.
_CLEAR_OF_ZERO = 3.72


def _step_times(time: TimeSpan, process: RandomProcess, correlation_time: float) -> np.ndarray:
    """Return when a process steps: daily, at each `time.step`, and as often as it changes."""
    span = time.last - time.start
    day = 1 / DAYS_IN.get(time.plain_unit, 1)
    step = max(min(day, time.step, span / _FEWEST_STEPS), span / _MOST_DAILY_STEPS)
    if process.kernel != "random-walk":
        step = min(step, correlation_time / _STEPS_PER_CORRELATION_TIME)
    if span > _MOST_STEPS * step:
        shortest = span / _MOST_STEPS * _STEPS_PER_CORRELATION_TIME
        raise Misuse(f"over this span of time, correlation_time must be at least {shortest:g}")
    # The steps share their times with the grid.
    ratio = round(time.step / step, 9)
    step = time.step / math.ceil(ratio) if ratio >= 1 else time.step * math.floor(1 / ratio)
    times = regular_times(time.start, time.last, step)
    since = time.start if process.since is None else process.since
    if since > time.start:  # The draws give its path until then.
        return np.r_[since, times[times > since + time.slack]]
    return np.union1d(times, [since, time.last])


def path_column(process: str, time: float) -> str:
    """Return the column of [draws] that gives a process's deviation at one time."""
    return f"{process}.deviation({time!r})"


class ProcessLowering:
    """A ProcessLowering writes random processes as expressions. Only a fit gives `tracked`."""

    def __init__(self, lowering: Lowering, tracked: Collection[str] | None) -> None:
        self.problem, self.symbols, self.tracked = lowering.problem, lowering.symbols, tracked
        self.warnings = lowering.warnings
        self.drifts: list[Drift] = []
        self.normals: list[ca.SX] = []  # These inputs make up the deviations.

    @property
    def is_fitting(self) -> bool:
        """Return whether the model is a fit's."""
        return self.tracked is not None

    def lower(
        self, name: str, process: RandomProcess, mean: Value, std: Value, time: Value
    ) -> Value:
        """Return the parameter's value over time. `time` is the correlation time."""
        typical_time = self._typical(time)
        if typical_time <= 0 or (std.number is not None and (std.numbers() < 0).any()):
            raise Misuse("correlation_time must be above 0, and std cannot be negative")
        if process.log and mean.number is not None and (mean.numbers() <= 0).any():
            raise Misuse("with log = true the mean must be above 0: it is the parameter's own mean")
        if time.number is None and process.kernel == "gaussian":
            raise Misuse('only an "exponential" process can have an uncertain correlation_time')
        element = Element.of(name)
        is_tracked = element.variable in (self.tracked or ()) and process.kernel != "gaussian"
        if is_tracked:
            deviation = self._normal(f"{name}.deviation")
        else:
            deviation = self._deviation(name, process, time, typical_time)
        reverts = process.kernel != "random-walk"

        def level(m: ca.SX, s: ca.SX, z: ca.SX) -> ca.SX:
            if not process.log:
                return m + s * z
            # A process that reverts keeps its mean, and a walk keeps its median.
            square = ca.log(1 + (s / m) ** 2)
            return ca.log(m) + ca.sqrt(square) * z - (square / 2 if reverts else 0)

        value = elementwise(level, (mean, std, Value(deviation, (), Trait.SAMPLE | Trait.VARYING)))
        if is_tracked:
            first = process.deviation if reverts else process.deviation or 0.0
            first = None if f"{name}.deviation" in self.problem.draws else first
            self.drifts.append(Drift(element, deviation, value.sx[0], time.sx, reverts, first))
        if process.log:
            return elementwise(ca.exp, (value,))
        if mean.number is not None and std.number is not None:
            means, span = mean.numbers(), self.problem.time
            variance = 1 if reverts else (span.last - span.start) / typical_time  # This is z's.
            if ((means > 0) & (means < _CLEAR_OF_ZERO * std.numbers() * variance**0.5)).any():
                self.warnings.append(
                    f"{name} can be negative at times. If it is a rate, add log = true to keep it "
                    "positive."
                )
        return value

    def _drawn_path(self, name: str) -> tuple[ca.SX, float] | None:
        """Return z(t) as far as the draws give it, and the time at which it then stays level."""
        prefix = path_column(name, 0).removesuffix("0)")
        known = [x for x in self.problem.draws if x.startswith(prefix)]
        if not known:
            return None
        self.symbols.require_noise()  # No cubature rule could serve so many inputs.
        times = np.array([float(x[len(prefix) : -1]) for x in known])
        drawn = DrawnProcess("random-walk", times, 1.0, True, np.empty((0, times.size)))
        remainder = Remainder(name, drawn, column(map(self._normal, known)), ca.SX(1))
        return self.symbols.remainder(remainder), float(times[-1])

    def _deviation(
        self, name: str, process: RandomProcess, time: Value, typical_time: float
    ) -> ca.SX:
        """Return z(t): what follows from its first value, plus its terms and their remainder."""
        draws, kernel, drawn = self.problem.draws, process.kernel, self._drawn_path(name)
        if drawn and drawn[1] >= self.problem.time.last - self.problem.time.slack:
            return drawn[0]
        process = replace(process, since=drawn[1]) if drawn else process
        is_given = bool(drawn) or process.deviation is not None or f"{name}.deviation" in draws
        # The random part of an anchored process starts at 0, and its first value is added apart.
        is_anchored = is_given or kernel == "random-walk" or time.number is None
        stepped = self._stepped(name, process, typical_time, is_anchored=is_anchored)
        times = stepped.times
        shapes = column(
            self.symbols.forcing(f"{name}@{k}", times, np.array(mode), "linear").sx
            for k, mode in enumerate(stepped.modes)
        )
        terms = column(self._normal(f"{name}.{k + 1}") for k in range(len(stepped.modes)))
        deviation = ca.dot(shapes, terms)
        if not (self.is_fitting and kernel == "gaussian"):
            self.symbols.require_noise()
            deviation += self.symbols.remainder(Remainder(name, stepped, terms, time.sx))
        if not is_anchored:
            return deviation

        first: ca.SX | float = process.deviation or 0.0
        if drawn:
            first = drawn[0]
        elif f"{name}.deviation" in draws or (not is_given and kernel != "random-walk"):
            first = self._normal(f"{name}.deviation")
        if kernel == "random-walk":
            return first + deviation
        ends = times[[0, -1]]
        lag = self.symbols.forcing(f"{name}@lag", ends, ends - ends[0], "linear").sx / time.sx
        return first * ca.exp(-(lag**2) / 2 if kernel == "gaussian" else -lag) + deviation

    def _stepped(
        self, name: str, process: RandomProcess, typical_time: float, *, is_anchored: bool
    ) -> SteppedProcess:
        """Return the process at the times of its steps, with the modes of its expansion."""
        span, kernel = self.problem.time, process.kernel
        times = _step_times(span, process, typical_time)
        # Fitted terms must keep their meaning whatever `after` is, so their span stops at the end.
        until = span.end if self.problem.fit or f"{name}.1" in self.problem.draws else span.last
        until = until if until > times[0] else span.last
        smoother_time = typical_time
        if kernel == "exponential":  # If it is too rough to expand, a smoother one lends its modes.
            smoother_time = max(typical_time, (until - times[0]) / (CELLS / 2 - 1))
        expand = partial(
            karhunen_loeve, times, smoother_time, kernel, anchored=is_anchored, until=until
        )
        with unplaced():
            modes, _ = expand(process.terms)
        is_fitted = self.is_fitting or f"{name}.{len(modes) + 1}" in self.problem.draws
        if kernel == "gaussian" and is_fitted:
            # Its spectrum is normal, so a term for each T and two more hold 99.8% of its variance.
            modes, _ = expand(max(len(modes), math.ceil((until - times[0]) / typical_time) + 2))
        return SteppedProcess(kernel, times, typical_time, is_anchored, modes)

    def _normal(self, name: str) -> ca.SX:
        """Return a new standard normal input, or the column of [draws] that has its name."""
        law = None if name in self.problem.draws else make_distribution("Normal", [0.0, 1.0], {})
        self.normals.append(self.symbols.input(name, law).sx)
        return self.normals[-1]

    def _typical(self, value: Value) -> float:
        """Return the value with each input at its median."""
        if value.rank or value.has(Trait.VARYING):
            raise Misuse("correlation_time is one number or distribution, the same at all times")
        if value.number is not None:
            return float(value.numbers()[0])
        symbols, draws = self.symbols, self.problem.draws
        medians = [
            symbols.marginals[name].ppf(0.5)
            if name in symbols.marginals
            else np.median(draws[name])
            for name in symbols.inputs
        ]
        return float(symbols.at_inputs(value.sx, [*map(float, medians)])[0])
