"""This module reads tables whose rows are samples of one parameter or several, perhaps weighted."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from epiplan import tables, uncertainty
from epiplan.expressions import listed
from epiplan.problem.context import Context, Reading, amount
from epiplan.problem.kinds import FILE, TEXT, TableKeys
from epiplan.problem.schema import choice, key, list_of, simple

# These match the names that samplers give to a column of weights, and to one of their logarithms.
_WEIGHTS = re.compile(r"\.?((log|ln|importance|sample|norm\w*?)[ _.]?)*weights?|log_?w|lw", re.I)
_LOGARITHMS = re.compile(r"(^|[\W_])(log|ln)([\W_w]|$)|^lw$", re.I)
_FEW_EFFECTIVE = 100  # With fewer, chance moves a mean by over a tenth of the standard deviation.
_MOST_DESCRIBED = 12  # Each column takes a line, and a model with many groups can have hundreds.

FORM = choice("distribution", "vector", "matrix")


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

    def header(self, context: Context, expect: list[str]) -> list[str]:
        """Return the names of the table's columns. Those in `expect` help to find its header."""
        return self.load(context, tables.draw_columns, several=True, expect=expect, where=None)

    def weighting(self, spare: Sequence[str], *, adopt: bool) -> tables.Weighting | None:
        """Return the weights that the keys name, or else a `spare` column that is named like them.

        Unless `adopt`, an error asks about such a column: among patients, it may hold kilograms.
        """
        if self.log_weights is not None:
            if self.weights is not None:
                raise self.error("give `weights` or `log_weights`, not both.")
            return tables.Weighting(self.log_weights, log=True)
        likely = next(filter(_WEIGHTS.fullmatch, spare), None)
        column = likely if self.weights is None else self.weights
        if not isinstance(column, str):
            return None
        log = bool(_LOGARITHMS.search(column))
        if self.weights is None and not adopt:
            raise self.error(
                f"column {column!r} may hold the rows' weights. If it does, add "
                f'{"log_" if log else ""}weights = "{column}"; if every row counts alike, '
                "weights = false."
            )
        return tables.Weighting(column, log)

    def draws(
        self,
        context: Context,
        sources: Mapping[str, str],
        weighting: tables.Weighting | None,
        unused: Sequence[str] = (),
        **options: Any,
    ) -> tables.Draws:
        """Read the column that `sources` gives for each input, and note how the table was read."""
        wanted = list(dict.fromkeys(sources.values()))
        draws = self.load(
            context, tables.read_draws, several=True, wanted=wanted, weighting=weighting, **options
        )
        for warning in draws.warnings:
            context.warn(self.entry, warning)
        lines = list(self._describe_rows(draws))
        if weighting and draws.weights is not None:
            effective = uncertainty.effective_size(draws.weights)
            lines.append(
                f"Column {weighting.column!r} holds their {'log ' if weighting.log else ''}"
                f"weights; the effective sample size is {effective:,.0f}."
            )
            if effective < min(_FEW_EFFECTIVE, draws.weights.size / 2):
                context.warn(
                    self.entry,
                    f"with their weights, the {draws.weights.size:,} rows are worth only "
                    f"{effective:.0f} equally likely ones (the effective sample size), so means "
                    "are rough and tails unknown. Supply more, or sample from a better proposal.",
                )
        lines += _describe_columns(draws, sources, unused)
        context.readings.append(Reading(self.entry.path, tuple(lines)))
        return draws

    def _describe_rows(self, draws: tables.Draws) -> Iterator[str]:
        used = len(next(iter(draws.columns.values())))
        total = used + sum(draws.left_out.values())
        names = listed([x if isinstance(x, str) else "a DataFrame" for x in self.file], most=4)
        yield f"{used:,} of {total:,} rows are used, from {names}. Each is one draw."
        if draws.left_out:
            yield f"Left out: {listed([f'{n:,} ({why})' for why, n in draws.left_out.items()])}."


class SampleKeys(WeightedKeys):
    """These are the keys of a distribution that is given by samples in a table."""

    column: str = key(TEXT, "The column that holds the samples.", needed=True)
    form: str | None = key(FORM, '`"distribution"` says that the rows are samples.', name="as")

    def distribution(self, context: Context) -> uncertainty.Sampled:
        """Return the distribution of the column, unless its rows may be a time series."""
        column = self.column
        if not self.form and not isinstance(self.entry["file"].value, list):
            name = self.load(context, tables.regular_time_column, where=None)
            if name and name.casefold() != column.casefold():
                raise self.error(
                    f"the column could be samples of one constant, but {name!r} steps through "
                    f'time. If this is a time series, add time = "{name}"; if not, as = '
                    '"distribution".'
                )
        spare = [name for name in self.header(context, [column]) if name.lower() != column.lower()]
        weighting = self.weighting(spare, adopt=False)
        draws = self.draws(context, {column: column}, weighting, skip_blank=True)
        with self.entry.blamed():
            return uncertainty.Sampled(draws.columns[column], draws.weights)


def _describe_columns(
    draws: tables.Draws, sources: Mapping[str, str], unused: Sequence[str]
) -> Iterator[str]:
    for name, column in list(sources.items())[:_MOST_DESCRIBED]:
        values = draws.columns[column]
        low, high = uncertainty.Empirical(values, draws.weights).ppf([0.025, 0.975])
        mean = float(np.average(values, weights=draws.weights))
        origin = "" if name == column else f", from column {column!r},"
        spread = f"95% lies from {amount(low)} to {amount(high)}"
        yield f"{name}{origin} has the mean {amount(mean)}, and {spread}."
    if others := list(sources)[_MOST_DESCRIBED:]:
        yield f"Also drawn: {listed(others, most=_MOST_DESCRIBED)}."
    if unused:
        yield f"Columns not used: {listed(unused, most=_MOST_DESCRIBED)}."
