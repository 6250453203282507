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
from epiplan.tables.cells import Column, fold, is_number, listing, text_of
from epiplan.tables.source import AnySource, Layout
from epiplan.tables.table import Table, Where, is_comment

# Samplers and data frames add these columns, which are counters, and Stan's lp__ and the like.
_BOOKKEEPING = re.compile(r".*__|\.?(chain|draw|iter|iteration)|Unnamed: \d+|", re.IGNORECASE)
_LOG_OF_ZERO = -1e300  # this stands for minus infinity, which no table of numbers may hold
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
    left_out: dict[str, int]  # this counts the rows that were left out, for each reason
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
        keep = table.select(positions + at_weights, where)
        columns = table.columns(positions)
        left_out["not chosen by `where`"] += int((~keep).sum())
        reason, are_draws = _stan_draws(table, columns[0].rows)
        left_out[reason] += int((keep & ~are_draws).sum())
        keep &= are_draws
        if reason == _OPTIMISER:
            warnings.append(
                f"{table.name} is the output of Stan's optimiser, not a posterior. Only its last "
                "row is used: a point estimate, with no uncertainty. For draws, run `sample`."
            )
        values = np.array([_numbers(table, column.take(keep), skip_blank) for column in columns])
        keep[keep] = complete = ~np.isnan(values).any(axis=0)
        if not complete.any():
            raise InputError(
                f"{table.name}: column {listing(wanted)} holds no numbers in the chosen rows."
            )
        left_out["blank"] += int((~complete).sum())
        are_logs = bool(weighting and weighting.log)
        logs = [_log_weights(table, x.take(keep), are_logs) for x in table.columns(at_weights)]
        chains.append(np.vstack([values[:, complete], *logs]))
    rows, weights = np.hstack(chains), None
    if weighting:
        if rows[-1].max() == _LOG_OF_ZERO:
            raise InputError(
                f"Every weight in column {weighting.column!r} is 0. Name another column."
            )
        weights = np.exp(rows[-1] - rows[-1].max())
        weights /= weights.sum()
    return Draws(dict(zip(wanted, rows, strict=False)), weights, dict(+left_out), tuple(warnings))


def _tables(
    sources: AnySource | Sequence[AnySource], expect: Iterable[str], layout: Layout
) -> list[Table]:
    """Open one table, or one for each chain."""
    files = list(sources) if isinstance(sources, list | tuple) else [sources]
    return [Table(file, [*expect, "lp__"], **layout) for file in files]


def _own_columns(table: Table, expect: Sequence[str]) -> list[str]:
    return [name for name in table.header if name in expect or not _BOOKKEEPING.fullmatch(name)]


def _numbers(table: Table, column: Column, allow_blank: bool = False) -> np.ndarray:
    values = table.numbers(column)
    if not allow_blank:
        column.refuse(np.isnan(values), "leaves a draw incomplete. Fill it or remove the row.")
    return values


def _log_weights(table: Table, column: Column, are_logs: bool) -> np.ndarray:
    """Return the logarithm of each row's weight."""
    if are_logs:
        cells = [_LOG_OF_ZERO if fold(x) in ("-inf", "-infinity") else x for x in column.distinct]
        return _numbers(table, replace(column, distinct=cells))
    weights = _numbers(table, column)
    column.refuse(weights < 0, "is a negative weight. For logarithms, use `log_weights`.")
    return np.log(weights, out=np.full(weights.size, _LOG_OF_ZERO), where=weights > 0)


def _stan_draws(table: Table, rows: np.ndarray) -> tuple[str, np.ndarray]:
    """Return what CmdStan wrote besides draws, such as "warm-up", and a mask of the draws."""
    keep = np.ones(len(rows), dtype=bool)
    if "lp__" not in table.header or table.records.frame is not None:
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
