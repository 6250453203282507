"""This module forecasts from past origins, and scores the forecasts against what came.

Each origin is fitted by itself, from the data that were known then. Many regions would take too
long that way, so their forecasts are those of one replay, which reads the vintages in order.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from epiplan.engine import sole_use_of_cores
from epiplan.errors import InputError
from epiplan.expressions import listed
from epiplan.inference.fitting import infer
from epiplan.inference.forecasting import (
    Drawn,
    Forecast,
    forecasts_of,
    predict,
    quantile_table,
    reach_of,
    task_columns,
)
from epiplan.inference.posterior import Posterior
from epiplan.inference.record.correction import quantiles_at
from epiplan.inference.record.learning import Lessons
from epiplan.inference.record.track_record import can_be_scored, pooled_mean, record_origins
from epiplan.inference.regions import replay_regions
from epiplan.inference.scores import LEVELS, covers, no_change, weighted_interval_score
from epiplan.inference.tracking.clouds import even_scores
from epiplan.inference.tracking.resuming import issued_by
from epiplan.observation.observations import within
from epiplan.outcomes.findings import Findings, Progress, Table, silent, stacked
from epiplan.outcomes.forecasts import Forecasts, Score, SeriesScores
from epiplan.outcomes.outcome import Outcome
from epiplan.problem import DataSpec, Element, Problem, TimeSpan
from epiplan.problem.rhythm import ALIKE
from epiplan.problem.vintages import known_at, series_at, vintages
from epiplan.studies.runners import Runner

_MOST_ORIGINS = 10_000  # A longer range is taken for a slip, since each origin costs a fit.
# A replay's quantiles are turned into this many draws, so that groups can be summed. That leaves
# ten beyond each of the outermost levels.
_DRAWS = 1000


class _Made(NamedTuple):
    """This holds one origin's forecasts, and any reasons to distrust the fit behind them."""

    forecasts: list[Forecast]
    doubts: tuple[str, ...]


def origins_of(problem: Problem, given: Iterable[Any] | str | None) -> list[float]:
    """Return the times to forecast from, in order. By default they are the data's vintages.

    They may be `given` as text such as `40,47,54`, any item of which may be `FIRST..LAST/STEP`.
    """
    if not problem.data:
        raise InputError(f"{problem.place()}: there is nothing to forecast. Add a [data.NAME].")
    if given is None:
        if not (known := vintages(problem)).size:
            raise InputError(
                f"{problem.place('data')}: no series has vintages, so say when to forecast from, "
                "as in --origins 40,47,54, or name the column of vintages in `as_of`."
            )
        return known.tolist()
    items = given.split(",") if isinstance(given, str) else given
    try:
        found = sorted({time for item in items for time in _times(problem, item)})
    except (InputError, TypeError) as error:
        raise InputError(f"origins: {error}") from None
    if not found:
        raise InputError("origins: the list is empty. Give at least one time or date.")
    return found


def _times(problem: Problem, item: Any) -> list[float]:
    """Return the times that one item of the origins stands for."""
    to_time = problem.time.to_time
    if not isinstance(item, str) or ".." not in item:
        return [to_time(item.strip() if isinstance(item, str) else item)]
    span, _, every = item.partition("/")
    first, last = (to_time(end.strip()) for end in span.split("..", 1))
    step = to_time(every) if every else 0.0
    if step <= 0 or not 0 <= (last - first) / step < _MOST_ORIGINS:
        raise InputError(f"cannot step through {item!r}. Write FIRST..LAST/STEP, as in 40..70/7.")
    return np.arange(first, last + problem.time.slack, step).tolist()


