"""Samples: one column of values, or joint draws such as a posterior."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from epiplan.errors import InputError
from epiplan.tables.cells import listing, text_of
from epiplan.tables.numbers import is_number
from epiplan.tables.source import AnySource
from epiplan.tables.table import Table, Where, is_comment

_BOOKKEEPING = re.compile(r".*__|\.?(chain|draw|iteration)|Unnamed: \d+|")


def read_column(
    source: AnySource,
    column: str,
    *,
    where: Where = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
) -> np.ndarray:
    """The numbers of one column in the file's order, without missing cells or Stan's warm-up."""
    table = Table(source, sheet, [column, *(where or ())], decimal)
    at = table.find(column)
    columns, keep = table.select([at], where)
    values = table.numbers(columns[at].take(keep & _after_warmup(table, columns[at].rows)))
    if np.isnan(values).all():
        raise InputError(f"{table.name}: column {column!r} holds no numbers in the chosen rows.")
    return values[~np.isnan(values)]


def read_draws(
    sources: AnySource | Sequence[AnySource],
    wanted: Iterable[str] | None = None,
    *,
    decimal: str | None = None,
) -> dict[str, np.ndarray]:
    """Joint draws by column, the chains one after another.

    Given `wanted`, only those of its names that are columns come back.
    """
    names = None if wanted is None else list(wanted)
    files = list(sources) if isinstance(sources, list | tuple) else [sources]
    if not files:
        raise InputError("The list of files of draws is empty. Name at least one.")
    tables = [Table(file, expect=names or ["lp__"], decimal=decimal) for file in files]
    chains = [_read_chain(table, names) for table in tables]
    for table, chain in zip(tables, chains, strict=True):
        if odd := chain.keys() ^ chains[0].keys():
            raise InputError(
                f"{table.name} and {tables[0].name} are not chains of one model: only one of "
                f"them has {listing(sorted(odd))}."
            )
    return {name: np.concatenate([chain[name] for chain in chains]) for name in chains[0]}


def _read_chain(table: Table, wanted: list[str] | None) -> dict[str, np.ndarray]:
    positions: dict[str, int] = {}
    if wanted is None:
        for at, name in enumerate(table.header):
            if is_number(name):
                raise InputError(f"{table.name} has no header. Name the parameters in a first row.")
            if not _BOOKKEEPING.fullmatch(name) and not table.holds_words(at):
                positions[name] = table.find(name) if name in positions else at
    else:
        found = {name: _position(table, name, wanted) for name in wanted}
        positions = {name: at for name, at in found.items() if at is not None}
    if not positions:
        raise InputError(
            f"{table.name}: no column of numbers is named after a parameter"
            f"{f' ({listing(wanted)})' if wanted else ''}. It has {listing(table.header)}."
        )
    columns = table.load(positions.values())
    keep = _after_warmup(table, next(iter(columns.values())).rows)
    draws = {}
    for name, at in positions.items():
        column = columns[at].take(keep)
        draws[name] = table.numbers(column)
        if (gaps := np.isnan(draws[name])).any():
            raise column.error(
                column.codes[gaps.argmax()], "leaves a draw incomplete. Fill it or remove the row."
            )
    return draws


def _position(table: Table, name: str, wanted: list[str]) -> int | None:
    """A column in another case will do, unless one letter or another parameter is at stake."""
    if name in table.header:
        return table.find(name)
    found = table.matches(name) if len(name) > 1 else []
    return found[0] if len(found) == 1 and table.header[found[0]] not in wanted else None


def _after_warmup(table: Table, rows: np.ndarray) -> np.ndarray:
    """A mask of the rows that are not warm-up saved by CmdStan."""
    keep = np.ones(len(rows), dtype=bool)
    if "lp__" not in table.header:
        return keep
    comments = {row: text_of(cells[0]) for row, cells in table.records.scan() if is_comment(cells)}
    settings = dict(re.findall(r"(\w+) ?= ?(\w+)", "\n".join(comments.values())))
    if settings.get("save_warmup", "0").lower() in ("1", "true"):
        ends = [row for row, text in comments.items() if "Adaptation terminated" in text]
        if len(ends) == 1:
            keep = rows > ends[0]
        elif ends:
            raise InputError(f"{table.name} joins chains with their warm-up. Give a file for each.")
        else:
            warmup = settings.get("num_warmup", settings.get("warmup", "0"))
            keep[: math.ceil(int(warmup) / int(settings.get("thin", "1")))] = False
    if settings.get("method") == "variational":
        keep[0] = False  # the mean of the approximation, not a draw
    if not keep.any():
        raise InputError(f"{table.name} holds only warm-up. Let the sampler finish.")
    return keep
