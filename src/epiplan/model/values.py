"""This module has symbolic arrays over the groupings, which remember what they depend on."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Flag, auto
from functools import reduce
from typing import Any

import casadi as ca
import numpy as np

from epiplan.errors import InputError
from epiplan.expressions import listed
from epiplan.problem.groups import MAX_COMBINATIONS, Axes, Element, elements_of, shape_of


class Misuse(Exception):
    """A Misuse is a fault in an expression. Code that knows its place makes it an InputError."""


@contextmanager
def unplaced() -> Iterator[None]:
    """Turn the error of a package that does not know the place into a `Misuse`."""
    try:
        yield
    except InputError as fault:
        raise Misuse(str(fault)) from None


class Trait(Flag):
    """A Trait says what a value depends on, which decides where it may be used."""

    NONE = 0
    SAMPLE = auto()  # It uses a state, a peak or an input.
    SUMMARY = auto()  # It uses a statistic or an aggregate.
    VARYING = auto()  # It has a value of its own at each moment.
    RUNNING = auto()  # It uses a total or a peak.
    FINAL = auto()  # It is meant only at the end time.
    JUMP = auto()  # It uses a comparison as 1 or 0, which has no useful derivative.
    GROUPED = auto()  # It comes from a value that is given by group.
    DECIDED = auto()  # It uses a decision, which is a constant that the search may change.


@dataclass(frozen=True, eq=False)
class Value:
    """A Value is a symbolic array over some groupings."""

    sx: ca.SX  # The elements form a column, in which the last axis changes fastest.
    axes: Axes = ()  # They are sorted.
    traits: Trait = Trait.NONE
    number: ca.DM | None = None  # Only a constant has this. It is the column in numbers.

    @property
    def rank(self) -> int:
        """Return 0 for a single value, 1 for one by group, and 2 for a matrix."""
        return _rank(self.axes)

    def has(self, traits: Trait) -> bool:
        """Return whether the value has any of these traits."""
        return bool(self.traits & traits)

    @property
    def is_settled(self) -> bool:
        """Return whether it is a constant that no search can change."""
        return self.number is not None and not self.has(Trait.DECIDED)

    def elements(self) -> list[ca.SX]:
        """Return the scalar expressions, with the last axis changing fastest."""
        return list(self.sx.elements())

    def named(self, variable: str) -> dict[Element, ca.SX]:
        """Return the scalar expressions under names such as `variable[old]`."""
        return dict(zip(elements_of(variable, self.axes), self.elements(), strict=True))

    def numbers(self) -> np.ndarray:
        """Return the elements of a constant, as a flat array."""
        assert self.number is not None
        return np.array(self.number.elements())


def column(items: Iterable[ca.SX]) -> ca.SX:
    """Return the items stacked as one dense column."""
    # Each of CasADi's free functions takes tens of microseconds to call, and its methods one.
    parts = list(items)
    if len(parts) == 1 and isinstance(parts[0], ca.SX) and parts[0].is_column():
        joined = ca.SX(parts[0])
    else:
        joined = ca.vcat([ca.SX(0, 1), *parts]) if parts else ca.SX(0, 1)
    return joined if joined.is_dense() else ca.densify(joined)


def literal(number: float | np.ndarray, axes: Axes = ()) -> Value:
    """Return a number or an array as a value. `axes` are those of the array, in any order."""
    flat = np.transpose(number, _sorting(axes)).ravel().tolist() if axes else float(number)
    return Value(ca.SX(flat), tuple(sorted(axes)), number=ca.DM(flat))


def _rank(axes: Axes) -> int:
    return max(map(axes.count, axes), default=0)


def _doubled(axes: Axes) -> Axes:
    """Return the groupings along which a value is a matrix."""
    return tuple(axis for axis in dict.fromkeys(axes) if axes.count(axis) == 2)


def _sorting(axes: Axes) -> list[int]:
    """Return the permutation that sorts the axes."""
    return sorted(range(len(axes)), key=axes.__getitem__)


def described(axes: Axes, is_plain: bool = False) -> str:
    """Return words such as "a vector by age" for a value over the axes, or plainly "a vector"."""
    kind = ("a single value", "a vector", "a matrix")[_rank(axes)]
    if is_plain or not axes:
        return kind
    return f"{kind} by {listed([axis.name for axis in dict.fromkeys(axes)])}"


def traits_of(values: Iterable[Value]) -> Trait:
    """Return all the traits that any of the values has."""
    return reduce(operator.or_, (value.traits for value in values), Trait.NONE)


def apply(operation: Callable[..., Any], operands: Sequence[Value], axes: Axes) -> Value:
    """Apply an operation to the symbols, and to the numbers if all the operands are constants."""
    number = None
    if all(operand.number is not None for operand in operands):
        number = ca.DM(operation(*(operand.number for operand in operands)))
    sx = operation(*(operand.sx for operand in operands))
    return Value(sx, axes, traits_of(operands), number)


def positions(axes: Axes) -> np.ndarray:
    """Return each element's index in the column, as an array over the axes."""
    if (count := math.prod(shape_of(axes))) > MAX_COMBINATIONS**2:
        raise Misuse(f"this comes to {count:,} values. Start from the vector, as in A @ (B @ x).")
    return np.arange(count).reshape(shape_of(axes))


