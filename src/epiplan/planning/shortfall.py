"""This module says how near the closest strategy comes to a limit that no strategy keeps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from epiplan.outcomes.constraints import Shortfall
from epiplan.outcomes.formatting import number, percent
from epiplan.verification.assessment import Assessment


def shortfall_of(
    assessment: Assessment, name: str, until: float, tolerance: float, label: Callable[[float], str]
) -> tuple[Shortfall, str]:
    """Return how near a strategy came to a limit by the time `until`, and a sentence on that."""
    for track in assessment.tracks:
        if track.limit.name == name:
            excess = np.where(track.times <= until, track.excess, -np.inf)
            worst = int(excess.argmax())
            value, bound = float(track.left[worst]), float(track.right[worst])
            best, lowest_risk, short = value, None, max(float(excess[worst]), 0.0)
            times, broken = track.times, excess > tolerance * track.size
            sentence = (
                f"For {track.limit.text}, the best achievable is {number(value, 4)} against "
                f"{number(bound, 4)} at time {label(float(times[worst]))}, short by "
                f"{number(short, 4)}"
            )
            break
    else:
        breaches = next(part for part in assessment.breaches if part.limit.name == name)
        risks = np.where(breaches.times <= until, breaches.by_time / breaches.count, -1)
        worst, allowed = int(risks.argmax()), breaches.limit.risk
        risk = float(risks[worst])
        best, lowest_risk, short = 1 - risk, risk, max(risk - allowed, 0.0)
        times, broken = breaches.times, risks > allowed
        sentence = (
            f"For {breaches.limit.text}, the lowest risk found is {percent(risk)} against "
            f"{percent(allowed)} at time {label(float(times[worst]))}"
        )
        if risk <= allowed and breaches.limit.method != "auto":
            sentence += (
                f', so the {breaches.limit.method} formula is too cautious: try method = "auto"'
            )
        elif risk <= allowed:
            sentence += ", too close to confirm: raise solver.samples"
    window = (float(times[broken][0]), float(times[broken][-1])) if broken.any() else None
    if window and window[0] < window[1]:
        sentence += f"; it is broken from time {label(window[0])} to {label(window[1])}"
    found = Shortfall(
        best_achievable=best, lowest_risk=lowest_risk, shortfall=short, broken_during=window
    )
    return found, sentence + "."
