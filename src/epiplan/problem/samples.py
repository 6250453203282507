"""This module reads tables whose rows are samples of one parameter or several, perhaps weighted."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiplan import tables, uncertainty
from epiplan.expressions import listed
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.reading import Reading, amount
from epiplan.problem.schema import FILE, TEXT, choice, key, list_of, simple
from epiplan.problem.table_keys import TableKeys

_WEIGHTS = re.compile(r"\.?((log|ln|importance|sample|norm\w*?)[ _.]?)*weights?|log_?w|lw", re.I)
_LOGARITHMS = re.compile(r"(^|[\W_])(log|ln)([\W_w]|$)|^lw$", re.I)
_FEW_EFFECTIVE = 100  # below this, chance moves a mean by a tenth of the standard deviation
_MOST_DESCRIBED = 12  # columns of draws; a model with many groups can have hundreds

FORM = choice("distribution", "vector", "matrix")


@dataclass(frozen=True, kw_only=True, eq=False)
class WeightedKeys(TableKeys):
    """These are the keys of a table whose rows are samples."""

    file: Any = key(
        list_of(FILE, or_one=True),
        "A table with a row for each draw, or a list of them, such as CmdStan's chains.",
    )
    weights: str | bool | None = key(
        simple(
            "text",
            lambda entry: entry.value is not False and entry.text(),
            {"anyOf": [TEXT, {"const": False}]},
        ),
        "The column of importance weights, on any scale. `false` says that there are none.",
    )
    log_weights: str | None = key(TEXT, "The column of the weights' logarithms instead.")


@dataclass(frozen=True, kw_only=True, eq=False)
class SampleKeys(WeightedKeys):
    """These are the keys of a distribution that is given by samples in a table."""

    column: str = key(TEXT, "The column that holds the samples.", needed=True)
    form: str | None = key(FORM, '`"distribution"` says that the rows are samples.', name="as")


def read_sample(keys: SampleKeys, context: Context) -> uncertainty.Sampled:
    """Return the distribution of one column."""
    entry, column = keys.entry, keys.column
    header = context.files.read(entry["file"], tables.draw_columns, expect=[column], **keys.layout)
    spare = [name for name in header if name.lower() != column.lower()]
    weighting = weighting_of(keys, context, spare, adopt=False)
    draws = read_rows(keys, context, {column: column}, weighting, skip_blank=True)
    lines = describe_draws(entry, draws, {column: column}, weighting, [])
    context.readings.append(Reading(entry.path, tuple(lines)))
    with entry.blamed():
        return uncertainty.Sampled(draws.columns[column], draws.weights)


def weighting_of(
    keys: WeightedKeys, context: Context, spare: Sequence[str], adopt: bool = True
) -> tables.Weighting | None:
    """Return the weights that `keys` name, or else one of the `spare` columns that is called so.

    Unless `adopt`, such a column is asked about: among patients, it may hold kilograms.
    """
    entry, plain, logs = keys.entry, keys.weights, keys.log_weights
    if plain is not None and logs is not None:
        raise entry.error("give `weights` or `log_weights`, not both.")
    if logs is not None:
        return tables.Weighting(logs, log=True)
    if isinstance(plain, str):
        return tables.Weighting(plain, log=bool(_LOGARITHMS.search(plain)))
    if plain is False:
        return None
    if likely := next(filter(_WEIGHTS.fullmatch, spare), None):
        log = bool(_LOGARITHMS.search(likely))
        if not adopt:
            prefix = "log_" if log else ""
            raise entry.error(
                f"column {likely!r} may hold the rows' weights. If it does, add {prefix}weights = "
                f'"{likely}"; if every row counts alike, weights = false.'
            )
        return tables.Weighting(likely, log)
    return None


def read_rows(
    keys: WeightedKeys,
    context: Context,
    sources: Mapping[str, str],
    weighting: tables.Weighting | None,
    skip_blank: bool = False,
) -> tables.Draws:
    """Read the columns in `sources`, which are keyed by the names that they give."""
    entry = keys.entry
    draws = context.files.read_all(
        entry["file"],
        tables.read_draws,
        wanted=list(dict.fromkeys(sources.values())),
        weighting=weighting,
        skip_blank=skip_blank,
        **keys.options,
    )
    for warning in draws.warnings:
        context.warn(entry, warning)
    if draws.weights is not None:
        effective = uncertainty.effective_size(draws.weights)
        if effective < min(_FEW_EFFECTIVE, draws.weights.size / 2):
            context.warn(
                entry,
                f"with their weights, the {draws.weights.size:,} rows are worth only "
                f"{effective:.0f} equally likely ones (the effective sample size), so means are "
                "rough and tails unknown. Supply more, or sample from a better proposal.",
            )
    return draws


def describe_draws(
    entry: Entry,
    draws: tables.Draws,
    sources: Mapping[str, str],
    weighting: tables.Weighting | None,
    unused: Sequence[str],
) -> Iterator[str]:
    """Yield the sentences on a table of draws. `sources` gives each input's column."""
    used = len(next(iter(draws.columns.values())))
    total = used + sum(draws.left_out.values())
    given = entry["file"].value
    files = given if isinstance(given, list) else [given]
    names = listed([x if isinstance(x, str) else "a DataFrame" for x in files], most=4)
    yield f"{used:,} of {total:,} rows are used, from {names}. Each is one draw."
    if draws.left_out:
        yield f"Left out: {listed([f'{n:,} ({reason})' for reason, n in draws.left_out.items()])}."
    if weighting and draws.weights is not None:
        kind = "log weights" if weighting.log else "weights"
        yield (
            f"Column {weighting.column!r} holds their {kind}; the "
            f"effective sample size is {uncertainty.effective_size(draws.weights):,.0f}."
        )
    for name, column in list(sources.items())[:_MOST_DESCRIBED]:
        values = draws.columns[column]
        low, high = uncertainty.Empirical(values, draws.weights).ppf([0.025, 0.975])
        mean = float(np.average(values, weights=draws.weights))
        origin = "" if name == column else f", from column {column!r},"
        yield (
            f"{name}{origin} has the mean {amount(mean)}"
            f", and 95% lies from {amount(low)} to {amount(high)}."
        )
    if others := list(sources)[_MOST_DESCRIBED:]:
        yield f"Also drawn: {listed(others, most=_MOST_DESCRIBED)}."
    if unused:
        yield f"Columns not used: {listed(unused, most=_MOST_DESCRIBED)}."
