"""The [fit] section."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from epiplan.expressions import suggestion
from epiplan.problem.context import Context
from epiplan.problem.draws import stem_of
from epiplan.problem.entry import Entry


@dataclass(frozen=True)
class FitSpec:
    estimate: tuple[str, ...]
    during: tuple[float, float] | None


def read_fit(entry: Entry, context: Context, known: Collection[str]) -> FitSpec | None:
    """`known` has the parameters and compartments; `q[old]`, `beta.1` and `I(0)` are parts."""
    if not entry.given:
        return None
    entry.table("estimate", "during")
    estimate: list[str] = []
    for item in entry["estimate"].items('a list of parameters, such as ["beta"]'):
        stem = stem_of(item.text())
        if stem not in known:
            raise item.error(f"{stem!r} is not a parameter. {suggestion(stem, known)}")
        if item.value in estimate:
            raise item.error(f"{item.value!r} is listed twice; remove one")
        estimate.append(item.value)
    return FitSpec(tuple(estimate), context.time.read_window(entry["during"]))
