"""Random numbers in every lane, with no state and no rejection.

Number c of the stream with key s is mix(s + c g), with the mixing function and the constant g of
SplitMix64 (Steele, Lea and Flood, Fast splittable pseudorandom number generators, 2014). So what a
sample draws depends neither on the other samples nor on the threads.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import special

from epiplan.engine.codegen.blocks import run_blocks
from epiplan.engine.codegen.builder import LANES, VECTOR, Builder, Integer, Operand
from epiplan.engine.codegen.native import Kernel, address, kept_kernel
from epiplan.engine.codegen.translate import emit

WORDS = f"<{LANES} x i64>"
_GOLDEN = 0x9E3779B97F4A7C15
_MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_LAST_SHIFT = 31
_FRACTION_BITS = 52
_BIAS = 1023  # of a double
_UNIFORM_BITS = 32
_LOG_TERMS = 8  # of the series for atanh: the logarithm is within 1e-14

# Below this mean a Poisson count is found by adding up probabilities. So many terms leave 1e-11.
SMALL_MEAN = 10
_POISSON_TERMS = 38
_EXP_SQUARINGS = 7
_EXP_TERMS = 9
# P. J. Acklam's rational functions for the normal quantile, within 1.2e-9. Highest powers first.
_TAIL_BELOW = 0.02425
_CENTRE = (
    (
        -39.69683028665376,
        220.9460984245205,
        -275.9285104469687,
        138.3577518672690,
        -30.66479806614716,
        2.506628277459239,
    ),
    (
        -54.47609879822406,
        161.5858368580409,
        -155.6989798598866,
        66.80131188771972,
        -13.28068155288572,
        1.0,
    ),
)
_TAIL = (
    (
        -7.784894002430293e-3,
        -0.3223964580411365,
        -2.400758277161838,
        -2.549732539343734,
        4.374664141464968,
        2.938163982698783,
    ),
    (7.784695709041462e-3, 0.3224671290700398, 2.445134137142996, 3.754408661907416, 1.0),
)


def _words(code: Builder, operation: str, a: str, b: str | int) -> str:
    other = b if isinstance(b, str) else f"splat (i64 {b})"
    return code.assign(f"{operation} {WORDS} {a}, {other}")


def substream(code: Builder, key: str, counter: Integer) -> str:
    """Return number `counter` of each lane's stream, which can be another stream's key."""
    first = code.assign(
        f"insertelement {WORDS} poison, i64 {code.math('mul', counter, _GOLDEN)}, i64 0"
    )
    mask = f"<{LANES} x i32> zeroinitializer"
    z = _words(
        code, "add", key, code.assign(f"shufflevector {WORDS} {first}, {WORDS} poison, {mask}")
    )
    for shift, multiplier in _MIXING:
        z = _words(code, "mul", _words(code, "xor", z, _words(code, "lshr", z, shift)), multiplier)
    return _words(code, "xor", z, _words(code, "lshr", z, _LAST_SHIFT))


@dataclass(frozen=True, eq=False)
class Draw:
    """Two independent uniform numbers u and v, strictly between 0 and 1, as expressions."""

    symbols: ca.SX

    @classmethod
    def new(cls) -> Draw:
        """Return a draw with fresh symbols."""
        return cls(ca.SX.sym("draw", 4))

    def bound(self, code: Builder, key: str, counter: Integer) -> tuple[ca.SX, list[Operand]]:
        """Return the symbols with their values: 1 + u, 1 + v, and u's mantissa and exponent."""

        def double(bits: str, exponent: int = 0) -> Operand:
            bits = _words(code, "or", bits, (_BIAS + exponent) << _FRACTION_BITS)
            return Operand(code.assign(f"bitcast {WORDS} {bits} to {VECTOR}"), True, code.depth)

        word, spare = substream(code, key, counter), _FRACTION_BITS - _UNIFORM_BITS
        halves = (
            _words(code, "lshr", word, _UNIFORM_BITS),
            _words(code, "and", word, 2**_UNIFORM_BITS - 1),
        )
        first, second = (
            double(_words(code, "or", _words(code, "shl", half, spare), 1 << spare - 1))
            for half in halves
        )
        u = code.assign(f"fsub {VECTOR} {first.name}, splat (double 1.0)")
        bits = code.assign(f"bitcast {VECTOR} {u} to {WORDS}")
        mantissa = double(_words(code, "and", bits, 2**_FRACTION_BITS - 1))
        exponent = double(_words(code, "lshr", bits, _FRACTION_BITS), _FRACTION_BITS)
        return self.symbols, [first, second, mantissa, exponent]

    @property
    def u(self) -> ca.SX:
        """Return the first uniform number."""
        return self.symbols[0] - 1

    @property
    def v(self) -> ca.SX:
        """Return the second uniform number."""
        return self.symbols[1] - 1

    @property
    def exponential(self) -> ca.SX:
        """Return -log u, by log m = log sqrt 2 + 2 atanh s. The library's log takes one lane."""
        mantissa, exponent = self.symbols[2], self.symbols[3] - (2.0**_FRACTION_BITS + _BIAS)
        s = (mantissa - math.sqrt(2)) / (mantissa + math.sqrt(2))
        series = _polynomial([2 / (2 * k + 1) for k in reversed(range(_LOG_TERMS))], s**2)
        return (exponent + 0.5) * -math.log(2) - s * series

    @property
    def normal(self) -> ca.SX:
        """Return a standard normal number: the quantile of u / 2, with the sign of v - 1/2."""
        q, root = (self.u - 1) / 2, ca.sqrt(2 * (self.exponential + math.log(2)))
        in_tail = self.u < 2 * _TAIL_BELOW
        above, below = (
            ca.if_else(in_tail, _polynomial(tail, root), _polynomial(centre, q**2) * factor)
            for tail, centre, factor in zip(_TAIL, _CENTRE, (q, 1), strict=True)
        )
        return ca.copysign(above / below, self.v - 0.5)

    def small_poisson(self, mean: ca.SX) -> ca.SX:
        """Return a Poisson count by inversion, for a mean below `SMALL_MEAN`."""
        taylor = [1 / math.factorial(k) for k in reversed(range(_EXP_TERMS))]
        term = _polynomial(taylor, mean * -(0.5**_EXP_SQUARINGS))
        for _ in range(_EXP_SQUARINGS):
            term = term**2
        count, left = ca.SX(0), self.u
        for k in range(1, _POISSON_TERMS + 1):
            left, term = left - term, term * (mean * (1 / k))
            count = count + (left > 0)
        return count

    def large_poisson(self, mean: ca.SX) -> ca.SX:
        """Return a Poisson count, for a mean of `SMALL_MEAN` or more.

        It comes from the expansion of the quantile in Giles, Algorithm 955: approximation of the
        inverse Poisson cumulative distribution function (2016). The distribution function is within
        3e-4, and that falls as mean^-1.5.
        """
        w, root = self.normal, ca.sqrt(mean)
        quantile = mean + root * w + (2 + w**2) * (1 / 6) - w * (2 + w**2) / (72 * root)
        return ca.fmax(ca.floor(quantile), 0)


