"""For generated problems, running through today equals stopping at today and going on."""

import datetime as dt

import numpy as np
import pytest

import epiplan as ep
from epiplan.inference.fitted import fitted_problem
from epiplan.inference.posterior import Posterior
from epiplan.inference.sampler import SampledFit
from epiplan.inference.sampling.metropolis import Sample, Stopped
from epiplan.model import build_model
from epiplan.model.model import NOISE_INPUT
from epiplan.policies.assembly import model_with_policy
from epiplan.simulation.simulator import Simulator, resting_plan
from tests.inference.test_fitted import assert_same_future

FIRST, END = dt.date(2023, 12, 20), 60
SWITCHES = [
    "1 - 0.3 * (t >= {a}) + 0.2 * ({b} < t)",
    "1 - 0.4 * ({a} <= t < {b})",
    "1 - 0.2 * (t - {a} > 0 and 2 * t <= 2 * {b} + 1)",
    "1 - 0.3 * (clock >= opens) + 0.1 * sin(t / {a})",
    "1 + 0.2 * ({b} - t >= 0 or t > {b} + 3) * exp(-t / 50)",
]
LIMITS = [
    "0 <= v <= 0.2",
    "mean(sum_I) <= 5000 and v <= 0.5",
    "0 <= mean(I) <= 4000",
    "P(sum_I * (t >= 9) <= 900) >= 0.9",
    "0.5 <= P(sum_I <= 900)",
]


def generated(seed):
    random = np.random.default_rng(seed)
    is_dated, is_grouped = seed % 2, seed % 3 == 0

    def two_times():
        return sorted(random.choice(np.arange(1, END), 2, replace=False).tolist())

    def written(times):
        as_dates = is_dated and random.random() < 0.5
        return [FIRST + dt.timedelta(x) if as_dates else x for x in times]

    a, b = two_times()
    between = str(random.choice(["step", "linear"]))
    season = {"times": written([0, *two_times(), END]), "between": between}
    last = int(random.integers(10, 40))
    return ep.Problem(
        time={"start": FIRST, "end": FIRST + dt.timedelta(END)} if is_dated else {"end": END},
        **({"groups": {"age": ["0-19", "20+"]}} if is_grouped else {}),
        parameters={
            "beta": "Uniform(0.2, 0.4)",
            "gamma": ["Uniform(0.1, 0.2)", 0.2] if is_grouped else "Uniform(0.1, 0.2)",
            "clock": "t",
            "opens": a,
            "contact": SWITCHES[seed % len(SWITCHES)].format(a=a, b=b),
            "season": season | {"values": [1, "Uniform(0.8, 1.2)", "1 - t / 300", 0.9]},
        },
        compartments={"S": 5000, "I": "Uniform(5, 20)", "R": 0},
        controls={
            "u": {"min": 0, "max": 0.8, "during": written(two_times())},
            "v": {"min": 0, "max": 1},
        },
        flows={
            "infection": "S -> I: (1 - u) * (1 - v) * beta * contact * season * S * sum_I / 8000",
            "recovery": "I -> R: gamma * I",
        },
        derived={
            "sum_I": "sum(I)" if is_grouped else "I",
            "late": f"total(sum_I * (t > {b}))",
            "ill": "sum_I",
        },
        objective={"minimize": f"total(v^2 * (1 + (t >= {a})))"},
        constraints={
            f"limit{k}": {"require": text, "during": written(two_times())}
            for k, text in enumerate(LIMITS)
        },
        data={"seen": {"times": [5, last], "values": [30, 90], "observes": "sum_I"}},
    )


def windows(problem, after):
    """Each limit's window from `after` on, as dates or times."""
    model, label = build_model(problem), problem.time.label
    return {
        x.name: (label(max(x.during[0], after)), label(x.during[1]))
        for x in (*model.constraints, *model.chance_constraints)
        if x.during[1] > after
    }


@pytest.mark.parametrize(
    "seed", [3, *(pytest.param(x, marks=pytest.mark.slow) for x in (0, 1, 2, 4, 5, 7, 9, 11))]
)
def test_the_fitted_problem_goes_on_exactly(seed, tmp_path):
    problem = generated(seed)
    fit, fitted = stopped(problem, seed, tmp_path)
    start = fitted.time.start
    assert start == fit.posterior.last_time
    assert windows(fitted, start) == windows(problem, start)
    drawn = dict(zip(fit.model.inputs.names, fit.inputs, strict=True))
    assert_same_future(problem, fitted, ["S", "R", "ill", "late"], drawn)


def stopped(problem, seed, folder, first=None):
    """A fit and its saved problem. Any draws must be carried rightly, so the prior's serve."""
    posterior, random = Posterior(problem), np.random.default_rng(seed)
    points = posterior.priors.from_scores(random.standard_normal((posterior.priors.size, 8)))
    sample = Sample(points, np.ones(1), np.full(1, 8), 1, 1, Stopped.CONVERGED)
    fit = SampledFit(posterior, 0, random, None, sample)
    fit.doubts = ()
    if first:
        fit.inputs[:, 0] = [first.get(name) for name in fit.model.inputs.names]
    for name, content in fitted_problem(fit, {})[0].items():
        (folder / name).write_bytes(content)
    return fit, ep.load(folder / "fitted.toml")


