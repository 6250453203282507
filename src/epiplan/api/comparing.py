"""This module holds the verb `compare`."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from epiplan.analysis.cost_effectiveness import cost_effectiveness
from epiplan.analysis.options import option_course, option_paths, side_by_side
from epiplan.analysis.outcomes import check_outcomes
from epiplan.analysis.replay import Course
from epiplan.analysis.scenarios import check_scenarios
from epiplan.api.opening import require_problem, require_values
from epiplan.engine import sole_use_of_cores
from epiplan.errors import InputError
from epiplan.inference.fitting import fit_and_describe
from epiplan.inference.outcomes import estimated_effects, followed_course, past_problem, strayed
from epiplan.inference.posterior import Posterior
from epiplan.outcomes.findings import Findings, Progress, Stopwatch, doubted, silent
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.plans import OptionComparison
from epiplan.outcomes.words import OBJECTIVE
from epiplan.planning.budget import Stop
from epiplan.planning.regret import with_bests
from epiplan.planning.searcher import Request
from epiplan.policies.assembly import is_open, without_policy
from epiplan.problem import Element, Problem
from epiplan.problem.controls import FOLLOWED
from epiplan.results import Result, make_result
from epiplan.spelling import suggestion

_POLICY = "policy"
_NO_ACTION = "no action"


def compare(
    problem: Problem,
    *,
    versus: str | None = None,
    cost: str | None = None,
    benefit: str | None = None,
    price: float | Iterable[float] | None = None,
    past: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Run every option, and any given policy, on the same epidemics in every scenario.

    `tables["outcomes"]` has each outcome, and its paired difference from the option `versus`: by
    default the first. If `cost` and `benefit` name two outcomes, `tables["icer"]` and
    `tables["acceptability"]` say which option is worth its cost, at each `price` of the benefit.
    With `past`, the problem is fitted first. The options then run along each draw's own past up to
    the last report, and the reference is what was `followed`.
    """
    require_problem(problem, "compare")
    progress, watch, findings, effects = progress or silent, Stopwatch(), Findings(), None
    prices, names = _prices(problem, cost, benefit, price), _names(problem, past)
    if (reference := names[0] if versus is None else versus) not in names:
        raise InputError(f"versus: there is no option {versus!r}. {suggestion(str(versus), names)}")
    check_outcomes(problem)
    # A faulty option is refused here, before any long fit or search.
    known, until = {name: option_course(problem, name) for name in problem.options}, None
    with sole_use_of_cores():
        if past:
            require_values(problem, "compare", of_controls=False)
            progress("Reading the model and the data")
            fit, findings, files = fit_and_describe(Posterior(problem), progress, watch)
            posterior, findings.files = fit.posterior, files
            findings.outcome = replace(findings.outcome, outcomes=None, options=None)
            source, until = past_problem(fit, findings.outcome), posterior.last_time
            effects = estimated_effects(fit, findings.outcome)
            known[FOLLOWED] = followed_course(problem, source, posterior.known_until)
        else:
            findings.warnings += check_scenarios(problem)
            source = with_bests(problem, Request(problem.solver, Stop(), progress))
        if source is not problem:
            known |= {name: option_course(source, name) for name in problem.options}
        known.setdefault(_POLICY, Course(source))
        known.setdefault(_NO_ACTION, Course(without_policy(source).set({"feedback": None})))
        courses = {name: replace(known[name], until=until) for name in names}
        for course in courses.values():
            require_values(course.problem, "compare")
        found, values = side_by_side(problem, courses, reference, progress)
        findings.add(found)
        findings.describe("the paths", lambda: option_paths(courses))
        findings.finish()
    if cost and benefit:
        findings.tables |= cost_effectiveness(source, values, reference, cost, benefit, prices)
    findings.warnings += _cautions(problem, past)
    if past and "paths" in findings.tables:
        doubts = list(strayed(problem, findings.tables))
        findings.warnings += doubts
        findings.outcome = doubted(findings.outcome, doubts)
    watch.lap("compare")
    asked = OptionComparison(
        reference=reference, cost=cost, benefit=benefit, prices=prices or None, effects=effects
    )
    findings.add(Outcome(comparison=asked, seconds=watch.seconds))
    return make_result("compare", problem, findings)


def _names(problem: Problem, past: bool) -> list[str]:
    """Return the names of what is to be compared, after checking that it can be."""
    if not (problem.outcomes or problem.objective):
        raise InputError(
            f"{problem.place()}: there is nothing to compare the options by. Add [outcomes], as in "
            'highest = "peak(I)".'
        )
    if past and problem.dynamics.stochastic:
        raise InputError(
            f"{problem.place('dynamics', 'stochastic')}: a fit does not learn each random event, "
            "so the past cannot be run again. Set this to false, and let a parameter drift."
        )
    names = [FOLLOWED, *problem.options] if past else [*problem.options]
    if (problem.policy or problem.feedback) and not is_open(problem):
        names.append(_POLICY)
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{problem.place('options', name)}: `compare` uses this name itself.")
    if not names:
        raise InputError(
            f"{problem.place()}: there is nothing to compare. Add [options], as in `epiplan "
            "examples endemic-programmes`, or use the solved.toml of an optimised policy."
        )
    return names if len(names) > 1 else [*names, _NO_ACTION]


def _cautions(problem: Problem, past: bool) -> Iterable[str]:
    """Yield a warning for each part of the problem that the comparison leaves out."""
    if is_open(problem):
        yield "The policy is left out, since it is still to be optimised. Compare solved.toml."
    if past and problem.scenarios:
        yield "The scenarios are left out, since only the problem as written was fitted."
    if problem.data and not past:
        yield (
            "[data] is not used here. To compare the options from now on, use the fitted.toml that "
            "`fit` writes. To compare them over the time of the data, add --past."
        )


def _prices(
    problem: Problem, cost: str | None, benefit: str | None, price: object
) -> tuple[float, ...]:
    """Check the arguments of a cost-effectiveness analysis, and return the prices."""
    if (cost is None) != (benefit is None) or (cost is None and price is not None):
        raise InputError("Name both outcomes, as in --cost cost --benefit qalys.")
    known = [*problem.outcomes, *([OBJECTIVE] if problem.objective else [])]
    for key, name in (("cost", cost), ("benefit", benefit)):
        if name is not None and Element.of(str(name)).variable not in known:
            raise InputError(f"{key}: there is no outcome {name!r}. {suggestion(str(name), known)}")
    try:
        parts = price.split(",") if isinstance(price, str) else [] if price is None else price
        prices = np.unique(np.array(parts, float))
    except (TypeError, ValueError):
        prices = np.array([np.nan])
    if not (np.isfinite(prices) & (prices >= 0)).all():
        raise InputError(f"price: {price!r} is not a list of numbers of 0 or more, as in 500,2000.")
    return tuple(prices.tolist())
