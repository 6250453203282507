"""This module stops a series that may not be of the `kind` that it would be read as."""

from __future__ import annotations

import re
from collections.abc import Iterator

from epiplan.errors import InputError
from epiplan.observation.observed import Observed
from epiplan.problem import DataSpec

_NEW = re.compile(r"(?<![a-z])(new|weekly|monthly|nuovi|neue?)(?![a-z])", re.IGNORECASE)
_RATE = re.compile(r"daily|per.?day|av(era)?g|mean|rate|smooth|new.?(york|zealand|jersey)", re.I)


def about(place: str, spec: DataSpec, observed: Observed) -> Iterator[str]:
    """Yield the warnings about a series that is read as a level, or ask for its `kind`."""
    if spec.kind != "level":
        return
    doubt = None if spec.is_kind_given else _without_kind(spec, observed)
    if spec.cumulative and not observed.never_falls:
        doubt = (
            f"the column only rises, as a cumulative count does, but it is compared with "
            f"{observed.description}, which can fall. If it is a running total, set kind = "
            '"cumulative" and observe the flow that it counts. If not, add cumulative = false'
            + ("." if spec.is_kind_given else ' and kind = "level".')
        )
    if doubt and not spec.is_kind_given:
        raise InputError(f"{place}: {doubt}")
    if doubt:
        yield doubt


def _without_kind(spec: DataSpec, observed: Observed) -> str | None:
    heading, usual, text = spec.series.column, spec.rows.usual, observed.description
    choice = 'Set kind = "new" if each row counts the events of its period, or else kind = "level".'
    if observed.is_total:
        return (
            f"there is no `kind`, and {text} starts at 0. For a running total set kind = "
            '"cumulative", which allows for cases before the start. For new counts set kind = '
            '"new", and to compare each row with it as it stands, kind = "level".'
        )
    if spec.trials is not None or _RATE.search(heading):
        return None
    if observed.is_rate and abs(usual - 1) > 1e-6:
        return (
            f"the rows are {usual:g} apart, but with no `kind` each would be compared with {text} "
            f"in one unit of time. {choice}"
        )
    if _NEW.search(heading) and not observed.is_rate:
        return f"column {heading!r} would be compared with the level of {text}. {choice}"
    return None
