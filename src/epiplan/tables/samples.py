"""This module reads samples: one column of values, or joint draws such as a posterior."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.cells import Column, is_number, listing, text_of
from epiplan.tables.source import AnySource, Layout
from epiplan.tables.table import Table, Where, is_comment

# What samplers and data frames add: Stan's lp__ and the like, and counters.
_BOOKKEEPING = re.compile(r".*__|\.?(chain|draw|iter|iteration)|Unnamed: \d+|", re.IGNORECASE)
_LOG_OF_ZERO = -1e300
_OPTIMISER = "steps of the optimiser"


@dataclass(frozen=True)
class Weighting:
    """This names the column that holds importance weights, or their logarithms."""

    column: str
    log: bool = False


@dataclass(frozen=True)
class Draws:
    """Draws are columns of equal length. `weights` sum to 1, or are None if all count alike."""

    columns: dict[str, np.ndarray]
    weights: np.ndarray | None
    left_out: dict[str, int]  # how many rows, by the reason
    warnings: tuple[str, ...]


def draw_columns(
    sources: AnySource | Sequence[AnySource], expect: Sequence[str] = (), **layout: Unpack[Layout]
) -> list[str]:
    """Return the columns' names, less the sampler's own. `expect` helps to find the header."""
    first, *others = _tables(sources, expect, layout)
    if all(map(is_number, filter(None, first.header))) and not {*expect} & {*first.header}:
        raise InputError(f"{first.name} has no header. Name the parameters in a first row.")
    names = _own_columns(first, expect)
    for other in others:
        if odd := set(names) ^ set(_own_columns(other, expect)):
            raise InputError(
                f"{other.name} and {first.name} are not chains of one model: only one of them "
                f"has {listing(sorted(odd))}."
            )
    return names


def read_draws(
    sources: AnySource | Sequence[AnySource],
    wanted: Sequence[str],
    *,
    weighting: Weighting | None = None,
    skip_blank: bool = False,
    where: Where = None,
    **layout: Unpack[Layout],
) -> Draws:
    """Read the `wanted` columns, with the chains one after another.

    A row with a blank in one of them is an error, unless `skip_blank`.
    """
    tables = _tables(sources, [*wanted, *(where or ())], layout)
    left_out: Counter[str] = Counter()
    chains, warnings = [], []
    for table in tables:
        positions = [table.find(name) for name in wanted]
        at_weights = [table.find(weighting.column)] if weighting else []
        columns, keep = table.select(positions + at_weights, where)
        left_out["not chosen by `where`"] += int((~keep).sum())
        reason, are_draws = _stan_draws(table, columns[positions[0]].rows)
        left_out[reason] += int((keep & ~are_draws).sum())
        keep &= are_draws
        if reason == _OPTIMISER:
            warnings.append(
                f"{table.name} is the output of Stan's optimiser, not a posterior. Only its last "
                "row is used: a point estimate, with no uncertainty. For draws, run `sample`."
            )
        values = np.array([_numbers(table, columns[at].take(keep), skip_blank) for at in positions])
        keep[keep] = complete = ~np.isnan(values).any(axis=0)
        if not complete.any():
            raise InputError(
                f"{table.name}: column {listing(wanted)} holds no numbers in the chosen rows."
            )
        left_out["blank"] += int((~complete).sum())
        weights = [
            _log_weights(table, columns[at].take(keep), bool(weighting and weighting.log))
            for at in at_weights
        ]
        chains.append(np.vstack([values[:, complete], *weights]))
    rows = np.hstack(chains)
    return Draws(
        dict(zip(wanted, rows, strict=False)),
        _normalised(rows[-1], weighting.column) if weighting else None,
        dict(+left_out),
        tuple(warnings),
    )


def _tables(
    sources: AnySource | Sequence[AnySource], expect: Iterable[str], layout: Layout
) -> list[Table]:
    files = list(sources) if isinstance(sources, list | tuple) else [sources]
    return [Table(file, [*expect, "lp__"], **layout) for file in files]


def _own_columns(table: Table, expect: Sequence[str]) -> list[str]:
    return [name for name in table.header if name in expect or not _BOOKKEEPING.fullmatch(name)]


def _numbers(table: Table, column: Column, allow_blank: bool) -> np.ndarray:
    values = table.numbers(column)
    if not allow_blank:
        column.refuse(np.isnan(values), "leaves a draw incomplete. Fill it or remove the row.")
    return values


def _log_weights(table: Table, column: Column, log: bool) -> np.ndarray:
    if log:
        cells = [
            _LOG_OF_ZERO if text_of(cell).lower() in ("-inf", "-infinity") else cell
            for cell in column.distinct
        ]
        return _numbers(table, replace(column, distinct=cells), False)
    weights = _numbers(table, column, False)
    column.refuse(weights < 0, "is a negative weight. For logarithms, use `log_weights`.")
    return np.log(weights, out=np.full(weights.size, _LOG_OF_ZERO), where=weights > 0)


def _normalised(log_weights: np.ndarray, column: str) -> np.ndarray:
    if log_weights.max() == _LOG_OF_ZERO:
        raise InputError(f"Every weight in column {column!r} is 0. Name another column.")
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _stan_draws(table: Table, rows: np.ndarray) -> tuple[str, np.ndarray]:
    """Say what those rows of CmdStan's output are that are no draws, and mask the others."""
    keep = np.ones(len(rows), dtype=bool)
    if "lp__" not in table.header:
        return "", keep
    comments = {row: text_of(cells[0]) for row, cells in table.records.scan() if is_comment(cells)}
    settings = dict(re.findall(r"(\w+) ?= ?(\w+)", "\n".join(comments.values())))
    if settings.get("method") == "optimize":
        return _OPTIMISER, rows == rows[-1]
    reason = "warm-up"
    if settings.get("method") == "variational":
        reason, keep[0] = "the mean of the variational approximation", False
    elif settings.get("save_warmup", "0").lower() in ("1", "true"):
        ends = [row for row, text in comments.items() if "Adaptation terminated" in text]
        if len(ends) == 1:
            keep = rows > ends[0]
        elif ends:
            raise InputError(f"{table.name} joins chains with their warm-up. Give a file for each.")
        else:
            warmup = settings.get("num_warmup", settings.get("warmup", "0"))
            keep[: math.ceil(int(warmup) / int(settings.get("thin", "1")))] = False
    if not keep.any():
        raise InputError(f"{table.name} holds only {reason}. Let the sampler finish.")
    return reason, keep
