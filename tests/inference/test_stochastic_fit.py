"""The filter on a model in whole people, against the master equation."""

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

import epiplan as ep

PEOPLE = 60
ILL = [3, 10, 5, 5, 4, 5, 3, 8, 19, 9, 14, 18, 16, 9]  # simulated, with beta = 0.6


def likelihood(beta):
    place = np.arange((PEOPLE + 1) ** 2)
    s, i = np.divmod(place, PEOPLE + 1)
    infection, recovery = (x * (s + i <= PEOPLE) for x in (beta * s * i / PEOPLE, i / 4))
    rows = np.r_[(place - PEOPLE).clip(0), (place - 1).clip(0), place]
    rates = np.r_[infection, recovery, -infection - recovery]
    generator = sparse.csr_array((rates, (rows, np.tile(place, 3))))
    chances = 1.0 * ((s == PEOPLE - 2) & (i == 2))
    for count in ILL:
        chances = expm_multiply(generator, chances) * stats.poisson.pmf(count, i)
    return chances.sum()


@pytest.mark.slow
def test_the_posterior_is_the_exact_one_and_the_fitted_problem_has_whole_people(tmp_path):
    table = tmp_path / "ill.csv"
    table.write_text("day,ill\n" + "".join(f"{k},{x}\n" for k, x in enumerate(ILL, 1)))
    data = {"file": str(table), "time": "day", "column": "ill", "observes": "I", "noise": "poisson"}
    problem = ep.Problem(
        time={"end": 30},
        dynamics={"stochastic": True},
        parameters={"beta": "Uniform(0.2, 1.4)"},
        compartments={"S": PEOPLE - 2, "I": 2, "R": 0},
        flows={"infection": f"S -> I: beta * S * I / {PEOPLE}", "recovery": "I -> R: I / 4"},
        data={"ill": data},
        fit={"estimate": ["beta"], "plan_from": 14},
        solver={"samples": 2000},
    )
    result, betas = ep.fit(problem), np.linspace(0.225, 1.375, 24)
    weights = np.array([likelihood(beta) for beta in betas])
    mean = np.average(betas, weights=weights)
    found = result.summary["estimates"]["beta"]
    assert found["mean"] == pytest.approx(mean, abs=0.015)
    assert found["std"] ** 2 == pytest.approx(
        np.average((betas - mean) ** 2, weights=weights), 0.15
    )

    result.save(tmp_path / "fit")
    onward = ep.simulate(ep.load(tmp_path / "fit" / "fitted.toml"))
    assert not [warning for warning in onward.warnings if "rounded" in warning]
