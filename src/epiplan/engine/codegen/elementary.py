"""The exponential and the logarithm of eight lanes at once. The library's take one lane at a time.

With x = k log 2 + r for a whole k and |r| <= log(2) / 2, exp x is 2^k times the Taylor series of r.
With x = 2^k m for m from sqrt(1/2) to sqrt(2), and s = (m - 1) / (m + 1),

    log x = k log 2 + 2 (s + s^3 / 3 + s^5 / 5 + ...).

Each series is cut where its next term is below rounding.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from epiplan.engine.codegen.builder import WORDS, Builder, Operand, literal

FRACTION_BITS = 52
BIAS = 1023  # of a double's exponent
_EXP_SERIES = [1 / math.factorial(k) for k in range(14)]
_LOG_SERIES = [2 / (2 * k + 1) for k in range(10)]
# log 2 in two parts, of which the first has so few digits that its product with k is exact.
_LOG_TWO = float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33")
_ROUNDER = 1.5 * 2**FRACTION_BITS  # adding this leaves the nearest whole number in the last bits
_LARGEST_EXPONENT = 800.0  # past this, the exponential is zero or infinite


def choose(
    code: Builder, comparison: str, a: Operand, b: Operand, yes: Operand, no: Operand
) -> Operand:
    """Return `yes` in the lanes where a compares so with b, and `no` in the others."""
    return code.apply(
        f"fcmp {comparison} {{T}} {{0}}, {{1}}",
        "select {B} {4}, {T} {2}, {T} {3}",
        on=(a, b, yes, no),
    )


def exp(code: Builder, x: Operand) -> Operand:
    """Return the exponential of a vector."""
    for comparison, end in (("ogt", _LARGEST_EXPONENT), ("olt", -_LARGEST_EXPONENT)):
        x = choose(code, comparison, x, literal(end), literal(end), x)
    rounded = code.add_product(literal(_ROUNDER), x, literal(1 / math.log(2)))
    k = code.binary("fsub", rounded, literal(_ROUNDER))
    for part in _LOG_TWO:
        x = code.add_product(x, k, literal(-part))
    # 2^k is applied in two halves, since it may itself be out of range.
    return code.apply(
        f"bitcast {{T}} {{0}} to {WORDS}",
        f"sub {WORDS} {{2}}, splat (i64 {_bits(_ROUNDER) - 2 * BIAS})",
        f"lshr {WORDS} {{3}}, splat (i64 1)",
        f"sub {WORDS} {{3}}, {{4}}",
        *(f"shl {WORDS} {{{half}}}, splat (i64 {FRACTION_BITS})" for half in (4, 5)),
        *(f"bitcast {WORDS} {{{half}}} to {{T}}" for half in (6, 7)),
        "fmul {T} {1}, {8}",
        "fmul {T} {10}, {9}",
        on=(rounded, _series(code, _EXP_SERIES, x)),
    )


def log(code: Builder, x: Operand) -> Operand:
    """Return the logarithm of a vector."""
    zero, one, tiny = literal(0), literal(1), literal(2.0 ** (1 - BIAS))
    # A subnormal number is first scaled up, so that it has an exponent of its own.
    scale = choose(code, "olt", x, tiny, literal(2.0**FRACTION_BITS), one)
    scaled = code.binary("fmul", x, scale)
    exponent = (
        f"bitcast {{T}} {{0}} to {WORDS}",
        f"sub {WORDS} {{1}}, splat (i64 {_bits(math.sqrt(0.5))})",
        f"ashr {WORDS} {{2}}, splat (i64 {FRACTION_BITS})",
    )
    k = code.apply(*exponent, f"sitofp {WORDS} {{3}} to {{T}}", on=[scaled])
    k = code.binary("fsub", k, choose(code, "olt", x, tiny, literal(FRACTION_BITS), zero))
    m = code.apply(
        *exponent,
        f"shl {WORDS} {{3}}, splat (i64 {FRACTION_BITS})",
        f"sub {WORDS} {{1}}, {{4}}",
        f"bitcast {WORDS} {{5}} to {{T}}",
        on=[scaled],
    )
    s = code.binary("fdiv", code.binary("fsub", m, one), code.binary("fadd", m, one))
    value = code.binary("fmul", s, _series(code, _LOG_SERIES, code.binary("fmul", s, s)))
    value = code.add_product(value, k, literal(math.log(2)))
    undefined = choose(code, "oeq", x, zero, literal(-math.inf), literal(math.nan))
    value = choose(code, "oeq", x, literal(math.inf), x, value)
    return choose(code, "ogt", x, zero, value, undefined)


def _series(code: Builder, coefficients: Sequence[float], x: Operand) -> Operand:
    """Add up the terms in pairs, so that few operations wait for one another (Estrin's scheme)."""
    terms = [literal(c) for c in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [code.add_product(a, x, b) for a, b in pairs] + terms[len(terms) // 2 * 2 :]
        x = code.binary("fmul", x, x)
    return terms[0]


def _bits(number: float) -> int:
    return int(literal(number).name, 16)
