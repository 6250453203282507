"""A parameter that is a random process: mean + std z(t), or the log-normal of that mean and std.

The *deviation* z has one of three laws, with T the correlation time:

    exponential   stationary, of correlation exp(-|lag| / T): an Ornstein-Uhlenbeck process
    gaussian      stationary, of correlation exp(-lag^2 / 2 T^2)
    random-walk   Brownian motion, whose variance grows by 1 in each T

For simulating and planning, z is a Karhunen-Loeve expansion in a few standard normal inputs, which
may be conditioned on z at the start. A filter moves z itself, so for tracking z is a single input.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from epiplan.errors import InputError
from epiplan.model.model import Drift
from epiplan.model.symbols import Symbols, column
from epiplan.model.values import Misuse, Trait, Value, elementwise
from epiplan.problem import Element, Problem, RandomProcess
from epiplan.uncertainty import karhunen_loeve, make_distribution

_POINTS = 201  # at which the modes are tabulated
# A process is worth a warning if its terms keep less than this share of its variance, or if its
# mean is within so many deviations of zero, which it then crosses with a chance above 1e-4.
_ENOUGH_VARIANCE, _CLEAR_OF_ZERO = 0.9, 3.72


@dataclass
class Processes:
    problem: Problem
    symbols: Symbols
    tracked: Collection[str]
    drifts: list[Drift] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def lower(
        self, name: str, process: RandomProcess, mean: Value, std: Value, time: Value
    ) -> Value:
        """`time` is the correlation time."""
        typical_time = self._typical(time)
        if typical_time <= 0 or (std.number is not None and (std.numbers() < 0).any()):
            raise Misuse("correlation_time must be above 0, and std cannot be negative")
        if process.log and mean.number is not None and (mean.numbers() <= 0).any():
            raise Misuse("with log = true the mean must be above 0: it is the parameter's own mean")
        if time.number is None and process.kernel == "gaussian":
            raise Misuse('only an "exponential" process can have an uncertain correlation_time')
        is_tracked = Element.of(name).variable in self.tracked and process.kernel != "gaussian"
        if is_tracked:
            deviation, variance = self._normal(f"{name}.deviation"), ca.SX(1)
        else:
            deviation, variance = self._expansion(name, process, time, typical_time)
        reverts = process.kernel != "random-walk"

        def level(m: ca.SX, s: ca.SX, z: ca.SX) -> ca.SX:
            if not process.log:
                return m + s * z
            # With the variance that z has, this makes the mean exact. A walk keeps its median.
            square = ca.log(1 + (s / m) ** 2)
            return ca.log(m) + ca.sqrt(square) * z - reverts * square * variance / 2

        value = elementwise(level, (mean, std, Value(deviation, (), Trait.SAMPLE | Trait.VARYING)))
        if is_tracked:
            is_drawn = f"{name}.deviation" in self.problem.draws
            first = process.deviation if reverts else process.deviation or 0.0
            self.drifts.append(
                Drift(
                    Element.of(name),
                    deviation,
                    value.sx[0],
                    time.sx,
                    reverts,
                    None if is_drawn else first,
                )
            )
        if process.log:
            return elementwise(ca.exp, (value,))
        is_known = mean.number is not None and std.number is not None
        if is_known and ((m := mean.numbers()) > 0).any():
            spans = (
                1 if reverts else (self.problem.time.last - self.problem.time.start) / typical_time
            )
            if ((m > 0) & (m < _CLEAR_OF_ZERO * std.numbers() * np.sqrt(spans))).any():
                self.warnings.append(
                    f"{name} can be negative at times. If it is a rate, add log = true to keep it "
                    "positive."
                )
        return value

    def _expansion(
        self, name: str, process: RandomProcess, time: Value, typical_time: float
    ) -> tuple[ca.SX, ca.SX]:
        """The deviation, and the variance of the stationary process that it belongs to."""
        span, draws, kernel = self.problem.time, self.problem.draws, process.kernel
        # Fitted terms must keep their meaning whatever `after` is, so they stop at the end.
        last = span.end if self.problem.fit or f"{name}.1" in draws else span.last
        times = np.linspace(span.start if process.since is None else process.since, last, _POINTS)
        is_given = process.deviation is not None or f"{name}.deviation" in draws
        is_anchored = is_given or kernel == "random-walk" or time.number is None
        if (self.problem.fit or is_anchored) and kernel == "exponential":
            # A filter can follow one that is too rough to expand, so the problem must load.
            typical_time = max(typical_time, np.ptp(times) / (_POINTS - 2))
        try:
            modes, share = karhunen_loeve(
                times, typical_time, kernel, process.terms, anchored=is_anchored
            )
        except InputError as fault:
            raise Misuse(str(fault)) from None
        if share < _ENOUGH_VARIANCE:
            self.warnings.append(
                f"{name}: {len(modes)} terms carry only {share:.0%} of this process's variance. "
                "Raise `terms` to keep more."
            )
        shapes = column(
            self.symbols.forcing(f"{name}@{k}", times, np.array(mode), "linear").sx
            for k, mode in enumerate(modes)
        )
        terms = ca.dot(shapes, column(self._normal(f"{name}.{k + 1}") for k in range(len(modes))))
        if not is_anchored:
            return terms, ca.sumsqr(shapes)

        first: ca.SX | float = process.deviation or 0.0
        if f"{name}.deviation" in draws or (not is_given and kernel != "random-walk"):
            first = self._normal(f"{name}.deviation")
        if kernel == "random-walk":
            return first + terms * ca.sqrt(typical_time / time.sx), ca.SX(1)
        ends = times[[0, -1]]
        lag = self.symbols.forcing(f"{name}@lag", ends, ends - ends[0], "linear").sx
        if kernel == "gaussian":
            return first * ca.exp(-((lag / time.sx) ** 2) / 2) + terms, ca.SX(1)
        # The modes are those of the typical T, scaled to the variance that each T gives.
        soon = lag + (times[1] - times[0]) / 2
        ratio = (1 - ca.exp(-2 * soon / time.sx)) / (1 - ca.exp(-2 * soon / typical_time))
        return first * ca.exp(-lag / time.sx) + terms * ca.sqrt(ratio), ca.SX(1)

    def _normal(self, name: str) -> ca.SX:
        law = None if name in self.problem.draws else make_distribution("Normal", [0.0, 1.0], {})
        return self.symbols.input(name, law).sx

    def _typical(self, value: Value) -> float:
        """With each input at its median."""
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
        old = [*symbols.inputs.values(), *(x.sx for x in symbols.constants)]
        new = [*(ca.SX(float(x)) for x in medians), *(ca.SX(x.number) for x in symbols.constants)]
        return float(ca.evalf(ca.substitute([value.sx], old, new)[0]))