def fill_with_normals(target: np.ndarray, keys: np.ndarray, stream: int) -> None:
    """Fill `target`, shaped (numbers, samples), with standard normal numbers.

    A sample's numbers follow from the 64 bits of its key and from the `stream`. The samples must
    make whole blocks of lanes.
    """
    count, stride = target.shape
    arguments = {"target": address(target), "keys": address(keys), "stream": stream}
    kernel = kept_kernel((_normal_kernel,), _normal_kernel)
    run_blocks(kernel, arguments | {"count": count, "stride": stride}, stride // LANES, count)


def binomial(trials: np.ndarray, chances: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return the binomial counts at the quantiles of these standard normal numbers.

    A small count is found by adding up probabilities. A large one comes from the Cornish-Fisher
    expansion of the quantile, which `Draw.large_poisson` is the limit of, and is as accurate.
    """
    p = np.minimum(chances, 1 - chances)
    variance, w = trials * p * (1 - p), normals
    is_small = trials * p < SMALL_MEAN
    skew = (2 + 2 * p + (1 - 2 * p) * w**2) / 6
    bend = w * (14 * p * (1 - p) - 2 - (1 + 2 * p * (1 - p)) * w**2) / 72
    spread = np.sqrt(np.where(is_small, 1, variance))
    counts = np.floor(trials * p + spread * w + skew + bend / spread)

    n, q, left = trials[is_small], p[is_small], special.ndtr(w[is_small])
    term, found = np.exp(n * np.log1p(-q)), np.zeros(n.size)
    for k in range(_POISSON_TERMS):
        left, term = left - term, term * (n - k) / (k + 1) * q / (1 - q)
        if not (left > 0).any():
            break
        found += left > 0
    counts[is_small] = found
    counts = np.clip(counts, 0, trials)
    return np.where(chances > p, trials - counts, counts)


def _normal_kernel() -> Kernel:
    code, draw = Builder("normals"), Draw.new()
    with code.loop(0, code.integer("count")) as row:
        target = code.at(code.pointer("target"), row, code.integer("stride"))
        with code.loop(code.integer("block"), code.integer("last_block")) as block:
            place = code.at(code.pointer("keys"), block, LANES)
            keys = code.assign(f"load {WORDS}, ptr {place}, align 8")
            keys = substream(code, keys, code.integer("stream"))
            code.write(
                emit(code, [draw.bound(code, keys, row)], [draw.normal])[0][0], target, block
            )
    return Kernel(code)


def _polynomial(coefficients: Sequence[float], x: ca.SX) -> ca.SX:
    value = ca.SX(coefficients[0])
    for coefficient in coefficients[1:]:
        value = value * x + coefficient
    return value
