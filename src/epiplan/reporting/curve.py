"""The curve of cost against a limit's allowed risk or cap, in words."""

from __future__ import annotations

import math

from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.plans import Curve, CurveAxis
from epiplan.outcomes.record import Record
from epiplan.outcomes.verdict import Status

_DIGITS = 4  # of a cost or a cap


def axis_name(curve: Curve) -> str:
    if curve.axis is CurveAxis.RISK:
        return "allowed risk"
    return "multiple of the cap" if curve.is_multiple else "cap"


def objective_name(record: Record) -> str:
    return "Objective" if record.problem.objective and record.problem.objective.maximize else "Cost"


def curve_rows(record: Record) -> list[list[str]]:
    """A heading, then a row for each point. Empty without a curve."""
    curve = record._outcome.curve
    if curve is None or "curve" not in record._tables:
        return []
    points = record._tables["curve"].to_dict("records")
    own = next(x["objective"] for x in points if x["chosen"])
    head = [f"{axis_name(curve).capitalize()} of {curve.constraint}", objective_name(record)]
    rows = [[*head, "Change", "Measured risk", "Limits"]]
    for point in points:
        value, cost = point[curve.column], point["objective"]
        shown = percent(value) if curve.axis is CurveAxis.RISK else number(value, _DIGITS)
        change = (cost - own) / abs(own) if own else math.nan
        is_compared = math.isfinite(change) and not point["chosen"]
        rows.append(
            [
                shown + " (chosen)" * point["chosen"],
                number(cost, _DIGITS) * math.isfinite(cost),
                f"{percent(abs(change))} {'more' if change > 0 else 'less'}" * is_compared,
                percent(point["risk"]) * math.isfinite(point["risk"]),
                point["verdict"] if point["status"] == Status.OPTIMAL else point["status"],
            ]
        )
    used = [k for k in range(len(rows[0])) if any(row[k] for row in rows[1:])]
    return [[row[k] for k in used] for row in rows]
