"""Tables whose rows are samples, of one parameter or of several, with or without weights."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from epiplan import tables, uncertainty
from epiplan.problem.context import Context, table_options
from epiplan.problem.draws_wording import describe_draws
from epiplan.problem.entry import Entry
from epiplan.problem.reading import Reading

_WEIGHTS = re.compile(r"\.?((log|ln|importance|sample|norm\w*?)[ _.]?)*weights?|log_?w|lw", re.I)
_LOGARITHMS = re.compile(r"(^|[\W_])(log|ln)([\W_w]|$)|^lw$", re.I)
_FEW_EFFECTIVE = 100  # below this, chance moves a mean by a tenth of the standard deviation


def read_sample(entry: Entry, context: Context) -> uncertainty.Sampled:
    """The distribution of one column."""
    entry.table(
        "file", "column", "weights", "log_weights", "where", "sheet", "decimal", "as", "time"
    )
    column, sheet = entry["column"].text(), table_options(entry)["sheet"]
    header = context.files.read(entry["file"], tables.draw_columns, expect=[column], sheet=sheet)
    spare = [name for name in header if name.lower() != column.lower()]
    weighting = weighting_of(entry, context, spare, adopt=False)
    draws = read_rows(entry, context, {column: column}, weighting, skip_blank=True)
    lines = describe_draws(entry, draws, {column: column}, weighting, [])
    context.readings.append(Reading(entry.path, tuple(lines)))
    with entry.blamed():
        return uncertainty.Sampled(draws.columns[column], draws.weights)


def weighting_of(
    entry: Entry, context: Context, spare: Sequence[str], adopt: bool = True
) -> tables.Weighting | None:
    """The weights that `entry` names, or else one of the `spare` columns that is called so.

    Unless `adopt`, such a column only draws a warning: among patients, it may hold kilograms.
    """
    plain, logs = entry["weights"], entry["log_weights"]
    if plain.given and logs.given:
        raise entry.error("give `weights` or `log_weights`, not both.")
    if logs.given:
        return tables.Weighting(logs.text(), log=True)
    if plain.value is False:
        return None
    if plain.given:
        return tables.Weighting(plain.text(), log=bool(_LOGARITHMS.search(plain.text())))
    if likely := next(filter(_WEIGHTS.fullmatch, spare), None):
        log = bool(_LOGARITHMS.search(likely))
        if not adopt:
            context.warn(
                entry,
                f"column {likely!r} is unused, so every row counts alike. If it holds the rows' "
                f'weights, add {"log_" * log}weights = "{likely}"; if not, weights = false.',
            )
            return None
        context.warn(
            entry,
            f"column {likely!r} is taken as the rows' {'log ' * log}weights. Confirm that with "
            f'{"log_" * log}weights = "{likely}", or set weights = false if all count alike.',
        )
        return tables.Weighting(likely, log)
    return None


def read_rows(
    entry: Entry,
    context: Context,
    sources: Mapping[str, str],
    weighting: tables.Weighting | None,
    skip_blank: bool = False,
) -> tables.Draws:
    """The columns in `sources`, which are keyed by the names that they give."""
    draws = context.files.read_all(
        entry["file"],
        tables.read_draws,
        wanted=list(dict.fromkeys(sources.values())),
        weighting=weighting,
        skip_blank=skip_blank,
        **table_options(entry),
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
