"""This module reads age bands, and moves populations and contact matrices to other bands."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.cells import fold, listing

Band = tuple[float, float]  # a band runs from its first age up to, but not including, its second

_SUBTOTAL_TOLERANCE = 0.02  # published sizes are rounded, so a subtotal may be off by this share
_OLD_ENOUGH = 80  # a table that ends here may stand for all ages, as 16 five-year bands do
OLDEST = 100.0  # an open band is taken to end here, if it has to be split
# A matrix looks transposed if both of these hold. Looser limits would catch more such matrices,
# and flag more that are only noisy. `test_contact_matrices` checks that Italy's pass.
_UNRETURNED = 0.05  # more than this share of the contacts is not returned
_BETTER = 0.55  # the transpose brings that share below this multiple of it
_UNITS = re.compile(
    r"years?( old)?|yrs?|jahre?|\banni\b|\bans\b|anos|jaar|aged?|\b[axy](?=\d)|^y |y$"
)
_OPEN = re.compile(
    r"(\d+) ?(?:\+|-|plus|(?:and|or|&) (?:over|older|above|more|up)|e oltre|et plus|und alter)"
    r"|(?:>=|≥|ge ?|over |ab )(\d+)|\[(\d+), ?inf[)\]]"
)
_BEYOND = re.compile(r">(?!=)|gt|over|older than|more than|above|uber")
# Prem et al. publish 16 bands of 5 years without labels, and Mistry et al. 85 of 1 year.
_UNLABELLED = {16: 5, 85: 1}


def band_of(label: object) -> Band | None:
    """Return the ages that a label covers. A bare lower bound has NaN for its end."""
    text = " ".join(_UNITS.sub("", fold(label)).split())
    if re.fullmatch(r"\d+", text):
        return float(text), math.nan
    if match := re.fullmatch(r"\[?(\d+) ?(?:-|to|bis|a|\.| ) ?(\d+)\]?", text):
        return (float(match[1]), float(match[2]) + 1) if int(match[1]) <= int(match[2]) else None
    if match := re.fullmatch(r"\[(\d+), ?(\d+)\)|(\d+) bis unter (\d+)", text):
        return float(match[1] or match[3]), float(match[2] or match[4])
    if match := _OPEN.fullmatch(text):
        return float(match[1] or match[2] or match[3]), math.inf
    if match := re.fullmatch(r"(?:>|gt|older than|more than|above|uber) ?(\d+)", text):
        return float(match[1]) + 1, math.inf
    if match := re.fullmatch(r"(?:<=|≤|up to) ?(\d+)", text):
        return 0.0, float(match[1]) + 1
    if match := re.fullmatch(r"(?:<|under|unter|lt|less than) ?(\d+)", text):
        return 0.0, float(match[1])
    return None


def parse_bands(labels: Sequence[object]) -> list[Band]:
    """Return each label as (from, up to): "0-4" is (0, 5), and "75+" and "75-" are (75, inf).

    Lower bounds ("0", "5", ...) run to the next one, and the last is open.
    """
    bands = []
    for label in labels:
        if (band := band_of(label)) is None:
            raise InputError(f'{label!r} is not an age band. Write bands as "0-4", "5-17", "65+".')
        bands.append(band)
    order = sorted(range(len(bands)), key=lambda at: bands[at][0])
    if len(order) > 1 and _BEYOND.match(fold(labels[order[-1]])):
        # ">90" and "over 89" both mean the rest, after 80-89 or after 70-80, 80-90.
        low, end = bands[order[-1]][0], bands[order[-2]][1]
        if len(order) > 2 and bands[order[-3]][1] == bands[order[-2]][0] + 1:
            end -= 1
        bands[order[-1]] = (end if abs(low - end) <= 1 else low), math.inf
    following = [*(bands[at][0] for at in order[1:]), math.inf]
    # In 0-5, 5-10, ... each band stops short of the age that it names last.
    closed = [(bands[at][1], start) for at, start in zip(order[:-1], following, strict=False)]
    overlap = 1 if len(closed) > 1 and all(end == start + 1 for end, start in closed) else 0
    for position, (at, start) in enumerate(zip(order, following, strict=True)):
        low, high = bands[at]
        high = start if math.isnan(high) else high - overlap
        if position + 1 < len(order) and (high != start or low == start):
            fault = "leave a gap" if high < start else "overlap"
            pair = listing([labels[at], labels[order[position + 1]]])
            raise InputError(f"The age bands {pair} {fault}. Give each age one band.")
        bands[at] = low, high
    return bands


def finest_bands(labels: Sequence[str], sizes: np.ndarray) -> np.ndarray:
    """Return a mask of the rows that count each person once, though subtotals are listed.

    A band is dropped only if narrower rows cover its ages and add up to its size.
    """
    keep, found = np.ones(len(labels), bool), [band_of(label) for label in labels]
    bands = [(x[0], x[0] + 1 if math.isnan(x[1]) else x[1]) for x in found if x]
    if len(bands) < len(found):
        return keep
    lows, highs = np.array(bands).T
    for at in np.argsort(np.minimum(highs, 2 * OLDEST) - lows):
        inside = keep & (lows >= lows[at]) & (highs <= highs[at]) & (np.arange(keep.size) != at)
        starts, ends = np.sort(lows[inside]), np.sort(highs[inside])
        tiled = np.array_equal(np.r_[starts, highs[at]], np.r_[lows[at], ends])
        if tiled and math.isclose(sizes[inside].sum(), sizes[at], rel_tol=_SUBTOTAL_TOLERANCE):
            keep[at] = False
    return keep


def _pieces(*partitions: list[Band]) -> np.ndarray:
    """Return the (from, up to) of the finest bands that all the partitions are made of."""
    edges = sorted({edge for bands in partitions for band in bands for edge in band})
    return np.column_stack([edges[:-1], edges[1:]])


def _membership(bands: list[Band], pieces: np.ndarray) -> np.ndarray:
    """Return 1 where a band holds a piece and 0 elsewhere, shaped (bands, pieces)."""
    return np.array([(low <= pieces[:, 0]) & (pieces[:, 1] <= high) for low, high in bands], float)


def _spread(values: np.ndarray, bands: list[Band], pieces: np.ndarray) -> np.ndarray:
    """Return the people in each piece, those of a band being spread evenly over its years."""
    oldest = max(OLDEST, pieces[-1, 0] + 5)
    shares = _membership(bands, pieces) * (np.minimum(pieces[:, 1], oldest) - pieces[:, 0])
    return np.asarray(values, dtype=float) @ (shares / shares.sum(axis=1, keepdims=True))


def _require_cover(bands: list[Band], wanted: list[Band], into: Sequence[object], by: str) -> None:
    """Refuse a wanted band, labelled in `into`, that reaches beyond the ages of a table."""
    for label, (low, high) in zip(into, wanted, strict=True):
        start, end = min(bands)[0], max(bands)[1]
        if low < start or low >= end or (end < high and end < _OLD_ENOUGH):
            raise InputError(
                f"The group {label!r} reaches beyond the ages of the {by}, which start at "
                f"{start:g}{f' and end at {end - 1:g}' if end < math.inf else ''}. Narrow it."
            )


def usual_labels(count: int) -> list[str]:
    """Return the first ages of the bands of a table that is usually published without labels."""
    return [str(_UNLABELLED[count] * index) for index in range(count)]


def _bands_of(labels: Sequence[object] | None, count: int, what: str) -> list[Band]:
    """Return the bands of a table of `count` groups, from its labels or else from that count."""
    if labels is None:
        if count not in _UNLABELLED:
            raise InputError(
                f"The {what} has {count} groups and no labels, so their ages are unknown. "
                'Label them in the file, as "0-4", "5-17", "65+".'
            )
        labels = usual_labels(count)
    if len(labels) != count:
        raise InputError(f"The {what} has {count} groups but {len(labels)} labels.")
    return parse_bands(labels)


def merge_bands(
    population: tuple[Sequence[str] | None, np.ndarray], into: Sequence[str]
) -> np.ndarray:
    """Return the sizes of the bands `into`, from a population's (labels, values)."""
    labels, values = population
    bands, wanted = _bands_of(labels, len(values), "population"), parse_bands(into)
    _require_cover(bands, wanted, into, "population")
    pieces = _pieces(bands, wanted)
    return _membership(wanted, pieces) @ _spread(values, bands, pieces)


