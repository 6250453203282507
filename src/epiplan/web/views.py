"""A problem and its answers as the JSON that the page draws. All text is shown as text."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

import epiplan as ep
from epiplan.web.answers import Answer
from epiplan.web.questions import Offer, leaves_a_choice

if TYPE_CHECKING:
    import pandas as pd

View = dict[str, Any]
_BANDS = ("q025", "q25", "q50", "q75", "q975")
_MOST_OUTPUTS, _MOST_CAPPED = 16, 3
_DIGITS = 6  # of what is only drawn


def opening_view(offer: Offer) -> View:
    problem, span = offer.problem, offer.problem.time
    origin = span.to_date(span.start)
    sliders = [
        {key: getattr(x, key) for key in ("label", "kind", "value", "low", "high", "step", "note")}
        | {"is_date": x.path[0] == "decisions" and problem.decisions[str(x.path[1])].is_date}
        for x in offer.sliders
    ]
    objective = dict(problem.sections.get("objective", {}))
    return {
        # By this a browser's tab tells whether its pinned scenarios are of this problem.
        "key": hashlib.sha256(b"".join(problem.export().values())).hexdigest(),
        "title": problem.title or "A plan for an epidemic",
        "source": problem.source,
        "time": {
            "start": span.start,
            "unit": span.unit.removesuffix("s"),
            "date": origin and origin.isoformat(),
            "unit_days": origin and span.unit_days,
        },
        "objective": next((str(text) for text in objective.values()), None),
        "maximize": "maximize" in objective,
        "sliders": sliders,
        "options": offer.options,
        "has_choice": leaves_a_choice(problem),
    }


def plan_columns(result: ep.Result) -> list[str]:
    return [name for name in result.tables.get("plan", ()) if name not in ("time", "date")]


def draft_view(draft: Any) -> View:
    plan = draft.plan
    levels = {name: _numbers(plan[name]) for name in plan if name not in ("time", "date")}
    return {"times": plan["time"].tolist(), "levels": levels, "cost": _finite(draft.objective)}


def verified_view(result: ep.Result) -> View:
    """What is ready before the bands are."""
    standing = _standing({"objective": result.objective, "constraints": result.constraints})
    return draft_view(result) | standing | {"is_verified": True}


def answer_view(offer: Offer, answer: Answer, best: Answer | None = None) -> View:
    """`best` is the answer that a plan of one's own, or an option, is compared with."""
    result, question = answer.result, answer.question
    summary, tables, briefing = result.summary, result.tables, result.briefing()
    kind = "best" if summary["command"] == "optimize" else "given"
    kind = "own" if question.own else "option" if question.option else kind
    return {
        "number": answer.number,
        "kind": kind,
        "option": question.option,
        "status": result.status,
        "message": summary.get("message"),
        "is_rule": hasattr(result, "policy"),
        **_standing(summary),
        "words": briefing.answer,
        "warnings": result.warnings,
        "decisions": summary.get("decisions") or {},
        "end": result.solved.time.end,
        "controls": _controls(tables, briefing.controls),
        "outputs": _outputs(tables, briefing),
        "rule": _records(tables["rule"]) if "rule" in tables else [],
        "others": _others(offer, best or answer),
    }


def _standing(summary: Mapping[str, Any]) -> View:
    """Of a result or an alternative: its cost, and how it keeps each limit."""
    limits = [{"name": name, **limit} for name, limit in summary["constraints"].items()]
    return {"cost": summary.get("objective"), "verdict": summary.get("verdict"), "limits": limits}


def _others(offer: Offer, best: Answer) -> list[View]:
    if best.question != best.question.for_the_best:
        return []
    summary, options = best.result.summary, offer.options
    own = {"name": None, "status": best.result.status, **_standing(summary)}
    own["is_rule"] = hasattr(best.result, "policy")
    others = [
        {"name": name, "option": options.index(name) if name in options else None, **_standing(x)}
        for name, x in (summary.get("alternatives") or {}).items()
    ]
    return [own, *sorted(others, key=lambda other: other["option"] is None)]


def _controls(tables: Mapping[str, pd.DataFrame], ranges: Mapping[str, Any]) -> list[View]:
    """Under a rule the plan holds the mean levels, and `bands` how they differ by epidemic."""
    plan, spreads = tables.get("plan", {}), _by(tables, "levels", "control")
    return [
        {"name": name, "times": plan["time"].tolist(), "values": plan[name].tolist()}
        | vars(ranges[name])
        | ({"bands": _bands(spreads[name])} if name in spreads else {})
        for name in plan
        if name in ranges
    ]


def _outputs(tables: Mapping[str, pd.DataFrame], briefing: Any) -> list[View]:
    """First what the limits bear on. A limit on no single output is drawn from its two sides."""
    series, sides = _by(tables, "trajectories", "variable"), _by(tables, "limits", "constraint")
    found = []
    for name in briefing.outputs[:_MOST_OUTPUTS]:
        caps = [
            {"limit": x.constraint, "relation": x.relation, "on_mean": x.on_mean}
            | {"times": _numbers(x.times), "levels": _numbers(x.levels)}
            for x in briefing.caps
            if x.variable == name
        ]
        table = series[name]
        found.append({"name": name, "caps": caps, "bands": _bands(table)})
        if any(cap["on_mean"] for cap in caps) and (table["q025"] < table["q975"]).any():
            found[-1]["mean"] = _numbers(table["mean"])
    drawn = {cap.constraint for cap in briefing.caps}
    undrawn = [(k, x) for k, x in sides.items() if k not in drawn and x["time"].nunique() > 1]
    for name, table in undrawn[:_MOST_CAPPED]:
        times, value = _numbers(table["time"]), _numbers(table["value"])
        cap = {"limit": name, "times": times, "levels": _numbers(table["bound"])}
        bands = {"times": times} | dict.fromkeys(_BANDS, value)
        found.append({"name": name, "caps": [cap], "bands": bands})
    return sorted(found, key=lambda output: not output["caps"])


def _by(tables: Mapping[str, pd.DataFrame], table: str, key: str) -> dict[str, pd.DataFrame]:
    return dict(iter(tables[table].groupby(key, sort=False))) if table in tables else {}


def _bands(table: pd.DataFrame) -> View:
    return {"times": _numbers(table["time"])} | {key: _numbers(table[key]) for key in _BANDS}


def _records(table: pd.DataFrame) -> list[View]:
    return [
        {key: _finite(x) if isinstance(x, float) else x for key, x in row.items()}
        for row in table.to_dict("records")
    ]


def _numbers(values: Iterable[float]) -> list[float | None]:
    return [_finite(float(f"{x:.{_DIGITS}g}")) for x in np.asarray(values, float).tolist()]


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
