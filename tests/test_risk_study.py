"""The risk study's simulator, judge and generator, and a seeded few of its problems."""

import os
import shutil
import time
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import epiplan as ep
from benchmarks.risk_study import processes, trial
from benchmarks.risk_study.__main__ import main, seed_list
from benchmarks.risk_study.case import Case, Kind, Limit
from benchmarks.risk_study.drift import Drift
from benchmarks.risk_study.families import FAMILIES, YEAR
from benchmarks.risk_study.generator import generate
from benchmarks.risk_study.inputs import Law, sample
from benchmarks.risk_study.judge import judge
from benchmarks.risk_study.rows import Row, append_log, read_log
from benchmarks.risk_study.rule import Rule
from benchmarks.risk_study.simulator import simulate

pytestmark = pytest.mark.skipif(
    os.name != "posix" or not shutil.which("cc"), reason="the study needs fork and a C compiler"
)


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def by_scipy(family, values, plan, phase, period):
    """The watched compartments, 200 times a day."""
    names, known = list(family.compartments), dict(zip(family.parameters, values, strict=True))
    flows = [flow.split(":") for flow in [*family.flows.values(), family.optional_flow]]
    amounts = compile(",".join(amount for _, amount in flows).strip(), "flows", "eval")
    ends = [[name.strip() for name in arrow.split("->")] for arrow, _ in flows]
    signs = np.array([[(name == to) - (name == of) for of, to in ends] for name in names])

    def rates(t, x, levels):
        now = dict(zip([*names, *family.controls], [*x, *levels], strict=True))
        return signs @ eval(amounts, known | now | {"wave": np.cos(2 * np.pi * (t - phase) / YEAR)})

    x, pieces = [eval(text, dict(known)) for text in family.compartments.values()], []
    for day in range(0, plan.shape[1], period):
        span, options = (day, day + period), {"rtol": 1e-10, "atol": 1e-14, "dense_output": True}
        solved = solve_ivp(rates, span, x, "DOP853", args=(plan[:, day],), **options)
        pieces.append(solved.sol(np.linspace(*span, 200 * period + 1))[:, bool(day) :])
        x = solved.y[:, -1]
    return np.hstack(pieces)[[names.index(name) for name in family.watched]]


@pytest.mark.parametrize("seed", range(len(FAMILIES)))
def test_the_simulator_agrees_with_scipy(seed):
    case, rng = generate(seed), np.random.default_rng(seed)
    inputs, bounds = sample(case.parameters, 8, rng), list(case.family.controls.values())
    plan = np.repeat(rng.uniform(0, 0.4, (13, 2)) * bounds, 28, axis=0).T
    peaks, paths = simulate(case.family, inputs, plan, case.phase, daily=True)
    for i in (0, 7):
        exact = by_scipy(case.family, inputs[:, i], plan, case.phase, 28)
        assert peaks[:, i] == pytest.approx(exact.max(axis=1), rel=5e-5)
        assert paths[:, :, i] == pytest.approx(exact[:, ::200], rel=1e-3, abs=1e-8)


@pytest.mark.parametrize(
    ("process", "variance"),
    [("random-walk", 2), ("exponential", 1 - np.exp(-4)), ("gaussian", 1 - np.exp(-4))],
)
def test_drift_spreads_from_its_first_value_as_its_process_does(process, variance):
    factors = Drift(process, 0.1, (5, 5), 0.0).factors(10, 2, 20_000, np.random.default_rng(0))
    assert np.ptp(factors[0]) < 1e-12
    assert np.log(factors[-1]).var() == pytest.approx(variance * np.log(1.01), rel=0.04)


def test_a_factor_scales_transmission_and_a_rule_sets_each_periods_level():
    inputs, plan = np.repeat([[2.0], [5], [1e-3]], 4, axis=1), np.zeros((2, 30))
    steer = Rule("0.1 + previous(u) + 0 * total(reports)", None, 7, 0.35, 1).follow(
        np.random.default_rng(0)
    )
    options = {"factors": np.full((61, 4), 1.5), "steer": steer, "period": 7}
    found = simulate(FAMILIES[0], inputs, plan, 0, daily=True, **options)
    plan[0] = np.repeat([0.1, 0.2, 0.3, 0.35, 0.35], 7)[:30]
    expected = simulate(FAMILIES[0], inputs * [[1.5], [1], [1]], plan, 0, daily=True)
    assert found[0] == pytest.approx(expected[0])
    assert found[1] == pytest.approx(expected[1])


def sir_peak(R0, seeded=1e-3):
    return 1 - (1 + np.log(R0 * (1 - seeded))) / R0


def test_peaks_are_found_inside_steps():
    R0 = np.linspace(2, 3, 64)
    inputs = np.array([R0, np.full(64, 5), np.full(64, 1e-3)])
    peaks, paths = simulate(FAMILIES[0], inputs, np.zeros((2, 90)), 0, daily=True, substeps=1)
    assert peaks[0] == pytest.approx(sir_peak(R0), rel=5e-5)
    assert paths[0].max(axis=0) != pytest.approx(sir_peak(R0), rel=1e-3)


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (Law("uniform", 2, 5), stats.uniform(2, 3)),
        (Law("lognormal", 2, 0.3), stats.lognorm(0.3, scale=2)),
        (Law("beta", 2, 5), stats.beta(2, 5, 2, 3)),
        (Law("two-humped", 2, 5), stats.beta(0.4, 0.4, 2, 3)),
    ],
)
def test_quantiles_agree_with_scipy(law, exact):
    levels = np.array([1e-4, 0.01, 0.3, 0.5, 0.9, 0.9999])
    assert law.quantile(levels) == pytest.approx(exact.ppf(levels), rel=1e-5)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("true_risk", [0.045, 0.05, 0.055])