def steered(seed):
    """Sections with a policy, waits, events, groups, totals and peaks; and a day to stop on."""
    random = np.random.default_rng(seed)
    is_grouped, period = seed % 3 == 0, int(random.choice([3, 7, 10]))
    kind, opens = ["new", "level", "cumulative", "new"][seed // 2 % 4], int(random.choice([0, 4]))
    size = {"new": 100, "level": 150, "cumulative": 500}[kind]
    policy = {
        "rule": f"0.1 * log(1 + seen / {size}) + 0.3 * previous(u) - 0.1 * previous(u, 2) + 0.05 * "
        f"(t >= 33) + 0.02 * log(1 + total(seen)) - 0.02 * log(1 + previous(seen, 2))",
        "baseline": random.uniform(0, 0.1, -((opens - END) // period)).tolist(),
    }
    if seed % 2:
        up, down = [size, 2 * size], [0.7 * size, 1.5 * size]
        tiers = {"levels": [0, 0.3, 0.8], "up": up, "down": down, "hold": 17}
        policy = {"tiers": {"signal": "seen", **tiers}}
    everyone = "sum({})" if is_grouped else "{}"
    control = {"min": 0, "max": 0.8, "period": period, "during": [opens, END]}
    sections = {
        "time": {"start": FIRST, "end": FIRST + dt.timedelta(END)} if seed % 5 else {"end": END},
        "parameters": {"beta": "Uniform(0.4, 0.5)", "severe": "Uniform(0.1, 0.2)"},
        "compartments": {"S": 5000, "I": "Uniform(20, 40)", "H": 0, "R": 0},
        "controls": {"u": control | ({"max_change": 0.2} if seed % 7 < 3 else {})},
        "flows": {
            "infection": f"S -> I: (1 - u) * beta * S * {everyone.format('I')} / 7000",
            "recovery": "I -> R: 0.2 * I",
            "admission": "-> H: severe * recovery",
            "discharge": "H ->: after Gamma(mean=6, std=3.5)",
        },
        "events": {"campaign": {"at": 5, "every": 10, "move": "S -> R: 0.02 * S"}},
        "derived": {
            "spent": "total(u^2)",
            "worst": f"peak({everyone.format('infection')} * exp(-t / 9))",
            "treated": everyone.format("total(discharge) + total(campaign)"),
            "beds": everyone.format("H"),
        },
        "signals": {
            "seen": {
                "observes": everyone.format("I" if kind == "level" else "infection"),
                "kind": kind,
                "every": int(random.choice([2, 7])),
                "delay": int(random.choice([0, 3, 9])),
                "noise": "poisson",
            }
        },
        "policy": {"u": policy},
    }
    if is_grouped:
        sections["groups"] = {"age": ["young", "old"]}
    return sections, int(random.integers(24, 45))


def under_policy(problem, inputs):
    """One epidemic's levels and outputs by time, and its reports."""
    model = model_with_policy(problem)
    sample = np.array([[inputs[name]] for name in model.inputs.names])
    outputs = [model.outputs[name] for name in ("spent", "worst", "treated", "beds")]
    simulator = Simulator(model, outputs, resting_plan(model), sample)
    ledger = simulator.integrator.recorded(simulator.mesh, sample)[1]
    levels = simulator.integrator.plans(ledger)[:, 0, 0]
    reports = model.policy.history(ledger).reports(0)[:, 0].tolist()
    return model.grid, levels, simulator(sample)[..., 0], reports


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(x, marks=pytest.mark.slow) for x in range(2, 9))]
)
def test_a_policy_goes_on_exactly(seed, tmp_path):
    sections, today = steered(seed)
    truth = {"beta": 0.45, "severe": 0.15, "I(0)": 30.0, NOISE_INPUT: 0.37}
    times, levels, outputs, reports = under_policy(ep.Problem(**sections), truth)
    assert np.ptp(levels) > 0

    # The department knows only the reports that have come. Its plan runs on past today.
    signal = sections["signals"]["seen"]
    known = reports[: (today - signal["delay"]) // signal["every"]]
    ends = signal["every"] * np.arange(1, len(known) + 1)
    data = {key: signal[key] for key in ("observes", "kind", "noise")}
    if signal["kind"] == "cumulative":
        ends, known = np.r_[0, ends], [0, *known]
    (tmp_path / "done.csv").write_text(
        "time,u\n" + "".join(f"{t},{u!r}\n" for t, u in zip(times, levels.tolist(), strict=False))
    )
    problem = ep.Problem(
        **sections,
        data={"cases": {"times": ends.tolist(), "values": known, **data}},
        fit={"plan_from": today, "followed": {"file": tmp_path / "done.csv"}},
    )
    fitted = stopped(problem, seed, tmp_path, truth)[1]
    first = {name: column[0] for name, column in fitted.draws.items()}
    later, then, reached, _ = under_policy(fitted, truth | first)
    assert later.tolist() == times[today:].tolist()
    assert then == pytest.approx(levels[today:], abs=1e-9)
    assert reached == pytest.approx(outputs[today:], rel=1e-4, abs=1e-6)
    for section in ("flows", "derived", "policy"):
        assert fitted.sections[section] == problem.sections[section]
