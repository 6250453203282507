"""Random numbers in every lane, with no state and no rejection.

Number c of the stream with key s is mix(s + c g), with the mixing function and the constant g of
SplitMix64 (Steele, Lea and Flood, Fast splittable pseudorandom number generators, 2014). So what a
sample draws depends neither on the other samples nor on the threads.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import casadi as ca
import numpy as np

from epiplan.engine.codegen.blocks import claimed_blocks, run_blocks
from epiplan.engine.codegen.builder import Builder, Integer, Operand
from epiplan.engine.codegen.elementary import BIAS, FRACTION_BITS
from epiplan.engine.codegen.native import kept_kernel
from epiplan.engine.codegen.translate import emit

# These are SplitMix64's constants: g, the shifts and multipliers of `mix`, and its last shift.
_GOLDEN = 0x9E3779B97F4A7C15
_MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_LAST_SHIFT = 31
_UNIFORM_BITS = 32  # so that one word gives two numbers
_WORK_PER_NORMAL = 10  # as `run_blocks` counts it

# Below this mean a count is found by adding up probabilities. So many terms leave 1e-11.
SMALL_MEAN = 10
_POISSON_TERMS = 38
# P. J. Acklam's rational functions give the normal quantile within 1.2e-9. Powers go downward.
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


def bitwise(code: Builder, operation: str, words: str, other: str | int) -> str:
    """Return an operation on each lane's 64-bit word, with another vector or with a number."""
    other = other if isinstance(other, str) else code.broadcast("i64", other)
    return code.assign(f"{operation} {code.words} {words}, {other}")


def substream(code: Builder, key: str, counter: Integer) -> str:
    """Return number `counter` of each lane's stream, which can be another stream's key."""
    z = bitwise(code, "add", key, code.broadcast("i64", code.math("mul", counter, _GOLDEN)))
    for shift, multiplier in _MIXING:
        z = bitwise(code, "xor", z, bitwise(code, "lshr", z, shift))
        z = bitwise(code, "mul", z, multiplier)
    return bitwise(code, "xor", z, bitwise(code, "lshr", z, _LAST_SHIFT))


class Draw:
    """A Draw stands for two independent uniform numbers u and v, strictly between 0 and 1."""

    def __init__(self) -> None:
        self.symbols = ca.SX.sym("draw", 2)
        self.u, self.v = (self.symbols - 1).elements()
        self.exponential = -ca.log(self.u)  # its mean is 1

    def bound(self, code: Builder, key: str, counter: Integer) -> tuple[ca.SX, list[Operand]]:
        """Return the symbols with their values, which are 1 + u and 1 + v."""
        word, spare = substream(code, key, counter), FRACTION_BITS - _UNIFORM_BITS
        values, one = [], BIAS << FRACTION_BITS | 1 << spare - 1
        for operation, operand in (("lshr", _UNIFORM_BITS), ("and", 2**_UNIFORM_BITS - 1)):
            fraction = bitwise(code, "shl", bitwise(code, operation, word, operand), spare)
            bits = bitwise(code, "or", fraction, one)
            double = code.assign(f"bitcast {code.words} {bits} to {code.doubles}")
            values.append(Operand(double, True, code.depth))
        return self.symbols, values

    @property
    def normal(self) -> ca.SX:
        """Return a standard normal number: the quantile of u / 2, with the sign of v - 1/2."""
        q, root = (self.u - 1) / 2, ca.sqrt(2 * (self.exponential + math.log(2)))
        in_tail = self.u < 2 * _TAIL_BELOW
        tail = [ca.polyval(ca.SX(powers), root) for powers in _TAIL]
        centre = [ca.polyval(ca.SX(powers), q**2) for powers in _CENTRE]
        above = ca.if_else(in_tail, tail[0], centre[0] * q)
        below = ca.if_else(in_tail, tail[1], centre[1])
        return ca.copysign(above / below, self.v - 0.5)


def small_poisson(mean: ca.SX, level: ca.SX) -> ca.SX:
    """Return the Poisson quantile at a level, for a mean below `SMALL_MEAN`."""
    return _inverted(level, ca.exp(-mean), lambda k: mean * (1 / k))


def large_poisson(mean: ca.SX, score: ca.SX) -> ca.SX:
    """Return the Poisson quantile at a normal score's level, for a mean of `SMALL_MEAN` or more.

    It comes from the expansion of the quantile in Giles, Algorithm 955: approximation of the
    inverse Poisson cumulative distribution function (2016), doi:10.1145/2699466.
    """
    w, square, root = score, score**2, ca.sqrt(mean)
    inverse = 1 / root
    last = (-8 / 405 + square * (7 / 810 + square * (1 / 270))) * inverse
    quantile = mean + w * root + (2 + square) * (1 / 6)
    return ca.fmax(ca.floor(quantile + (last - w * (2 + square) * (1 / 72)) * inverse), 0)


def binomial(trials: ca.SX, chance: ca.SX, level: ca.SX, score: ca.SX) -> ca.SX:
    """Return the binomial quantile at a level, whose normal score is given too.

    The rarer of successes and failures is counted. A large count comes from the Cornish-Fisher
    expansion of the quantile, whose distribution function is within about 3e-4.
    """
    is_flipped = chance > 0.5
    p, w = ca.fmin(chance, 1 - chance), ca.if_else(is_flipped, -score, score)
    odds, spread = p / (1 - p), ca.sqrt(trials * p * (1 - p))
    small = _inverted(
        ca.if_else(is_flipped, 1 - level, level),
        ca.exp(trials * ca.log(1 - p)),
        lambda k: (trials - (k - 1)) * (odds * (1 / k)),
    )
    skew = (2 + 2 * p + (1 - 2 * p) * w**2) / 6
    bend = w * (14 * p * (1 - p) - 2 - (1 + 2 * p * (1 - p)) * w**2) / 72
    large = ca.floor(trials * p + spread * w + skew + bend / spread)
    count = ca.fmin(ca.fmax(ca.if_else(trials * p < SMALL_MEAN, small, large), 0), trials)
    return ca.if_else(is_flipped, trials - count, count)


def _inverted(level: ca.SX, term: ca.SX, ratio: Callable[[int], ca.SX]) -> ca.SX:
    """Add up the probabilities to a level, from that of 0 and each one's ratio to the last."""
    count = ca.SX(0)
    for k in range(1, _POISSON_TERMS + 1):
        level, term = level - term, term * ratio(k)
        count = count + (level > 0)
    return count


def fill_with_normals(target: np.ndarray, keys: np.ndarray, stream: int) -> None:
    """Fill `target`, shaped (numbers, samples), with standard normal numbers.

    A sample's numbers follow from the 64 bits of its key and from the `stream`. The samples must
    make whole blocks of lanes.
    """
    count, stride = target.shape
    arrays = {"target": target, "keys": keys, "stream": stream, "count": count, "stride": stride}
    run_blocks(kept_kernel(_normal_kernel), arrays, stride, count * _WORK_PER_NORMAL)


def _normal_kernel() -> Builder:
    code, draw = Builder("normals"), Draw()
    with claimed_blocks(code) as block:
        place = code.past(code.pointer("keys"), block)
        keys = code.assign(f"load {code.words}, ptr {place}, align 8")
        keys, target = substream(code, keys, code.integer("stream")), code.pointer("target")
        with code.loop(0, code.integer("count")) as row:
            ((normal,),) = emit(code, [draw.bound(code, keys, row)], [draw.normal])
            code.write(normal, code.past(target, block), row, code.integer("stride"))
    return code
