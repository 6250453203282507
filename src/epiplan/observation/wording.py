"""The rows that a fit uses, in plain words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from epiplan.observation.observed import Observed
from epiplan.observation.series import NEARLY_ALL, Observations
from epiplan.observation.weekdays import NAMES
from epiplan.problem.reading import amount, source_of


def describe(series: Observations, observed: Observed) -> Iterator[str]:
    spec, label, unit = series.spec, series.time.label, series.time.unit.removesuffix("s")
    rows, values = spec.rows, series.as_reported(series.values)
    known = "" if spec.as_of is None else f", as known at {label(spec.as_of)}"
    source = source_of(spec.series)
    yield f"{values.size:,} of {rows.dates.size:,} rows are used, from {source}{known}."
    if spec.kind == "new":
        lengths = series.ends - series.begins
        length = " to ".join(dict.fromkeys(f"{x:.4g}" for x in (lengths.min(), lengths.max())))
        yield (
            f"Each is a new count for the {length} {unit}{'s' * (length != '1')} that "
            f"{'begin' if rows.label == 'start' else 'end'}{'s' * (length == '1')} at its time: "
            f"the first covers {label(series.begins[0])} to {label(series.ends[0])}, and the last "
            f"{label(series.begins[-1])} to {label(series.ends[-1])}."
        )
    else:
        yield (
            f"Each is a {'level' if spec.kind == 'level' else 'running total'} at one time, from "
            f"{label(series.ends[0])} to {label(series.ends[-1])}."
        )
    total = "the rise" if spec.kind == "cumulative" else "their total"
    whole = values[-1] - series.baseline if spec.kind == "cumulative" else values.sum()
    first, last = amount(values[0]), amount(values[-1])
    yield f"The first is {first}, the last {last}, and {total} {amount(whole)}."
    delay = f", after a mean delay of {spec.delay.mean:.3g} {unit}s" if spec.delay else ""
    if series.trials is None:
        yield f"They are compared with {observed.description}{delay}."
    else:
        yield (
            f"They are the positives of {amount(series.trials.sum())} tests, and their share is "
            f"compared with {spec.observes.text.strip()}{delay}."
        )
    if rows.added:
        meaning = "missing" if np.isnan(rows.values).sum() > spec.series.skipped.size else "zero"
        yield f"{rows.added:,} times have no row, and are read as {meaning}."
    if (short := series.complete < NEARLY_ALL).any():
        yield (
            f"The last {short.sum():,} row(s) are read as incomplete: the very last as "
            f"{series.complete[-1]:.0%} of what it will be."
        )
    if series.pattern:
        pairs = zip(NAMES, series.pattern.factors, strict=True)
        yield (
            f"Beside the weekly mean: {', '.join(f'{day} {x:.2f}' for day, x in pairs)}, with "
            f"standard errors up to {series.pattern.errors.max():.2f}."
        )
