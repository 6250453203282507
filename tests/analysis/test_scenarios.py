"""Scenarios and stresses, against closed forms and values that scipy gave."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epiplan as ep
from epiplan.api.checking import check

# The mean share infected under less contact, isolation and safe burial.
RIVALS = {
    "base": [0.49032, 0.43285, 0.78432],
    "early spread": [0.48792, 0.71692, 0.78380],
    "funerals": [0.70156, 0.43280, 0.03806],
}
DECAY = """
[time]
end = 10
[parameters]
k = 0.1
[compartments]
X = 1
[controls]
u = { min = 0, max = 1 }
[flows]
loss = "X ->: k * u * X"
[objective]
minimize = "final(X)"
[constraints]
left = "mean(final(X)) <= 0.5"
"""


@pytest.fixture
def written(tmp_path):
    def write(scenarios, files=None):
        for name, text in {"mine.toml": DECAY + scenarios, **(files or {})}.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        return tmp_path / "mine.toml"

    return write


def test_rival_models_and_their_options():
    summary = ep.simulate(ep.example("rival-models"), {"action": 1}).summary
    assert summary["objective"] == pytest.approx(0.48965, abs=2e-4)
    assert [x["weight"] for x in summary["scenarios"].values()] == pytest.approx([0.5, 0.2, 0.3])
    for k, option in enumerate(["contact", "isolation", "burial"]):
        expected = {name: shares[k] for name, shares in RIVALS.items()}
        assert summary["alternatives"][option]["objectives"] == pytest.approx(expected, abs=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("over", "action", "value"),
    [("mean", 1, 0.48965), ("worst", 0, 0.70156), ("regret", 2, 0.35146)],
)
def test_each_way_of_counting_picks_its_own_action(over, action, value):
    result = ep.optimize(ep.example("rival-models", {"objective.over": over}))
    assert result.summary["decisions"] == {"action": action}
    assert result.objective == pytest.approx(value, abs=3e-4)


@pytest.mark.slow
def test_the_worth_of_knowing_the_scenario():
    worth = ep.worth(ep.example("rival-models")).summary["worth"]
    assert worth["scenario"]["saving"] == pytest.approx(0.16422, abs=3e-4)
    assert worth["R"]["saving"] == pytest.approx(0.00175, abs=1e-4)


def test_the_worst_scenario_that_is_planned_for_gives_the_limit(written):
    text = """
[scenarios]
slow = { set = { k = 0.08 }, weight = 3 }
fast = { set.parameters.k = 0.2, weight = 0 }
unlikely = { set = { k = 0.01 }, plan_for = false }
"""
    summary = ep.simulate(ep.load(written(text)), {"u": 1}).summary
    left = np.exp(-10 * np.array([0.1, 0.08, 0.2, 0.01]))
    assert [x["objective"] for x in summary["scenarios"].values()] == pytest.approx(left, rel=1e-5)
    assert summary["objective"] == pytest.approx(left[:2] @ [0.25, 0.75], rel=1e-5)
    limit = summary["constraints"]["left"]
    assert (limit["scenario"], limit["holds"]) == ("slow", True)
    assert not summary["scenarios"]["unlikely"]["holds"]
    # Flows feel 1 - exp(-t / 7) of a control that is switched on at the start.
    felt = {"weaker measures": 8, "slower measures": 10 - 7 * (1 - np.exp(-10 / 7))}
    found = {name: x["objective"] for name, x in summary["stress"].items()}
    assert found == pytest.approx({k: np.exp(-0.1 * x) for k, x in felt.items()}, rel=1e-5)


def test_a_rival_in_another_folder_is_saved_with_its_tables(written, tmp_path):
    files = {
        "rival/model.toml": '[parameters]\nk = { file = "k.csv", column = "k" }',
        "rival/k.csv": "time,k\n0,0.2\n10,0.2\n",
        "k.csv": "time,k\n0,0.3\n10,0.3\n",
    }
    text = """
