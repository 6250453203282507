"""The largest value that an expression takes within one segment of the mesh.

Controls are constant there, and forcings linear. With s from 0 to 1, values g0 and g1 at the ends,
and slopes d0 and d1 by s, the cubic Hermite interpolant

    p(s) = g0 + d0 s + B s^2 + C s^3,   B = 3 (g1 - g0) - 2 d0 - d1,   C = d0 + d1 - 2 (g1 - g0)

is within h^4 max|d^4 g / dt^4| / 384 of g on a segment of length h (Hairer, Norsett and Wanner,
Solving Ordinary Differential Equations I, on dense output).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca

from epiplan.model.symbols import column

# A search along a segment compares this many even steps, and then halves the step so many times.
# That places a corner to within 4e-6 of the segment.
_SCAN = 4
_HALVINGS = 16
# This keeps 0/0 out of a flat segment, and its cube is still a number.
_TINY = 1e-60
# Under a square root, this keeps it and its second derivative finite at a width of zero.
_FLOOR_OF_ROOT = 1e-150
_CORNERS = (ca.OP_FMAX, ca.OP_FMIN, ca.OP_FABS)


def smooth_max(a: ca.SX, b: ca.SX, width: ca.SX) -> ca.SX:
    """Return a hyperbola that lies above max(a, b) by at most half the width.

    It is convex, and curved everywhere so that Newton's method sees the corner coming.
    """
    larger, gap = ca.if_else(a > b, a, b), ca.if_else(a > b, a - b, b - a)
    return larger + width**2 / 2 / (gap + ca.sqrt(gap**2 + (width**2 + _FLOOR_OF_ROOT)))


@dataclass(frozen=True)
class _Cubic:
    g0: ca.SX
    g1: ca.SX
    d0: ca.SX
    d1: ca.SX

    def _coefficients(self) -> tuple[ca.SX, ca.SX]:
        rise = self.g1 - self.g0
        return 3 * rise - 2 * self.d0 - self.d1, self.d0 + self.d1 - 2 * rise

    def __call__(self, s: ca.SX) -> ca.SX:
        b, c = self._coefficients()
        return self.g0 + s * (self.d0 + s * (b + s * c))

    def may_pass(self, level: ca.SX) -> ca.SX:
        """Return whether it may pass a level above both ends, by its Bezier control points."""
        return (self.g0 + self.d0 * (1 / 3) > level) + (self.g1 - self.d1 * (1 / 3) > level)

    def vertex(self) -> ca.SX:
        """Return where the local maximum is, or any point if the segment has none."""
        b, c = self._coefficients()
        total = ca.fabs(b) + ca.sqrt(ca.fabs(b**2 - 3 * c * self.d0))
        s = ca.if_else(b < 0, self.d0, total) / ca.if_else(b < 0, total, -3 * c)
        return ca.if_else(ca.logic_and(s > 0, s < 1), s, 1)

    def smooth_vertex(self, width: ca.SX) -> ca.SX:
        """Return the root of the secant of the slope, or the end if the slope rises there.

        Its error enters p squared, which keeps the fourth order. A huge slope, as a stiff model
        has after a switch, moves it to the other end, where that slope has no weight.
        """
        rising = ca.sqrt(self.d0**2 + width**2 + _TINY**2)
        return rising / (rising + smooth_max(-self.d1, ca.SX(0), width))


class _Peak(NamedTuple):
    symbol: ca.SX
    argument: ca.SX
    when: ca.SX  # the s at which it was last raised
    value: ca.SX  # at the end of the segment


class Segment:
    """A Segment writes the peaks at its closing end, and collects what its opening end must hold.

    `moving` are the symbols that change in a segment, at `rates`. Peaks come inner ones first.
    """

    def __init__(self, moving: ca.SX, rates: ca.SX, span: ca.SX) -> None:
        self._moving, self._rates, self._span = moving, rates, span
        self.held: list[ca.SX] = []
        self.holds: list[ca.SX] = []
        self.overshoot = ca.SX(0)  # above 0 if a peak may be passed between the ends
        self._cubics: dict[int, _Cubic] = {}
        self._peaks: list[_Peak] = []

    def exact(self, peak: ca.SX, argument: ca.SX) -> ca.SX:
        """Return the peak at the end of the segment."""
        best, when = self._at_end(argument), ca.SX(1)
        at_ends = ca.fmax(peak, best)
        for branch in _branches(argument):
            if self._reads_peaks(branch) or _has_corner(branch):
                s, value = _highest(self._along(branch))
                self.overshoot = ca.SX(1)
            elif ca.depends_on(branch, self._moving):
                s = self._cubic(branch).vertex()
                value = self._cubic(branch)(s)
                self.overshoot += self._cubic(branch).may_pass(at_ends)
            else:
                continue
            # An interpolant that is not a number loses, and an end that is not a number stays.
            best, when = ca.if_else(value > best, value, best), ca.if_else(value > best, s, when)
        self._peaks.append(_Peak(peak, argument, when, ca.fmax(peak, best)))
        return self._peaks[-1].value

    def smooth(self, peak: ca.SX, argument: ca.SX, width: ca.SX) -> ca.SX:
        """Return the peak with its corners rounded. A peak of peaks is read at the ends alone."""
        value = self._at_end(argument)
        if not self._reads_peaks(argument) and ca.depends_on(argument, self._moving):
            cubic = self._cubic(argument)
            value = cubic(cubic.smooth_vertex(width))
        self._peaks.append(_Peak(peak, argument, ca.SX(1), smooth_max(peak, value, width)))
        return self._peaks[-1].value

    def _reads_peaks(self, expression: ca.SX) -> bool:
        return any(ca.depends_on(expression, peak.symbol) for peak in self._peaks)

    def _at_end(self, expression: ca.SX) -> ca.SX:
        symbols = column(peak.symbol for peak in self._peaks)
        return ca.substitute(expression, symbols, column(peak.value for peak in self._peaks))

    def _cubic(self, expression: ca.SX) -> _Cubic:
        key = expression.element_hash()
        if key not in self._cubics:
            slope = ca.densify(ca.jtimes(expression, self._moving, self._rates))
            # The root of an empty compartment has a value, but no slope.
            slope = ca.if_else(ca.fabs(slope) < ca.inf, slope, 0)
            value, first = ca.SX.sym("value"), ca.SX.sym("slope")
            self.held += [value, first]
            self.holds += [expression, slope]
            self._cubics[key] = _Cubic(value, expression, self._span * first, self._span * slope)
        return self._cubics[key]

    def _along(self, expression: ca.SX) -> Callable[[ca.SX], ca.SX]:
        """Return the expression at s, from interpolants of what it reads, which have no corners."""
        moving = [x for x in self._moving.elements() if ca.depends_on(expression, x)]
        inner = [peak for peak in self._peaks if ca.depends_on(expression, peak.symbol)]
        arguments = [self._along(peak.argument) for peak in inner]
        symbols = column([*moving, *(peak.symbol for peak in inner)])

        def at(s: ca.SX) -> ca.SX:
            values = [self._cubic(x)(s) for x in moving]
            for peak, argument in zip(inner, arguments, strict=True):
                so_far = ca.fmax(peak.symbol, argument(s))
                values.append(ca.if_else(s >= peak.when, peak.value, so_far))
            return ca.substitute(expression, symbols, column(values))

        return at


def _branches(expression: ca.SX) -> list[ca.SX]:
    """Return the expressions of which this is the maximum."""
    found, pending = [], [expression]
    while pending:
        node = pending.pop()
        if node.op() == ca.OP_FMAX:
            pending += [node.dep(0), node.dep(1)]
        elif node.op() == ca.OP_FABS:
            pending += [node.dep(0), -node.dep(0)]
        else:
            found.append(node)
    return found


def _has_corner(expression: ca.SX) -> bool:
    function = ca.Function("corners", ca.symvar(expression), [expression])
    return any(function.instruction_id(k) in _CORNERS for k in range(function.n_instructions()))


def _highest(function: Callable[[ca.SX], ca.SX]) -> tuple[ca.SX, ca.SX]:
    """Return where a function on [0, 1] is highest, and its value there."""
    when, best = ca.SX(0), ca.SX(-ca.inf)
    trials = [ca.SX(k / _SCAN) for k in range(_SCAN + 1)]
    for halving in range(_HALVINGS + 1):
        for s in trials:
            value = function(s)
            best, when = ca.if_else(value > best, value, best), ca.if_else(value > best, s, when)
        step = 0.5 ** (halving + 1) / _SCAN
        trials = [ca.fmax(when - step, 0), ca.fmin(when + step, 1)]
    return when, best
