"""Symbolic scalars, vectors and matrices that remember what they depend on."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import Flag, auto
from itertools import product
from typing import Any

import casadi as ca
import numpy as np

from epiplan.problem import Element

SHAPES = ("a single value", "a vector", "a matrix")
_MAX_MATRIX_PRODUCT = 100


class Misuse(Exception):
    """A fault in an expression. Whoever knows its place turns it into an InputError."""


class Trait(Flag):
    NONE = 0
    SAMPLE = auto()  # uses a state, a peak or an input
    SUMMARY = auto()  # uses a statistic or an aggregate
    VARYING = auto()  # has a value of its own at each moment
    RUNNING = auto()  # uses a total or a peak
    FINAL = auto()
    JUMP = auto()  # uses a comparison as 1 or 0, which has no useful derivative
    GROUPED = auto()  # comes from a value given by group
    DECIDED = auto()  # uses a decision: a constant of this model, which the search may change


@dataclass(frozen=True, eq=False)
class Value:
    sx: ca.SX
    rank: int = 0  # 0 for a scalar, 1 for a column over the groups, 2 for a square matrix
    traits: Trait = Trait.NONE
    number: ca.DM | None = None  # what it comes to, if it is a constant

    def has(self, traits: Trait) -> bool:
        return bool(self.traits & traits)

    @property
    def is_settled(self) -> bool:
        """Whether it is a constant that no search can change."""
        return self.number is not None and not self.has(Trait.DECIDED)

    def elements(self) -> list[ca.SX]:
        """The scalars, row by row."""
        return list(ca.densify(self.sx.T).nonzeros())

    def numbers(self) -> np.ndarray:
        assert self.number is not None
        return np.asarray(self.number.full()).ravel()


def literal(number: float | np.ndarray) -> Value:
    matrix = ca.DM(number)
    return Value(ca.SX(matrix), np.ndim(number), number=matrix)


def traits_of(values: Iterable[Value]) -> Trait:
    traits = Trait.NONE
    for value in values:
        traits |= value.traits
    return traits


def apply(operation: Callable[..., Any], operands: Sequence[Value], rank: int) -> Value:
    """`operation` on the symbols, and on the numbers too if all the operands are constants."""
    number = None
    if all(operand.number is not None for operand in operands):
        number = ca.DM(operation(*(operand.number for operand in operands)))
    sx = operation(*(operand.sx for operand in operands))
    return Value(sx, rank, traits_of(operands), number)


def elementwise(operation: Callable[..., Any], operands: Sequence[Value]) -> Value:
    ranks = {operand.rank for operand in operands}
    if ranks >= {1, 2}:
        raise Misuse(
            "this mixes a matrix and a vector element by element. For their product write "
            "C @ x; to scale the rows or columns of a matrix, multiply it by outer(x, y)."
        )
    return apply(operation, operands, max(ranks))


def matrix_product(left: Value, right: Value) -> Value:
    if left.rank == 0 or right.rank == 0:
        raise Misuse("@ needs a vector or a matrix on each side; for a single value write *")
    rank = left.rank + right.rank - 2
    if rank == 2 and left.sx.size1() > _MAX_MATRIX_PRODUCT:
        raise Misuse(
            f"a product of two matrices is limited to {_MAX_MATRIX_PRODUCT} groups. Start from "
            "the vector, as in A @ (B @ x)."
        )
    if left.rank == 1:
        return apply(lambda a, b: ca.mtimes(b.T, a), (left, right), rank)
    return apply(ca.mtimes, (left, right), rank)


def from_elements(elements: Sequence[ca.SX], rank: int, traits: Trait) -> Value:
    """The inverse of `Value.elements`."""
    sx = ca.vertcat(*elements)
    if rank == 2:
        size = round(len(elements) ** 0.5)
        sx = ca.reshape(sx, size, size).T
    return Value(sx, rank, traits)


def stack(items: Sequence[Value], size: int) -> Value:
    """Scalars as a vector, or vectors as the rows of a matrix."""
    if size == 0:
        raise Misuse("a list gives one value for each group, but there is no [groups] section")
    if len(items) != size:
        raise Misuse(f"the list has {len(items)} entries, but there are {size} groups")
    ranks = {item.rank for item in items}
    if ranks == {0}:
        return apply(ca.vertcat, items, 1)
    if ranks == {1}:
        return apply(lambda *rows: ca.horzcat(*rows).T, items, 2)
    raise Misuse("a list must hold single values (a vector) or lists of them (a matrix)")


def spread(value: Value, rank: int, size: int) -> Value:
    """`value` at the given rank: a scalar goes to each element."""
    if value.rank == rank:
        return value
    if value.rank != 0:
        hint = ' Use sum(x), or x["group"] for one group.' if value.rank == 1 and not rank else ""
        raise Misuse(f"this is {SHAPES[value.rank]}, where {SHAPES[rank]} is needed.{hint}")
    return apply(lambda x: ca.repmat(x, size, size if rank == 2 else 1), (value,), rank)


def element_names(name: str, rank: int, labels: Sequence[str]) -> list[Element]:
    return [Element(name, groups) for groups in product(labels, repeat=rank)]
