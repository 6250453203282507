"""The [groups] section."""

from __future__ import annotations

import re
from dataclasses import dataclass

from epiplan.problem.element import Element
from epiplan.problem.entry import Entry

MAX_GROUPS = 200
_BAND = re.compile(r"(\d+(?:\.\d+)?)\s*(?:(\+)|[-–]\s*(\d+))?")


def without_group(name: str) -> str:
    """`v` for `v[old]`."""
    return Element.of(name).variable


@dataclass(frozen=True)
class Groups:
    name: str
    labels: tuple[str, ...]

    @property
    def midpoints(self) -> tuple[float, ...] | None:
        """The middle of each band, if the labels are like 20-39, 65+ or 7."""
        found, width = [], 10.0
        for label in self.labels:
            band = _BAND.fullmatch(label.strip())
            if band is None:
                return None
            low = float(band[1])
            if not band[2]:  # an open band is taken to be as wide as the one before it
                width = float(band[3]) + 1 - low if band[3] else 0.0
            found.append(low + width / 2)
        return tuple(found)


def read_groups(entry: Entry) -> Groups | None:
    groupings = entry.named()
    if not groupings:
        return None
    if len(groupings) > 1:
        raise entry.error('there can be one grouping. Cross yours, as in ["young north", ...].')
    ((name, listed),) = groupings.items()
    items = listed.items('a list of names, such as ["young", "old"]')
    if len(items) > MAX_GROUPS:
        raise listed.error(
            f"there are {len(items)} groups and the limit is {MAX_GROUPS}; merge some"
        )
    labels: list[str] = []
    for item in items:
        label = f"{item.number():g}" if isinstance(item.value, int | float) else item.text()
        if not label.strip() or re.search(r'[\[\],"\x00-\x1f]', label):
            raise item.expected("a name without square brackets, commas or quotes")
        if label in labels:
            raise item.error(f"{label!r} is listed twice; rename one")
        labels.append(label)
    return Groups(name, tuple(labels))
