"""Tables whose rows are samples, of one parameter or of several, with or without weights."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from epiplan import tables, uncertainty
from epiplan.problem.context import Context
from epiplan.problem.reading import Reading, describe_draws
from epiplan.problem.schema import FILE, TEXT, choice, key, list_of, simple
from epiplan.problem.table_keys import TableKeys

_WEIGHTS = re.compile(r"\.?((log|ln|importance|sample|norm\w*?)[ _.]?)*weights?|log_?w|lw", re.I)
_LOGARITHMS = re.compile(r"(^|[\W_])(log|ln)([\W_w]|$)|^lw$", re.I)
_FEW_EFFECTIVE = 100  # below this, chance moves a mean by a tenth of the standard deviation


FORM = choice("distribution", "vector", "matrix")


@dataclass(frozen=True, kw_only=True, eq=False)
class WeightedKeys(TableKeys):
    """The keys of a table whose rows are samples."""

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
    """The keys of a distribution that is given by samples in a table."""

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
