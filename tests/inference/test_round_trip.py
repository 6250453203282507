"""For generated problems, fitted.toml loads and goes on exactly as the fitted epidemic would."""

import datetime as dt

import numpy as np
import pytest

import epiplan as ep
from epiplan.inference.fitted import fitted_problem
from epiplan.inference.posterior import Posterior
from epiplan.model import build_model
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
    posterior = Posterior(problem)
    # Any draws must be carried rightly, so the prior's serve.
    inputs = posterior.model.inputs.sample(16, np.random.default_rng(seed))
    for name, content in fitted_problem(posterior, inputs)[0].items():
        (tmp_path / name).write_bytes(content)
    fitted = ep.load(tmp_path / "fitted.toml")
    start = fitted.time.start
    assert fitted.time.label(start) == problem.time.label(posterior.last_time)
    assert windows(fitted, start) == windows(problem, posterior.last_time)
    drawn = dict(zip(posterior.model.inputs.names, inputs, strict=True))
    assert_same_future(problem, fitted, ["S", "R", "ill", "late"], drawn)