def _taken(value: Value, places: np.ndarray, axes: Axes) -> Value:
    """Return the elements at the indices `places`, which is an array over `axes`, in any order."""
    rows = places.transpose(_sorting(axes)).ravel().tolist()
    return apply(lambda x: x[rows, 0], (value,), tuple(sorted(axes)))


def sliced(value: Value, chosen: Mapping[int, int]) -> Value:
    """Return the value in one group of some axes. `chosen` maps an axis's index to the group's."""
    at = tuple(chosen.get(k, slice(None)) for k in range(len(value.axes)))
    rest = tuple(axis for k, axis in enumerate(value.axes) if k not in chosen)
    return _taken(value, np.asarray(positions(value.axes)[at]), rest) if chosen else value


def common_axes(operands: Iterable[Value]) -> Axes:
    """Return the axes over which the values meet element by element."""
    axes: Axes = ()
    for own in (operand.axes for operand in operands):
        if any(axes.count(axis) not in (0, own.count(axis)) for axis in own):
            raise Misuse(
                "this mixes a matrix and a vector element by element. For their product write "
                "C @ x; to scale the rows or columns of a matrix, multiply it by outer(x, y)."
            )
        axes += tuple(axis for axis in own if axis not in axes)
    return tuple(sorted(axes))


def spread(value: Value, axes: Axes) -> Value:
    """Return the value repeated along those of the axes that it lacks."""
    if value.axes == axes:
        return value
    if extra := [x for x in value.axes if value.axes.count(x) != axes.count(x)]:
        hint = ""
        if value.rank == 1 and extra[0] not in axes:
            over = f', "{extra[0].name}"' if axes else ""
            hint = f' Use sum(x{over}), or x["{extra[0].labels[0]}"] for one group.'
        is_plain = len({*value.axes, *axes}) == 1
        given, needed = (described(x, is_plain) for x in (value.axes, axes))
        raise Misuse(f"this is {given}, where {needed} is needed.{hint}")
    kept = [len(axis.labels) if axis in value.axes else 1 for axis in axes]
    return _taken(value, positions(value.axes).reshape(kept) + np.zeros_like(positions(axes)), axes)


def elementwise(operation: Callable[..., Any], operands: Sequence[Value]) -> Value:
    """Apply an operation element by element, over the operands' common axes."""
    axes = common_axes(operands)
    return apply(operation, [spread(x, axes) if x.axes else x for x in operands], axes)


