"""Small inputs on which similar tools fail."""

import numpy as np
import pytest
from scipy.linalg import expm

import epiplan as ep
from tests.models import sir, sir_paths, uncertain_sir


def path(result, name, column="mean"):
    table = result.trajectories
    return table[table["variable"] == name].set_index("time")[column]


def chain(flows, parameters=None, **time):
    return ep.Problem(
        time={"end": 10} | time,
        parameters=parameters or {},
        compartments={"A": 1, "B": 0, "C": 0},
        flows=flows,
    )


def test_any_identifier_is_a_name():
    problem = sir(
        parameters={"β": 0.5, "lambda": 0.25},
        flows={"infection": "S -> I: β * (1 - u) * S * I", "recovery": "I -> R: lambda * I"},
    )
    assert ep.optimize(problem).objective == pytest.approx(ep.optimize(sir()).objective)


@pytest.mark.parametrize(
    "constraint", ["I <= 0.1 * N", "P(I <= 0.1 * N) >= 0.9", "I - N / 10 <= 0"]
)
def test_fractions_and_people_give_the_same_plan(constraint):
    def plan(people):
        beta = "Uniform(0.45, 0.55)" if "P(" in constraint else 0.5
        problem = sir(
            parameters={"N": people, "beta": beta, "gamma": 0.25},
            compartments={"S": "0.99 * N", "I": "0.01 * N", "R": 0},
            objective={"minimize": "total(I + N * u^2)"},
            constraints={"cap": constraint},
        )
        return ep.optimize(
            problem.set({"flows.infection": "S -> I: beta * (1 - u) * S * I / N"})
        ).plan

    np.testing.assert_allclose(plan(6e7)["u"], plan(1)["u"], atol=1e-4)


def test_a_per_capita_rate_on_people_is_called_absurd():
    result = ep.simulate(sir(compartments={"S": 1e6, "I": 10, "R": 0}, constraints=None))
    assert any("absurd" in warning and "/ N" in warning for warning in result.warnings)
    assert path(result, "I")[1] == pytest.approx(1e6 * np.exp(-0.25), rel=1e-3)


@pytest.mark.parametrize("verb", [ep.simulate, ep.optimize])
def test_zero_over_zero_names_the_flow_and_the_time(verb):
    problem = sir(compartments={"S": 1, "I": 0, "R": 0}).set({"flows.odd": "S -> I: I / (I + R)"})
    with pytest.raises(ep.InputError, match=r"time 0.*the flow 'odd'"):
        verb(problem)


def test_a_root_that_turns_negative_and_a_blow_up_are_named():
    with pytest.raises(ep.InputError, match=r"time [12].*the flow 'root'"):
        ep.simulate(chain({"drain": "A ->: 0.5", "root": "-> B: sqrt(A)"}))
    with pytest.raises(ep.InputError, match=r"time [12].*without bound"):
        ep.simulate(chain({"runaway": "-> A: A^2 / 2"}))


@pytest.mark.parametrize("fast", [1e3, 1e7])
def test_a_fast_rate_beside_a_slow_one(fast):
    result = ep.simulate(chain({"fast": f"A -> B: {fast} * A", "slow": "B -> C: 0.1 * B"}))
    matrix = np.array([[-fast, 0, 0], [fast, -0.1, 0], [0, 0.1, 0]])
    np.testing.assert_allclose(
        path(result, "B"), [expm(matrix * t)[1, 0] for t in range(11)], rtol=1e-5
    )


def test_a_stiff_model_gets_the_plan_of_its_slow_limit():
    stiff = sir(compartments={"S": 0.99, "E": 0, "I": 0.01, "R": 0}).set(
        {"flows.infection": "S -> E: beta * (1 - u) * S * I", "flows.onset": "E -> I: 1e5 * E"}
    )
    result = ep.optimize(stiff)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(ep.optimize(sir()).objective, rel=1e-3)


def test_fixed_doses_that_drive_a_compartment_negative():
    result = ep.simulate(
        sir(compartments={"S": 120, "I": 0, "R": 0}, flows={"doses": "S -> R: 50"})
    )
    assert any(warning.startswith("S falls below zero by time 3") for warning in result.warnings)


@pytest.mark.parametrize("step", [10, 1, 0.25])
@pytest.mark.parametrize(
    ("rate", "area"),
    [
        ({"times": [0, 2.5, 3], "values": [0, 2, 0]}, 1),
        ("50 * exp(-((t - 2.3) / 0.01)^2)", 0.5 * np.sqrt(np.pi)),
    ],
)
def test_a_pulse_takes_effect_whatever_the_step(step, rate, area):
    result = ep.simulate(chain({"move": "A -> B: k * A"}, {"k": rate}, step=step))
    assert path(result, "A")[10] == pytest.approx(np.exp(-area), rel=1e-5)


@pytest.mark.filterwarnings("ignore:The plan is unverified")
@pytest.mark.parametrize("method", ["auto", "fourth-moment", "edgeworth", "cantelli", "gaussian"])
def test_a_chance_constraint_solves_while_the_variance_is_zero(method):
    problem = uncertain_sir().set(
        {"constraints.cap.method": method, "flows.infection": "S -> I: (1 - u) * S * I * late"}
        | {"parameters.late": {"times": [0, 5], "values": [0.5, "beta"]}, "gamma": 0.25}
    )
    result = ep.optimize(problem)
    assert result.status == ("optimal" if method in ("auto", "cantelli") else "unverified")
    assert path(result, "I", "std")[5] < 1e-12
    assert result.constraints["cap"]["risk"] < 0.15


def test_a_constraint_that_binds_only_at_the_last_time():
    plan = ep.optimize(sir(time={"end": 12}, constraints={"cap": "I <= 0.05"})).plan
    prevalence = sir_paths(plan, 0.5, 0.25)[:, 0]
    assert prevalence[-1] == pytest.approx(0.05, rel=1e-4)
    assert prevalence[:-1].max() < 0.049


@pytest.mark.parametrize("problem", [sir(), uncertain_sir()])
def test_a_cap_below_the_initial_value_is_infeasible_at_once(problem):
    cap = problem.sections["constraints"]["cap"].replace("0.1", "0.004")
    with pytest.raises(ep.InfeasibleError, match=r"'cap'.*before any control.*at time 0") as caught:
        ep.optimize(problem.set({"constraints.cap": cap}))
    summary = caught.value.result.summary
    assert summary["numerics"]["iterations"] == 0
    assert summary["constraints"]["cap"]["shortfall"] == pytest.approx(0.9 if "P" in cap else 0.006)


def test_failed_solves_leave_no_trace():
    problem = sir(time={"end": 30})
    before = ep.optimize(problem).plan
    for change in ({"controls.u.max": 0.01}, {"constraints.cap": "I <= 0.001"}):
        with pytest.raises(ep.InfeasibleError):
            ep.optimize(problem.set(change))
    assert ep.optimize(problem).plan.equals(before)


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"solver.points": 100, "parameters.x": "Normal(0, 1)"}, "points"),
        ({"time.step": 0.002}, r"GB of memory.*period"),
        ({"objective": None}, "nothing to optimise"),
        ({"controls.u.max": 0}, "no control to choose"),
    ],
)
def test_a_problem_past_a_limit_is_refused_with_advice(changes, advice):
    with pytest.raises(ep.InputError, match=advice):
        ep.optimize(uncertain_sir().set(changes))


def test_a_time_limit_gives_no_plan_called_optimal():
    with pytest.raises(ep.NoPlanError, match="time_limit") as caught:
        ep.optimize(sir(solver={"time_limit": 1e-6}))
    assert caught.value.result.status == "not-converged"
