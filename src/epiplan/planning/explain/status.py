"""Whether a plan may be called optimal, and what to say if not."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from epiplan.outcomes.verdict import Verdict
from epiplan.planning.candidate import Candidate
from epiplan.planning.formulation.program import has_formula_on_peak

Label = Callable[[float], str]
# A published formula's plan is not called optimal if its risk is this many times too high.
_FAR_OFF = 1.5


def status_of(candidate: Candidate, summary: dict[str, Any], label: Label) -> dict[str, str]:
    if "diagnosis" in summary:
        return {"status": "infeasible", "message": summary["diagnosis"]["message"]}
    if not candidate.converged:
        return {"status": "not-converged", "message": _unfinished(candidate, summary)}
    doubts = []
    finer = (
        "Raise solver.points or solver.level."
        if candidate.search.model.inputs.dimension
        else "Lower time.step."
    )
    for name, report in summary["constraints"].items():
        if report.get("method") == "auto" and not report["confirmed"]:
            low, high = report["risk_interval"]
            doubts.append(
                f"The risk of '{name}' measures {report['risk']:.3%} (95% interval {low:.3%} to "
                f"{high:.3%}), which does not confirm {report['allowed_risk']:.3%}. Raise "
                "solver.samples, or allow more risk."
            )
        elif "method" in report and report["risk_interval"][0] > _FAR_OFF * report["allowed_risk"]:
            doubts.append(
                f"The risk of '{name}' measures {report['risk']:.3%}, far above the "
                f'{report["allowed_risk"]:.3%} asked for. Use method = "auto".'
            )
        elif "method" not in report and not report["holds"]:
            doubts.append(
                f"In a more accurate simulation '{name}' reaches {report['value']:.4g} against "
                f"{report['bound']:.4g} at time {label(report['worst_time'])}. {finer}"
            )
    if not np.isfinite(summary["objective"]):
        doubts.append("In a more accurate simulation the objective is not a finite number.")
    return (
        {"status": "unverified", "message": " ".join(doubts)} if doubts else {"status": "optimal"}
    )


def _unfinished(candidate: Candidate, summary: dict[str, Any]) -> str:
    stop = candidate.search.stop
    standing = "is not confirmed to keep the limits."
    if summary["verdict"] == Verdict.KEPT.value:
        standing = "keeps the limits, but a cheaper one may exist."
    advice = "Try a `period` on the controls, tighter bounds on them, or another solver.method."
    if stop.interrupted:
        advice = "Run it again to let it finish."
    elif stop.reached:
        advice = "Raise solver.time_limit, or shrink the problem with a `period` on the controls."
    return (
        f"The search did not converge: {candidate.solution.message}. The best plan so far "
        f"{standing} {advice}"
    )


def unsettled_formula(candidate: Candidate) -> list[str]:
    is_settled = candidate.rule_change <= candidate.search.accuracy.tolerance
    if is_settled or not has_formula_on_peak(candidate.program.model):
        return []
    return [
        f"The chance formula still moved by {candidate.rule_change:.2%} when the cubature was last "
        "refined, as the moments of a peak settle slowly. The risk is measured, so it stands. "
        'Use method = "auto", or raise solver.points.'
    ]


def formula_warnings(constraints: dict[str, dict[str, Any]], label: Label) -> list[str]:
    return [
        f"'{name}' is broken with probability {report['risk']:.2%} at time "
        f"{label(report['worst_time'])}, above the {report['allowed_risk']:.2%} asked for: the "
        f'{report["method"]} formula is an approximation. method = "auto" keeps the promise.'
        for name, report in constraints.items()
        if report.get("method", "auto") != "auto" and not report["holds"]
    ]
