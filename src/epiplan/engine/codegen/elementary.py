"""Take exp and log of all lanes at once, since the C library takes one lane at a time.

With x = k log 2 + r for a whole k and |r| <= log(2) / 2, exp x is 2^k times the Taylor series of r.
With x = 2^k m for m from sqrt(1/2) to sqrt(2), and s = (m - 1) / (m + 1),

    log x = k log 2 + 2 (s + s^3 / 3 + s^5 / 5 + ...).

Each series is cut where its next term is below rounding.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from epiplan.engine.codegen.builder import ONE, ZERO, Builder, Operand, literal

FRACTION_BITS = 52  # of a double (IEEE 754)
BIAS = 1023  # of a double's exponent
_EXP_SERIES = [1 / math.factorial(k) for k in range(14)]
_LOG_SERIES = [2 / (2 * k + 1) for k in range(10)]
# This is log 2 in two parts. The first has so few digits that its product with k is exact.
_LOG_TWO = float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33")
_ROUNDER = 1.5 * 2**FRACTION_BITS  # adding this leaves the nearest whole number in the last bits
_LARGEST_EXPONENT = 800.0  # past this, the exponential is zero or infinite


def exp(code: Builder, x: Operand) -> Operand:
    """Return the exponential of a vector."""
    for comparison, end in (("ogt", _LARGEST_EXPONENT), ("olt", -_LARGEST_EXPONENT)):
        x = code.choose(comparison, x, literal(end), literal(end), x)
    rounded = code.add_product(literal(_ROUNDER), x, literal(1 / math.log(2)))
    k = code.binary("fsub", rounded, literal(_ROUNDER))
    for part in _LOG_TWO:
        x = code.add_product(x, k, literal(-part))
    # 2^k is applied in two halves, since it may itself be out of range.
    return code.apply(
        "bitcast {T} {0} to {W}",
        f"sub {{W}} {{2}}, splat (i64 {_bits(_ROUNDER) - 2 * BIAS})",
        "lshr {W} {3}, splat (i64 1)",
        "sub {W} {3}, {4}",
        *(f"shl {{W}} {{{half}}}, splat (i64 {FRACTION_BITS})" for half in (4, 5)),
        *(f"bitcast {{W}} {{{half}}} to {{T}}" for half in (6, 7)),
        "fmul {T} {1}, {8}",
        "fmul {T} {10}, {9}",
        on=(rounded, _series(code, _EXP_SERIES, x)),
    )


def log(code: Builder, x: Operand) -> Operand:
    """Return the logarithm of a vector."""
    tiny = literal(2.0 ** (1 - BIAS))
    # A subnormal number is first scaled up, so that it has an exponent of its own.
    scale = code.choose("olt", x, tiny, literal(2.0**FRACTION_BITS), ONE)
    scaled = code.binary("fmul", x, scale)
    exponent = (
        "bitcast {T} {0} to {W}",
        f"sub {{W}} {{1}}, splat (i64 {_bits(math.sqrt(0.5))})",
        f"ashr {{W}} {{2}}, splat (i64 {FRACTION_BITS})",
    )
    k = code.apply(*exponent, "sitofp {W} {3} to {T}", on=[scaled])
    k = code.binary("fsub", k, code.choose("olt", x, tiny, literal(FRACTION_BITS), ZERO))
    m = code.apply(
        *exponent,
        f"shl {{W}} {{3}}, splat (i64 {FRACTION_BITS})",
        "sub {W} {1}, {4}",
        "bitcast {W} {5} to {T}",
        on=[scaled],
    )
    s = code.binary("fdiv", code.binary("fsub", m, ONE), code.binary("fadd", m, ONE))
    value = code.binary("fmul", s, _series(code, _LOG_SERIES, code.binary("fmul", s, s)))
    value = code.add_product(value, k, literal(math.log(2)))
    undefined = code.choose("oeq", x, ZERO, literal(-math.inf), literal(math.nan))
    value = code.choose("oeq", x, literal(math.inf), x, value)
    return code.choose("ogt", x, ZERO, value, undefined)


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
