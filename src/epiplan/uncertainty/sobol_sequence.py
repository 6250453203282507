"""Sobol' points, scrambled by a random linear map and a digital shift.

Point i is the exclusive or of the direction numbers v_k for which bit k of i's Gray code is set.
Beyond the first few, which Joe and Kuo tabulate (doi:10.1137/070709359), a primitive polynomial
x^s + a_1 x^(s-1) + ... + a_s gives

    v_k = a_1 v_(k-1) xor ... xor a_s v_(k-s) xor (v_(k-s) / 2^s).

Each v is then multiplied by a random unit triangular matrix of bits (Matousek,
doi:10.1006/jcom.1998.0489). These are the points of `scipy.stats.qmc.Sobol`, from its copy of the
table, but without the import of `scipy.stats`, which takes longer than a small solve.
"""

from __future__ import annotations

import functools
from pathlib import Path

import numpy as np
import scipy

from epiplan.uncertainty.arrays import Array

_BITS = 30
_TABLE = Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz"


def sobol_points(dimension: int, n: int, seed: int) -> Array:
    """Return points shaped (dimension, n). They are best balanced when n is a power of 2."""
    doublings = (int(n) - 1).bit_length()
    generator, places = np.random.default_rng(seed).spawn(1)[0], np.arange(_BITS)
    shift = generator.integers(2, size=(dimension, _BITS), dtype=np.uint32) @ (1 << places)
    matrices = np.tril(generator.integers(2, size=(dimension, _BITS, _BITS), dtype=np.uint32))
    matrices[:, places, places] = 1
    # The matrices act on the bits from the most significant down.
    numbers = np.array([_direction_numbers(k) for k in range(dimension)]).reshape(-1, 1, _BITS)
    bits = matrices @ (numbers[..., :doublings] >> places[::-1, None] & 1) % 2
    directions = (1 << places[::-1]) @ bits

    points = np.empty((dimension, 1 << doublings), np.uint32)
    points[:, 0] = shift
    for k in range(doublings):  # a Gray code's second half mirrors its first
        points[:, 1 << k : 2 << k] = points[:, (1 << k) - 1 :: -1] ^ directions[:, k, None]
    # The middle of each cell is never 0, where a quantile may be infinite.
    return (points[:, :n] + 0.5) * 2.0**-_BITS


@functools.cache
def _direction_numbers(coordinate: int) -> list[int]:
    if not coordinate:
        return [1 << k for k in reversed(range(_BITS))]
    polynomial, first = (column[coordinate].tolist() for column in _table())
    degree = polynomial.bit_length() - 1
    numbers = [m << (_BITS - 1 - k) for k, m in enumerate(first[:degree])]
    while len(numbers) < _BITS:
        number = numbers[-degree] >> degree
        for back in range(1, degree + 1):
            number ^= numbers[-back] * (polynomial >> (degree - back) & 1)
        numbers.append(number)
    return numbers


@functools.cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    """Return each coordinate's polynomial, and its first direction numbers as odd integers."""
    with np.load(_TABLE) as table:
        return table["poly"], table["vinit"]