def backtest(
    problem: Problem, origins: list[float], ahead: float, runner: Runner, progress: Progress
) -> Findings:
    """Forecast from each origin, and score the forecasts. A doubtful fit is scored, and named."""
    progress("Reading the model and the data")
    found, label = _replayed(problem, origins, ahead, runner), problem.time.label
    start = partial(runner.submit, _fitted, problem, ahead)
    for origin, made in runner.completed(deque([] if found else origins), start, progress):
        found[origin] = made
        progress(f"Forecast from {len(found):,} of {len(origins):,} origins")
    good = {k: x for k in origins if isinstance(x := found[k], _Made)}
    failed = {label(k): str(found[k]) for k in origins if k not in good}
    if not (forecasts := [forecast for x in good.values() for forecast in x.forecasts]):
        when, why = next(reversed(failed.items()))
        raise InputError(f"No origin gives a forecast. At {when}: {why}")
    scores, is_above = zip(*(_scored(problem, x) for x in forecasts), strict=True)
    table = stacked(list(scores))
    # A total is not counted beside its own parts.
    is_part = [x.series.groups != (x.spec.total,) for x in forecasts]
    counted = np.repeat(is_part, [len(x) for x in is_above])
    summary = Forecasts(
        ahead=ahead,
        origins=tuple(dict.fromkeys(forecast.origin for forecast in forecasts)),
        failed=failed or None,
        doubtful={label(k): " ".join(x.doubts) for k, x in good.items() if x.doubts} or None,
        scores=dict(_all_scores(problem, table)),
    )
    tables = {
        "forecast": quantile_table(problem, forecasts),
        "scores": table,
        "calibration": _calibration(table["horizon"][counted], np.vstack(is_above)[counted]),
    }
    return Findings(
        tables=tables, warnings=[*_warnings(summary)], outcome=Outcome(forecast=summary)
    )


def _fitted(problem: Problem, ahead: float, origin: float) -> _Made | str:
    """Return the forecasts of a fit to what was known at an origin, or why there are none."""
    try:
        with sole_use_of_cores():
            posterior = Posterior(known_at(problem, origin))
            fit = infer(posterior, silent, reach_of(posterior, ahead), is_quick=True)
            return _Made(_without_draws(predict(fit, ahead)), fit.carried_doubts)
    except InputError as error:
        return str(error)


def _without_draws(forecasts: list[Forecast]) -> list[Forecast]:
    """Return forecasts that keep only their quantiles, which is all that scoring needs."""
    return [replace(x, draws=np.empty((0, 0))) for x in forecasts]


def _replayed(
    problem: Problem, origins: list[float], ahead: float, runner: Runner
) -> dict[float, _Made | str]:
    """Return by origin the regions' forecasts from one replay, or why there are none.

    Return nothing unless the regions can be replayed without seeing the future. A replay would see
    it if later levels were followed, or if the newest rows set a prior or the rhythm.
    """
    if not all(x.by for x in problem.data.values()) or (problem.fit and problem.fit.followed):
        return {}
    try:
        posterior = Posterior(known_at(problem, origins[-1]))
        reach_of(posterior, ahead)
    except InputError:
        return {}
    if not posterior.regions or any(
        x.spec.kind == "cumulative" or x.spec.noise == "normal" or not can_be_scored(x)
        for x in posterior.series
    ):
        return {}
    issued = issued_by(replay_regions(posterior, record_origins(posterior, origins), ahead, runner))
    lessons, found = Lessons(posterior, issued), dict[float, _Made | str]()
    first_vintage = vintages(problem).min(initial=np.inf)
    for origin in origins:
        own = {
            x: issued[x.name][origin] for x in posterior.series if origin in issued.get(x.name, ())
        }
        if not own or origin < first_vintage < np.inf:
            found[origin] = "no region had enough rows by then."
            continue
        # Several series of one region say the same of the shared unknowns.
        mean = pooled_mean(list({x.spec.group: one for x, one in own.items()}.values()))
        generator = np.random.default_rng([problem.solver.seed, len(found)])
        drawn = []
        for series, one in own.items():
            reports = quantiles_at(one.pooled(mean), even_scores(_DRAWS)).clip(0)
            spec = series_at(posterior.problem, series.spec, origin)
            drawn.append(Drawn(series, spec, one.later, generator.permuted(reports, axis=1)))
        forecasts = forecasts_of(posterior, drawn, origin, ahead, lessons.at(origin), generator)
        found[origin] = _Made(_without_draws(forecasts), ())
    return found


def _trusted(spec: DataSpec, time: TimeSpan, length: float, leeway: float) -> np.ndarray:
    """Return the rows' values, with NaN for those in `skip` and counts over another `length`."""
    values = spec.rows.values.copy()
    if spec.kind == "new":
        periods = spec.rows.periods(time, spec.gaps)
        values[np.abs(periods.ends - periods.begins - length) > leeway] = np.nan
    for span in spec.skip:
        values[within(spec.rows.dates, span, time.slack)] = np.nan
    return values


