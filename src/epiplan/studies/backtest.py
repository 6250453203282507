"""Forecasts from past origins, each made from what was known then, and scored against what came.

A worker is sent only `known_at(problem, origin)`, which holds no later row and none of their files.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from epiplan.engine import sole_use_of_cores
from epiplan.errors import InputError
from epiplan.expressions import listed
from epiplan.inference.fitting import infer
from epiplan.inference.forecasting import Forecast, hub_table, predict, reach_of, task_columns
from epiplan.inference.posterior import Posterior
from epiplan.inference.scores import LEVELS, covers, no_change, weighted_interval_score
from epiplan.outcomes.findings import Findings, Progress, Table, silent, stacked
from epiplan.outcomes.forecasts import Forecasts, Score, SeriesScores
from epiplan.outcomes.outcome import Outcome
from epiplan.problem import DataSpec, Problem, TimeSpan
from epiplan.problem.rhythm import ALIKE
from epiplan.problem.vintages import known_at, vintages
from epiplan.studies.runners import Runner, WorkerDied

_MOST_ORIGINS = 10_000
_QUEUED_PER_WORKER = 2


class _Made(NamedTuple):
    """One origin's forecasts, and why the fit behind them cannot be trusted, if it cannot."""

    forecasts: list[Forecast]
    doubts: tuple[str, ...]


def origins_of(problem: Problem, given: Iterable[Any] | str | None) -> list[float]:
    """Text is a list such as `40,47,54`, any item of which may be `FIRST..LAST/STEP`."""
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
    """Forecast from each origin, and score. A doubtful fit is scored too, and named."""
    forecasts, scores, failed, doubtful = [], [], {}, {}
    for done, (origin, then, found) in enumerate(_forecasts(problem, origins, ahead, runner), 1):
        progress(f"Forecast from {done:,} of {len(origins):,} origins")
        if isinstance(found, str):
            failed[problem.time.label(origin)] = found
            continue
        if found.doubts:
            doubtful[problem.time.label(origin)] = " ".join(found.doubts)
        forecasts += found.forecasts
        scores += [_scored(problem, then, forecast) for forecast in found.forecasts]
    if not forecasts:
        when, why = next(reversed(failed.items()))
        raise InputError(f"No origin gives a forecast. At {when}: {why}")
    table = stacked(scores)
    summary = Forecasts(
        ahead=ahead,
        origins=tuple(dict.fromkeys(forecast.origin for forecast in forecasts)),
        failed=failed or None,
        doubtful=doubtful or None,
        scores={name: _series_scores(table, name) for name in dict.fromkeys(table["target"])},
    )
    return Findings(
        tables={"forecast": hub_table(problem, forecasts), "scores": table},
        warnings=list(_warnings(summary)),
        outcome=Outcome(forecast=summary),
    )


def _forecasts(
    problem: Problem, origins: list[float], ahead: float, runner: Runner
) -> Iterator[tuple[float, Problem, _Made | str]]:
    """Yield each origin, the problem as it stood, and its forecasts or why there are none."""
    waiting, running = deque(origins), deque[tuple[float, Problem, Any]]()
    while waiting or running:
        while waiting and len(running) < _QUEUED_PER_WORKER * runner.capacity:
            origin = waiting.popleft()
            try:
                then = known_at(problem, origin)
            except InputError as error:
                yield origin, problem, str(error)
            else:
                running.append((origin, then, runner.submit(_task, then, ahead, origin)))
        if running:
            origin, then, future = running.popleft()
            try:
                yield origin, then, runner.result(future)
            except WorkerDied as death:
                yield origin, then, str(death)


def _task(problem: Problem, ahead: float, origin: float) -> _Made | str:
    try:
        with sole_use_of_cores():
            posterior = Posterior(problem, today=origin)
            fit = infer(posterior, silent, reach_of(posterior, ahead), only_forecast=True)
            return _Made(predict(fit, ahead), fit.doubts)
    except InputError as error:
        return str(error)


def _trusted(spec: DataSpec, time: TimeSpan, length: float, leeway: float) -> np.ndarray:
    """Return the rows' values, with NaN in `skip` and for counts that cover another `length`."""
    dates, values, slack = spec.rows.dates, spec.rows.values.copy(), time.slack
    if spec.kind == "new":
        periods = spec.rows.periods(time, spec.gaps)
        values[np.abs(periods.ends - periods.begins - length) > leeway] = np.nan
    for first, last in spec.skip:
        values[(dates >= first - slack) & (dates <= last + slack)] = np.nan
    return values


def _scored(problem: Problem, then: Problem, forecast: Forecast) -> Table:
    """Return a row of scores for each report that has come, for just the period forecast."""
    spec, slack = problem.data[forecast.series], problem.time.slack
    dates, values = spec.rows.dates, _trusted(spec, problem.time, forecast.interval, slack)
    places = np.searchsorted(dates, forecast.dates - slack).clip(max=dates.size - 1)
    came = (np.abs(dates[places] - forecast.dates) <= slack) & ~np.isnan(values[places])
    observed, quantiles = values[places[came]], forecast.quantiles[came]

    earlier = then.data[forecast.series]
    known = _trusted(earlier, problem.time, forecast.interval, ALIKE * forecast.interval)
    if np.isnan(known).all():  # every row of that length is in `skip`
        known = _trusted(earlier, problem.time, forecast.interval, np.inf)
    changes, known = np.diff(known), known[~np.isnan(known)]
    baseline = no_change(known[-1], changes[~np.isnan(changes)], forecast.horizons.max(initial=1))
    baseline = baseline[forecast.horizons[came] - 1].clip(0 if known.min() >= 0 else -np.inf)

    def scores(scale: Any) -> list[np.ndarray]:
        return [weighted_interval_score(scale(q), scale(observed)) for q in (quantiles, baseline)]

    plain, logged = scores(np.asarray), scores(lambda x: np.log1p(np.maximum(x, 0)))
    return task_columns(problem, forecast, np.flatnonzero(came)) | {
        "observed": observed,
        "median": quantiles[:, LEVELS.size // 2],
        **dict(zip(("wis", "baseline_wis"), plain, strict=True)),
        **dict(zip(("wis_log", "baseline_wis_log"), logged, strict=True)),
        "within_50": covers(quantiles, observed, 0.5),
        "within_95": covers(quantiles, observed, 0.95),
    }


def _series_scores(table: Table, name: str) -> SeriesScores:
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

    own, horizons = table["target"] == name, table["horizon"]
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
