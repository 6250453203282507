"""This module has the checks and conversions that the whole package shares."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from epiplan.errors import InputError

Array = NDArray[np.float64]


def read_only(values: ArrayLike) -> Array:
    """Return a copy in floats that cannot be changed."""
    array = np.array(values, dtype=float, order="C")
    array.flags.writeable = False
    return array


def finite_vector(values: ArrayLike, what: str) -> Array:
    """Return a list of finite numbers as an array, or refuse it by the name `what`."""
    try:
        array = read_only(values)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers") from None
    if array.ndim != 1 or array.size == 0:
        raise InputError(f"{what} must be a list of at least one number")
    bad = np.flatnonzero(~np.isfinite(array))
    if bad.size:
        raise InputError(f"{what} must be finite, but entry {bad[0] + 1} is {array[bad[0]]}")
    return array


def finite_number(value: Any, what: str) -> float:
    """Return a finite number as a float, or refuse it by the name `what`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}")
    return float(value)


def whole_number(value: Any, what: str, least: int) -> int:
    """Return a whole number of at least `least`, or refuse it by the name `what`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}")
    return int(value)