def stack(items: Sequence[Value], along: Axes) -> Value:
    """Join one item for each group `along` a grouping. Vectors along it become a matrix's rows."""
    if {item.axes.count(along[0]) for item in items} not in ({0}, {1}):
        raise Misuse("a list must hold single values (a vector) or lists of them (a matrix)")
    inner = common_axes(items)
    joined = apply(ca.vertcat, [spread(item, inner) for item in items], ())
    return _taken(joined, positions(along + inner), along + inner)


def summed(value: Value, over: Axes) -> Value:
    """Return the sum of a value over some of its axes."""
    places, axes = positions(value.axes), value.axes
    order = sorted(range(len(axes)), key=lambda k: axes[k] in over)
    kept = tuple(axis for axis in axes if axis not in over)
    rows, count = places.transpose(order).ravel().tolist(), math.prod(shape_of(kept))
    return apply(lambda x: ca.sum1(ca.reshape(x[rows, 0], -1, count)).T, (value,), kept)


def transposed(value: Value) -> Value:
    """Return the value with the rows and columns of each matrix exchanged."""
    places = positions(value.axes)
    for axis in _doubled(value.axes):
        places = places.swapaxes(first := value.axes.index(axis), first + 1)
    return _taken(value, places, value.axes)


def outer(left: Value, right: Value, axes: Axes) -> Value:
    """Return the matrix of left[i] * right[j], for all groups i and j along the axes."""
    pairs = np.meshgrid(*[positions(axes).ravel()] * 2, indexing="ij")
    rows, columns = (
        _taken(spread(side, axes), places.reshape(positions(axes * 2).shape), axes * 2)
        for side, places in zip((left, right), pairs, strict=True)
    )
    return apply(ca.times, (rows, columns), rows.axes)


def matrix_product(left: Value, right: Value) -> Value:
    """Return left @ right, which sums along each grouping that one has twice and both have.

    Along any other, the sides meet element by element. Two vectors give their inner product.
    """
    if not left.axes or not right.axes:
        raise Misuse("@ needs a vector or a matrix on each side; for a single value write *")
    shared = [axis for axis in dict.fromkeys(left.axes) if axis in right.axes]
    doubled = {*_doubled(left.axes), *_doubled(right.axes)}
    inner = tuple(axis for axis in shared if axis in doubled or not doubled)
    if min(left.rank, right.rank) == 1 and (not inner or doubled - {*inner}):
        raise Misuse(
            f"@ acts along a grouping that both sides have, but these are {described(left.axes)} "
            f"and {described(right.axes)}"
        )
    batch = tuple(axis for axis in shared if axis not in inner)

    def arranged(value: Value, is_left: bool) -> tuple[np.ndarray, Axes]:
        """Return the indices, shaped (batch, inner, the rest), and the axes of the rest."""
        axes = value.axes
        # The product runs along the columns of a matrix on the left, and else along its rows.
        first = [axes.index(x) + (axes.count(x) - 1 if is_left else 0) for x in (*batch, *inner)]
        rest = [k for k in range(len(axes)) if k not in first]
        shape = (math.prod(shape_of(batch)), math.prod(shape_of(inner)), -1)
        return positions(axes).transpose(first + rest).reshape(shape), tuple(axes[k] for k in rest)

    (ours, rows), (theirs, columns) = arranged(left, True), arranged(right, False)
    if ours.size * theirs.shape[2] > MAX_COMBINATIONS**2:
        raise Misuse(
            "a product of two matrices is limited to 100 groups. Start from the vector, as in "
            "A @ (B @ x)."
        )

    def multiplied(a: Any, b: Any) -> Any:
        blocks = (
            [ca.reshape(x[at.ravel().tolist(), 0], *at.T.shape) for x, at in ((a, i), (b, j))]
            for i, j in zip(ours, theirs, strict=True)
        )
        return ca.vertcat(*(ca.vec(ca.mtimes(x, y.T).T) for x, y in blocks))

    axes = batch + rows + columns
    return _taken(apply(multiplied, (left, right), ()), positions(axes), axes)
