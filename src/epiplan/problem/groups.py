"""This module holds the groupings along which quantities vary, and names their elements."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

from epiplan.errors import InputError
from epiplan.expressions import listed
from epiplan.spelling import suggestion

MAX_COMBINATIONS = 1000  # The manual states this limit on combinations of groups.
_BAND = re.compile(r"(\d+(?:\.\d+)?)\s*(?:(\+)|[-–]\s*(\d+))?")


class Element(str):
    """An element names one scalar. `I[old,north]` is `I` in one group of each of two groupings.

    It is the text that heads a column and keys a summary, so it serves wherever a name does.
    """

    variable: str
    groups: tuple[str, ...]
    stage: int  # This is above 0 for a hidden stage of a waiting time, which no output shows.

    def __new__(cls, variable: str, groups: Iterable[str] = (), stage: int = 0) -> Element:
        groups = tuple(groups)
        text = variable + (f"[{','.join(groups)}]" if groups else "")
        self = super().__new__(cls, f"{text} (stage {stage})" if stage else text)
        self.variable, self.groups, self.stage = str(variable), groups, stage
        return self

    def __getnewargs__(self) -> tuple[str, tuple[str, ...], int]:  # type: ignore[override]
        return self.variable, self.groups, self.stage

    @classmethod
    def of(cls, name: str) -> Element:
        """Return the element of a name, which may be plain text from a user or a stored table."""
        if isinstance(name, Element):
            return name
        variable, bracket, inside = name.rpartition("[")
        if not bracket or not inside.endswith("]"):
            return cls(name)
        return cls(variable, inside[:-1].split(","))

    @property
    def whole(self) -> Element:
        """Return the compartment that a hidden stage is part of."""
        return Element(self.variable, self.groups)

    def renamed(self, variable: str) -> Element:
        """Return another variable in the same groups."""
        return Element(variable, self.groups)


@dataclass(frozen=True, order=True)
class Grouping:
    """A grouping divides people one way, such as by age. They sort as [groups] lists them."""

    position: int
    name: str
    labels: tuple[str, ...] = field(compare=False)

    @property
    def midpoints(self) -> tuple[float, ...] | None:
        """Return the middle of each band, if the labels are like 20-39, 65+ or 7."""
        found, width = [], 10.0  # An open band that comes first is taken to be a decade wide.
        for label in self.labels:
            band = _BAND.fullmatch(label.strip())
            if band is None:
                return None
            low = float(band[1])
            if not band[2]:  # An open band is taken to be as wide as the one before it.
                width = float(band[3]) + 1 - low if band[3] else 0.0
            found.append(low + width / 2)
        return tuple(found)


# A quantity's axes are the groupings that it varies along. A single value has none, and a matrix
# has its grouping twice: for the rows, then for the columns.
Axes = tuple[Grouping, ...]


def shape_of(axes: Iterable[Grouping]) -> tuple[int, ...]:
    """Return the number of groups along each axis."""
    return tuple(len(axis.labels) for axis in axes)


def elements_of(variable: str, axes: Axes) -> list[Element]:
    """Return the name of each scalar of a variable. The last axis changes fastest."""
    return [Element(variable, groups) for groups in product(*(axis.labels for axis in axes))]


def picked(axes: Axes, labels: Sequence[str]) -> dict[int, int]:
    """Return the groups that `labels` name, as a position along each axis, by the axis's index."""
    if len(labels) == len(axes) and all(x in a.labels for x, a in zip(labels, axes, strict=True)):
        return {k: axes[k].labels.index(label) for k, label in enumerate(labels)}
    found: dict[int, int] = {}
    for label in labels:
        fitting = [k for k, axis in enumerate(axes) if label in axis.labels]
        names = list(dict.fromkeys(axes[k].name for k in fitting))
        if not fitting:
            hint = suggestion(label, [x for axis in axes for x in axis.labels])
            raise InputError(f"there is no group {label!r}. {hint}")
        if len(names) > 1:
            raise InputError(
                f"{label!r} is a group of {listed(names)}. Name one of each grouping, in order."
            )
        if not (free := [k for k in fitting if k not in found]):
            raise InputError(f"this names too many groups of {names[0]}; remove {label!r}")
        found[free[0]] = axes[free[0]].labels.index(label)
    return found


@dataclass(frozen=True)
class Groups:
    """A `Groups` holds the groupings of a problem. Every compartment is split by all of them."""

    axes: Axes

    @property
    def name(self) -> str:
        """Return the groupings' names in words, such as `age and town`."""
        return listed([axis.name for axis in self.axes])

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """Return the label of each combination of groups, such as `old,north`."""
        return tuple(",".join(element.groups) for element in elements_of("", self.axes))

    def fitting(self, length: int) -> Grouping:
        """Return the one grouping that a list of this length can be meant for."""
        fits = [axis for axis in self.axes if len(axis.labels) == length]
        if len(fits) > 1:
            raise InputError(
                f"a list of {length} fits {listed([axis.name for axis in fits])} alike. Say which "
                f'is meant, as in {{ values = [...], by = "{fits[0].name}" }}, with a list of '
                "names for a list of lists."
            )
        if not fits:
            sizes = [
                f"{len(x.labels)} groups" + (f" by {x.name}" if len(self.axes) > 1 else "")
                for x in self.axes
            ]
            raise InputError(f"the list has {length} entries, but there are {listed(sizes)}")
        return fits[0]

    def written(self, axes: Axes, values: object) -> object:
        """Return nested lists along `axes` as a problem file gives them."""
        is_plain = len(self.axes) == 1 or not axes
        return values if is_plain else {"values": values, "by": [axis.name for axis in axes]}