[scenarios]
rival.file = "rival/model.toml"
table.set = { k = { file = "k.csv", column = "k" } }
"""
    problem = ep.load(written(text, files), {"scenarios.rival.set.controls.u.effect": 0.5})
    for name in files:
        (tmp_path / name).unlink()
    ep.simulate(problem, {"u": 1}).save(tmp_path / "saved")
    for again in (
        ep.load_result(tmp_path / "saved").problem,
        ep.load(tmp_path / "saved/stressed.toml"),
    ):
        found = ep.simulate(again, {"u": 1}).summary["scenarios"]
        assert [found[x]["objective"] for x in ("rival", "table")] == pytest.approx(
            np.exp([-1, -3]), rel=1e-5
        )


@pytest.mark.parametrize(
    ("keys", "other", "complaint"),
    [
        ("set = { k = 1 }\nweight = -1", "", "a weight of 0 or more"),
        ("weight = 2", "", "say how this scenario differs"),
        ("set = { kk = 1 }", "", "no parameter or section 'kk'"),
        ('set = { "time.end" = 20 }', "", r"another \[time\]"),
        ('set = { "controls.u.max" = 2 }', "", r"another \[controls\]"),
        ('set = { "constraints.more" = "X >= 0" }', "", "the limit 'more' must be both"),
        ('file = "nowhere.toml"', "", "nowhere.toml"),
        ('file = "other.toml"', "[flows\n", "line 1"),
        ('file = "other.toml"', "[decisions]\nx = 1", r"another \[decisions\]"),
        ('file = "other.toml"', '[compartments]\nY = 1\n[flows]\nloss = "Y ->: u"', "'X'"),
    ],
)
def test_an_error_names_the_scenario(written, keys, other, complaint):
    path = written(f"[scenarios.odd]\n{keys}", {"other.toml": other})
    with pytest.raises(ep.InputError, match=rf"(?s)scenarios\.odd.*{complaint}"):
        check(ep.load(path))


def test_a_rule_is_not_told_the_scenario(written):
    text = '[policy.u]\nrule = "5 * k"\n[scenarios.odd]\nset = { k = 0.2 }'
    with pytest.raises(ep.InputError, match="changes k, which the policy reads"):
        ep.load(written(text))


def test_a_weaker_stage_lies_between_its_levels(written):
    changes = {"controls.u": {"levels": [0, 1, 2]}, "flows.loss": "X ->: k * (u == 2) * X"}
    stress = ep.simulate(ep.load(written("")).set(changes), {"u": 2}).summary["stress"]
    assert stress["weaker measures"]["objective"] == pytest.approx(np.exp(-0.6), rel=1e-5)


def test_transmission_is_found_in_equations():
    problem = ep.Problem(
        time={"end": 30},
        parameters={"gamma": 0.2, "beta": 0.4},
        compartments={"S": 0.99, "I": 0.01},
        equations={"S": "-beta * S * I", "I": "beta * S * I - gamma * I"},
        objective={"maximize": "final(S)"},
    )
    result = ep.simulate(problem)

    def slopes(_, y):
        return [-0.44 * y[0] * y[1], 0.44 * y[0] * y[1] - 0.2 * y[1]]

    left = solve_ivp(slopes, (0, 30), [0.99, 0.01], rtol=1e-9, atol=1e-12).y[0, -1]
    ((name, stress),) = result.summary["stress"].items()
    assert stress["objective"] == pytest.approx(left, rel=1e-5)
    assert list(result.stressed.scenarios) == ["base", name]


def test_whole_people_feel_a_delay(written):
    changes = {"compartments.X": 200, "dynamics.stochastic": True, "constraints": None}
    stress = ep.simulate(ep.load(written("")).set(changes), {"u": 1}).summary["stress"]
    felt = 10 - 7 * (1 - np.exp(-10 / 7))
    assert stress["slower measures"]["objective"] == pytest.approx(
        200 * np.exp(-felt / 10), rel=0.01
    )


@pytest.mark.slow
def test_scenarios_go_on_from_a_fit_and_a_rival_needs_its_own(written, tmp_path):
    rival = '[flows]\nloss = "X ->: k * (1 + u) * X^2"'
    text = '[scenarios]\nslow.set = { k = 0.01 }\nrival.file = "rival.toml"'
    times = np.arange(1.0, 6)
    seen = pd.DataFrame({"time": times, "X": np.exp(-0.1 * times)})
    changes = {
        "k": "Uniform(0.01, 0.3)",
        "flows.loss": "X ->: k * (1 + u) * X",
        "data.X": {"file": seen, "column": "X", "observes": "X", "noise": "normal", "sigma": 0.01},
        "fit.estimate": ["k"],
    }
    problem = ep.load(written(text, {"rival.toml": rival})).set(changes)
    fit = ep.fit(problem)
    assert any("leaves out the scenario 'rival'" in x for x in fit.warnings)
    alone = problem.set({"scenarios": None, "flows.loss": "X ->: k * (1 + u) * X^2"})
    folder = ep.fit(alone).save(tmp_path / "rival-fit", report=False)
    both = fit.fitted.set({"scenarios.rival.file": str(folder / "fitted.toml")})
    found = ep.simulate(both, {"u": 0}).summary["scenarios"]
    assert found["slow"]["objective"] == pytest.approx(np.exp(-0.5 - 0.05), rel=0.01)
    by_itself = ep.simulate(ep.load(folder / "fitted.toml"), {"u": 0})
    assert found["rival"]["objective"] == pytest.approx(by_itself.objective, rel=1e-3)


def test_a_rule_that_reads_data_is_stressed_too(written):
    seen = pd.DataFrame({"time": [1, 2], "X": [1, 1]})
    series = {"file": seen, "column": "X", "observes": "X", "noise": "normal", "sigma": 1e-6}
    changes = {"data.seen": series, "policy.u.rule": "seen", "solver.samples": 100}
    stress = ep.simulate(ep.load(written("")).set(changes)).summary["stress"]
    for name, share, first in [("fewer reports", 0.8, 1), ("later reports", 1, 2)]:
        left = [1.0] * (first + 1)
        for day in range(first, 10):
            left.append(left[-1] * np.exp(-0.1 * share * left[day + 1 - first]))
        assert stress[name]["objective"] == pytest.approx(left[-1], rel=1e-4)
