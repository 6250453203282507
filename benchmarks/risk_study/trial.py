"""One problem through epiplan, and its plan through the judge."""

import time
import warnings

from benchmarks.risk_study.judge import judge
from benchmarks.risk_study.rows import Row
from epiplan import NoPlanError, Problem, optimize


def trial(case, method="auto"):
    started = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            result = optimize(Problem(**case.sections(method)))
    except Exception as error:
        result = error.result if isinstance(error, NoPlanError) else None
        if result is None:
            seconds, message = time.perf_counter() - started, f"{type(error).__name__}: {error}"
            return Row.of(case, method, "crashed", seconds, message=message)
    seconds, summary = time.perf_counter() - started, result.summary
    rule = case.rule(result.solved.sections) if case.has_rule else None
    verdicts = judge(case, case.daily_plan(result.plan), rule)
    return Row.of(
        case,
        method,
        result.status,
        seconds,
        iterations=summary.get("numerics", {}).get("iterations"),
        cost=result.objective,
        ratio=max(v.ratio for v, limit in zip(verdicts, case.limits, strict=True) if limit.risk),
        within=not any(verdict.over for verdict in verdicts),
        message=summary.get("message", ""),
    )
