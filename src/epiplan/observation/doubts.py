"""Signs that a series is not of the `kind` that it is read as."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from epiplan.errors import InputError
from epiplan.observation.noise import NOISES
from epiplan.observation.observed import Observed
from epiplan.problem import DataSpec
from epiplan.tables import looks_cumulative

_NEW = re.compile(r"(?<![a-z])(new|weekly|monthly|nuovi|neue?)(?![a-z])", re.IGNORECASE)
_RATE = re.compile(r"daily|per.?day|av(era)?g|mean|rate|smooth|new.?(york|zealand|jersey)", re.I)
_FEWEST_BLANKS = 3  # stretches, to judge the rows that follow them


def about(place: str, spec: DataSpec, observed: Observed) -> Iterator[str]:
    """Warnings. Raises where the default cannot be what was meant."""
    is_meant = spec.kind == "cumulative" or (spec.kind == "level" and observed.never_falls)
    if not is_meant and looks_cumulative(spec.values):
        yield (
            f"the column only rises, as a cumulative count does, but it is compared with "
            f"{observed.description}, which can fall. If it is a running total, set "
            'kind = "cumulative" and observe the flow that it counts.'
        )
    elif not spec.is_kind_given:
        yield from _kind_omitted(place, spec, observed)
    if spec.kind == "new" and spec.gaps is None and _catches_up(spec.rows.values):
        yield (
            "the rows that follow blank ones are much larger than their neighbours. If they hold "
            'the blank rows\' counts, add gaps = "included"; if not, gaps = "missing".'
        )


def _kind_omitted(place: str, spec: DataSpec, observed: Observed) -> Iterator[str]:
    heading, usual, text = spec.series.column, spec.rows.usual, observed.description
    says_new = bool(_NEW.search(heading)) and not _RATE.search(heading)
    choice = 'Set kind = "new" if each row counts the events of its period, or else kind = "level".'
    if observed.is_rate and abs(usual - 1) > 1e-6:
        doubt = (
            f"the rows are {usual:g} apart, but with no `kind` each is compared with {text} in one "
            f"unit of time. {choice}"
        )
        is_count = spec.noise in NOISES and NOISES[spec.noise].is_count and spec.trials is None
        names_periods = spec.series.dating.label and not _RATE.search(heading)
        if is_count and (says_new or names_periods):
            raise InputError(f"{place}: {doubt}")
        yield doubt
    elif observed.is_total:
        yield (
            f"with no `kind`, each row is compared with {text}, which starts at 0, as if their "
            'errors were independent. For a running total set kind = "cumulative", which also '
            'allows for cases before the start; for new counts, kind = "new".'
        )
    elif says_new and not observed.is_rate and spec.trials is None:
        yield f"column {heading!r} is compared with the level of {text}. {choice}"


def _catches_up(values: np.ndarray) -> bool:
    """Whether a row after blanks is typically nearer to all their counts than to its own."""
    filled = np.flatnonzero(~np.isnan(values))
    spans = np.diff(filled)
    after = np.flatnonzero((spans[:-1] > 1) & (spans[1:] == 1)) + 1
    after = after[values[filled[after + 1]] > 0]
    if after.size < _FEWEST_BLANKS:
        return False
    ratios = values[filled[after]] / values[filled[after + 1]]
    return bool(np.median((ratios - 1) / (spans[after - 1] - 1)) > 0.5)