def merge_matrix(
    matrix: tuple[np.ndarray, Sequence[str] | None],
    population: tuple[Sequence[str] | None, np.ndarray],
    into: Sequence[str],
) -> np.ndarray:
    """Move a matrix's (values, labels) to the bands `into`, keeping the total of contacts.

    Rows are averaged with population weights and columns are summed. The parts of a split band
    make the band's contacts per person, and receive contacts in proportion to their sizes.
    """
    (contacts, labels), (people_labels, people) = matrix, population
    bands, wanted = _bands_of(labels, len(contacts), "contact matrix"), parse_bands(into)
    people_bands = _bands_of(people_labels, len(people), "population")
    _require_cover(bands, wanted, into, "contact matrix")
    _require_cover(people_bands, wanted, into, "population")
    pieces = _pieces(bands, wanted, people_bands)
    sizes = _spread(people, people_bands, pieces)
    old, new = _membership(bands, pieces), _membership(wanted, pieces)

    def shares(members: np.ndarray) -> np.ndarray:
        """Return each piece's share of its band's people. An empty band is shared evenly."""
        weights = members * sizes
        weights = np.where(weights.any(axis=1, keepdims=True), weights, members)
        return weights / weights.sum(axis=1, keepdims=True)

    return (shares(new) @ old.T) @ np.asarray(contacts, dtype=float) @ (shares(old) @ new.T)


def reciprocity_warning(matrix: np.ndarray, sizes: np.ndarray) -> str | None:
    """Return a warning if far more of the contacts are returned in the matrix's transpose.

    Imbalance alone is no sign of a mistake: matrices made from surveys have plenty of it.
    """
    contacts, people = np.asarray(matrix, dtype=float), np.asarray(sizes, dtype=float)

    def imbalance(per_person: np.ndarray) -> float:
        """Return the share of the contacts between groups that are not returned."""
        totals = people[:, None] * per_person
        np.fill_diagonal(totals, 0)
        return float(np.abs(totals - totals.T).sum() / (2 * totals.sum() or 1))

    given, transposed = imbalance(contacts), imbalance(contacts.T)
    if given > _UNRETURNED and transposed < _BETTER * given:
        return (
            f"The contact matrix looks transposed: with these group sizes, {given:.0%} of the "
            f"contacts between groups are not returned, against {transposed:.0%} for its "
            "transpose. Row i should hold the contacts that one person of group i has."
        )
    return None