def test_the_judge_tells_a_risk_a_tenth_too_high(true_risk, seed):
    """The SIR peak has a closed form in R0 and the seed, so the true risk is an integral."""
    parameters = {
        "R0": Law("lognormal", 2.2, 0.1),
        "infectious": Law("uniform", 3, 5),
        "seeded": Law("uniform", 0.001, 0.1),
    }
    R0 = 2.2 * np.exp(0.1 * stats.norm.isf(true_risk))
    seeds = 0.001 + 0.099 * (np.arange(50) + 0.5) / 50

    def risk(cap):
        edges = [optimize.brentq(lambda r, s=s: sir_peak(r, s) - cap, 1.2, 9) for s in seeds]
        return stats.lognorm(0.1, scale=2.2).sf(edges).mean()

    cap = optimize.brentq(lambda cap: risk(cap) - true_risk, sir_peak(R0), sir_peak(R0, 0.1))
    limits = (Limit(Kind.PEAK, {"I": cap}, 0.05),)
    case = Case(seed, FAMILIES[0], 90, 1, 1, 0, parameters, ("distancing",), "", limits)
    [verdict] = judge(case, case.constant_plan(0))
    assert verdict.ratio == pytest.approx(true_risk / 0.05, abs=0.04)
    assert verdict.over == (true_risk > 0.05)


def test_the_judge_checks_means_and_budgets():
    case = generate(18)
    limits = Limit(Kind.MEAN, {"I": 1e-4}), Limit(Kind.BUDGET, {"distancing": 0.35 * case.days})
    case = replace(case, limits=case.limits + limits)
    kept, mean, budget = judge(case, case.constant_plan(1))
    assert (kept.over, mean.over, budget.over) == (False, True, True)
    assert budget.ratio == pytest.approx(2)


@pytest.mark.parametrize("seed", [0, 1, 5, 7, 10, 14, *slow(2, 3, 4, 6, 8, 11, 16, 17)])
def test_problems_are_feasible_and_need_a_plan(seed):
    case = generate(seed)
    assert case == generate(seed)
    known = judge(case, case.constant_plan(case.known_effort))
    assert all(verdict.ratio < 0.96 for verdict in known)
    assert judge(case, case.constant_plan(0))[0].over


def test_a_written_problem_opens(tmp_path):
    main(["--write", "10", str(tmp_path / "problem.toml")])
    sections = ep.load(tmp_path / "problem.toml").sections
    assert sections["constraints"] == generate(10).sections()["constraints"]


def test_seeds_are_ranges_and_lists():
    assert seed_list("0-2,7,9-9") == [0, 1, 2, 7, 9]


def broken(problem):
    raise ZeroDivisionError("nothing divides")


@pytest.mark.parametrize(
    ("search", "timeout", "status", "message"),
    [
        (broken, 60, "crashed", "ZeroDivisionError: nothing divides"),
        (lambda problem: os._exit(3), 60, "crashed", "exit code 3"),
        (lambda problem: time.sleep(60), 0.2, "timed-out", ""),
    ],
)
def test_a_failure_is_a_row(monkeypatch, search, timeout, status, message):
    monkeypatch.setattr(trial, "optimize", search)
    rows = processes.run_trials([(generate(seed), "auto") for seed in (0, 12, 18)], 2, timeout)
    found = sorted((row.seed, row.status, row.message) for row in rows)
    assert found == [(seed, status, message) for seed in (0, 12, 18)]


def test_a_log_is_resumed_and_summarised(tmp_path, monkeypatch, capsys):
    log = tmp_path / "log.jsonl"
    append_log(log, Row.of(generate(0), "auto", "optimal", 2.0, cost=1.0, ratio=1.2, within=False))
    log.write_text(log.read_text() + '{"seed": 12, "met')
    monkeypatch.setattr(trial, "optimize", broken)
    main(["--seeds", "0,12", "--log", str(log)])
    assert [row.status for row in read_log(log).values()] == ["optimal", "crashed"]
    printed = capsys.readouterr().out
    assert "| all | 1 of 2 (50.0%) | 0 of 1 (0.0%) | 1.20, 1.20, 1.20 |" in printed
    main(["--summary", "--log", str(log)])
    assert printed.endswith(capsys.readouterr().out)


# 174 asks for a rare risk of one bounded input, so its tail has almost no spread. In 8013
# a limit on a mean needs a finer cubature rule, and binds only once the plan is nearly final.
@pytest.mark.parametrize("seed", [12, *slow(5, 7, 14, 18, 21, 174, 8013)])
def test_plans_keep_their_promise(seed):
    row = trial.trial(generate(seed))
    assert (row.status, row.within) == ("optimal", True), row
    # The limits bind, so a far lower risk would be effort wasted.
    assert row.ratio > 0.7
