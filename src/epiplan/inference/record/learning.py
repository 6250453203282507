"""This module learns each series' correction from the forecasts of a replay, and words it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from epiplan.inference.posterior import Posterior
from epiplan.inference.record.correction import CorrectedRecord, Correction
from epiplan.inference.record.track_record import (
    FEWEST_ORIGINS,
    Issued,
    PastForecasts,
    can_be_scored,
)
from epiplan.inference.tracking.clouds import even_scores
from epiplan.outcomes.forecasts import SeriesRecord, TrackRecord
from epiplan.outcomes.formatting import percent
from epiplan.outcomes.words import Words
from epiplan.problem import Element
from epiplan.problem.time import DAYS_IN


@dataclass(frozen=True, eq=False)
class Learnt:
    """This holds what the record says of the forecasts from one origin."""

    corrections: dict[str, Correction] = field(default_factory=dict)  # by series
    # Each section has the times of the periods ahead, and its groups' errors' correlation at each.
    correlations: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def together(self, section: str, ends: np.ndarray) -> np.ndarray:
        """Return the correlation of two groups' errors in the rows with these ends."""
        times, values = self.correlations.get(section, ([0], [0]))
        return np.interp(ends, times, values)


def joint_ranks(draws: np.ndarray, common: np.ndarray | None, together: np.ndarray) -> np.ndarray:
    """Return the draws' ranks in each row, once their scores share any `common` normal part.

    `draws` is shaped (rows, draws). `together` is the correlation that two such regions then have.
    """
    if common is not None:
        scores = even_scores(draws.shape[1])[draws.argsort().argsort()]
        draws = np.sqrt(1 - together)[:, None] * scores + np.sqrt(together)[:, None] * common
    return draws.argsort().argsort()


class Lessons:
    """This holds the corrected record of each [data] section that can have one."""

    def __init__(self, posterior: Posterior, issued: Mapping[str, Mapping[float, Issued]]) -> None:
        """Learn from each series' forecasts by origin. A series that has none may be absent."""
        self.posterior, self._records = posterior, dict[str, CorrectedRecord]()
        self._names: dict[str, list[Element]] = {}
        year = DAYS_IN["year"] / posterior.problem.time.unit_days
        for section, series in {x.name.variable: x for x in posterior.series}.items():
            groups = [[label] for axis in series.spec.by for label in axis.labels] or [[]]
            names = self._names[section] = [Element(section, x) for x in groups]
            past = PastForecasts.of(series, [issued.get(name, {}) for name in names])
            if past and can_be_scored(series):
                self._records[section] = CorrectedRecord(
                    past, year, with_trend=not posterior.followed
                )

    def at(self, origin: float) -> Learnt:
        """Return the corrections of the forecasts from one of the record's origins."""
        learnt = Learnt()
        for section, record in self._records.items():
            past = record.past
            for now in np.flatnonzero(past.origins == origin).tolist():
                learnt.correlations[section] = past.targets[now], record.correlations[now]
                for group, name in enumerate(self._names[section]):
                    if self.posterior.spec.correct and (found := record.correction(now, group)):
                        learnt.corrections[name] = found
        return learnt

    def track_record(self) -> TrackRecord:
        """Return the summary of the record, as it stands today."""
        is_corrected = {Element.of(x).variable for x in self.at(self.posterior.today).corrections}
        found = {
            k: x for k in self._records if k in is_corrected and (x := self._records[k].summary())
        }
        if not found:
            return untested(self.posterior)
        words = Words(self.posterior.problem)
        message = " ".join(_told(words, name, record) for name, record in found.items())
        return TrackRecord(tested=True, message=message, series=found)


def untested(posterior: Posterior) -> TrackRecord:
    """Return the summary of a fit that has no record, with the reason."""
    if not posterior.spec.correct:
        why = "fit.correct is false"
    elif posterior.model.chance or not posterior.model.drifts:
        why = "only a fit of rates in which a parameter drifts keeps a record. Try `backtest`"
    elif not any(map(can_be_scored, posterior.series)):
        why = "a record needs regular rows that are not negative and have no `trials`"
    else:
        why = f"fewer than {FEWEST_ORIGINS} earlier forecasts can be compared with what came"
    return TrackRecord(
        tested=False, message=f"These chances and risks are untested on real reports: {why}."
    )


def _told(words: Words, name: str, record: SeriesRecord) -> str:
    """Return the sentences that say how a series' forecasts fared, and what was corrected."""

    def moved(factor: float) -> str:
        return f"{percent(abs(factor - 1), 2)} {'higher' if factor >= 1 else 'lower'}"

    return (
        f"In {record.forecasts:,} earlier forecasts of {words.name(name)}, the reports passed the "
        f"model's 95% point {percent(record.model.above, 2)} of the time, and the corrected one "
        f"{percent(record.corrected.above, 2)} of the time. For {words.when(record.at)}, the "
        f"correction makes the median {moved(record.median)} and the 95% point "
        f"{moved(record.high)}. Chances beyond {words.when(record.until)} are untested."
    )