def _scored(problem: Problem, forecast: Forecast) -> tuple[Table, np.ndarray]:
    """Return a row of scores for each forecast report that has come, for exactly that period.

    Also return whether each report lay above each quantile, shaped (rows, LEVELS).
    """
    name, slack = forecast.series, problem.time.slack
    spec = (own := problem.series_named(name)) or forecast.spec
    dates, values = spec.rows.dates, _trusted(spec, problem.time, forecast.interval, slack)
    try:
        earlier = series_at(problem, spec, forecast.origin)
    except InputError:
        earlier, own = spec, None
    values = values if own else np.nan * values  # there is nothing to score, or no baseline
    places = np.searchsorted(dates, forecast.dates - slack).clip(max=dates.size - 1)
    came = (np.abs(dates[places] - forecast.dates) <= slack) & ~np.isnan(values[places])
    observed, quantiles = values[places[came]], forecast.quantiles[came]

    known = _trusted(earlier, problem.time, forecast.interval, ALIKE * forecast.interval)
    if np.isnan(known).all():  # every row of that length is in `skip`
        known = _trusted(earlier, problem.time, forecast.interval, np.inf)
    changes, known = np.diff(known), known[~np.isnan(known)]
    baseline = no_change(known[-1], changes[~np.isnan(changes)], forecast.horizons.max(initial=1))
    baseline = baseline[forecast.horizons[came] - 1].clip(0 if known.min() >= 0 else -np.inf)

    logs, baseline_logs, seen_logs = (np.log1p(x.clip(0)) for x in (quantiles, baseline, observed))
    table = task_columns(problem, forecast, np.flatnonzero(came)) | {
        "observed": observed,
        "median": quantiles[:, LEVELS.size // 2],
        "wis": weighted_interval_score(quantiles, observed),
        "baseline_wis": weighted_interval_score(baseline, observed),
        "wis_log": weighted_interval_score(logs, seen_logs),
        "baseline_wis_log": weighted_interval_score(baseline_logs, seen_logs),
        "within_50": covers(quantiles, observed, 0.5),
        "within_95": covers(quantiles, observed, 0.95),
    }
    return table, observed[:, None] > quantiles


def _calibration(horizons: np.ndarray, is_above: np.ndarray) -> Table:
    """Return the share of reports above each quantile, at each horizon."""
    each, places, counts = np.unique(horizons, return_inverse=True, return_counts=True)
    shares = (places == np.arange(each.size)[:, None]) @ is_above.astype(float) / counts[:, None]
    return {
        "horizon": each.repeat(LEVELS.size),
        "level": np.tile(LEVELS, each.size),
        "exceeded": shares.ravel(),
        "count": counts.repeat(LEVELS.size),
    }


def _all_scores(problem: Problem, table: Table) -> Iterator[tuple[str, SeriesScores]]:
    """Yield each section's scores, which leave out its total, and then those of each group."""
    for section, spec in {x.name.variable: x for x in problem.data.values()}.items():
        own = table["target"] == section
        labels = table[spec.by[0].name] if spec.by else np.full(own.size, "")
        if (parts := own & (labels != spec.total)).any():
            yield section, _series_scores(table, parts)
        for label in dict.fromkeys(labels[own]) if spec.by else ():
            yield Element(section, [label]), _series_scores(table, own & (labels == label))


def _series_scores(table: Table, own: np.ndarray) -> SeriesScores:
    """Return the mean scores of the rows that the mask `own` picks, in all and by horizon."""

    def score(rows: np.ndarray) -> Score:
        def relative(column: str) -> float | None:
            baseline = table[f"baseline_{column}"][rows].mean()
            return float(table[column][rows].mean() / baseline) if baseline else None

        return Score(
            forecasts=int(rows.sum()),
            wis=float(table["wis"][rows].mean()),
            relative_wis=relative("wis"),
            relative_wis_log=relative("wis_log"),
            coverage_50=float(table["within_50"][rows].mean()),
            coverage_95=float(table["within_95"][rows].mean()),
        )

    horizons = table["horizon"]
    by_horizon = {str(h): score(own & (horizons == h)) for h in np.unique(horizons[own])}
    return SeriesScores(overall=score(own), by_horizon=by_horizon)


def _warnings(summary: Forecasts) -> Iterator[str]:
    if failed := summary.failed:
        when, why = next(iter(failed.items()))
        yield (
            f"There is no forecast from {listed(list(failed), most=5)}, so the scores leave "
            f"{'that origin' if len(failed) == 1 else 'those origins'} out. At {when}: {why}"
        )
    if doubtful := summary.doubtful:
        when, why = next(iter(doubtful.items()))
        yield (
            f"The fit cannot be trusted at {listed(list(doubtful), most=5)}, though the "
            f"forecasts from there are scored. At {when}: {why}"
        )
    if not summary.scores:
        yield "None of the reports that were forecast has come yet, so nothing is scored."
