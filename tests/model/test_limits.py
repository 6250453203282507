import casadi as ca
import pytest

from epiplan.errors import InputError
from tests.model.sample_models import evaluate, model, problem


def constrained(text, **changes):
    return model(constraints={"c": text}, **changes)


def kinds(parts):
    return [part.kind for part in parts]


def test_an_objective_without_a_statistic_gets_its_mean():
    m = model(objective={"maximize": "S - total(u)"})
    (statistic,) = m.statistics
    assert (statistic.kind, m.objective.maximize) == ("mean", True)
    assert ca.is_equal(m.objective.expression, statistic.symbol)
    assert evaluate(m, statistic.argument, **{"total(u)": 0.5}) == pytest.approx(0.49)


def test_identical_parts_are_shared_and_nearly_identical_ones_are_not():
    m = model(
        derived={"a": "total(2*I) + peak(I)", "b": "total(2.0000000001 * I)"},
        objective={"minimize": "mean(total( 2 * I )) + mean(peak(I))"},
        constraints={"c": "mean(total(2*I)) <= 1"},
    )
    assert (len(m.states), len(m.peaks), len(m.statistics)) == (5, 1, 2)


def test_a_total_that_is_linear_in_means_becomes_a_mean():
    m = model(objective={"minimize": "total(u * mean(S) + mean(I) / 2 + u^2)"})
    assert (kinds(m.statistics), m.aggregates) == (["mean"], ())
    assert evaluate(m, m.states[-1].rate, u=0.5, S=0.6, I=0.2) == pytest.approx(0.65)


@pytest.mark.parametrize(
    "text", ["total(mean(S) * mean(I))", "total(abs(mean(S)))", "total(std(I))", "peak(mean(I))"]
)
def test_other_summaries_over_time_are_aggregates(text):
    m = model(objective={"minimize": text})
    assert kinds(m.aggregates) == [text.partition("(")[0]]
    assert len(m.states) == 3


@pytest.mark.parametrize("text", ["I <= 1", "R <= 1", "total(R) <= 1", "peak(R) <= mean(S)"])
def test_uncertainty_is_traced_through_the_dynamics(text):
    with pytest.raises(InputError, match=r"constraints.c: .* depends on beta.*P\(peak"):
        constrained(text)


def test_uncertainty_is_traced_from_initial_values():
    with pytest.raises(InputError, match=r"depends on I\(0\)"):
        constrained("R <= 1", parameters={"beta": 1}, compartments={"I": "Uniform(0, 1)"})


@pytest.mark.parametrize("text", ["total(u) <= 5", "V <= 5", "mean(I) + V <= 5"])
def test_what_no_input_reaches_needs_no_statistic(text):
    m = constrained(text, compartments={"V": 0}, equations={"V": "u"})
    assert set(kinds(m.statistics)) == {"mean"}
    assert not ca.depends_on(m.constraints[0].left, ca.vertcat(*(x.symbol for x in m.states)))


@pytest.mark.parametrize(
    "text",
    [
        "P(I <= 0.1) >= 0.95",
        "0.95 < P(0.1 > I)",
        "P(I > 0.1) <= 0.05",
        "gamma / 5 >= P(0.1 <= I)",
        "chance < 0.05",
        "P(fine) >= 0.95",
    ],
)
def test_spellings_of_one_chance_constraint(text):
    m = constrained(text, derived={"chance": "P(I > 0.1)", "fine": "I <= 0.1"})
    (limit,) = m.chance_constraints
    (event,) = limit.events
    assert (limit.risk, limit.during, m.constraints) == (0.05, (0, 100), ())
    assert (str(event.left), event.relation, float(event.right)) == ("I", "<=", 0.1)


@pytest.mark.parametrize(
    ("text", "count", "holds"),
    [
        ("P(I <= 0.5 and S >= 0.5) >= 0.9", 2, lambda s, i: i <= 0.5 <= s),
        ("P(I <= 0.5 <= S) >= 0.9", 2, lambda s, i: i <= 0.5 <= s),
        ("P(I > 0.5 or S < 0.5) <= 0.1", 2, lambda s, i: i <= 0.5 <= s),
        ("P(I > 0.5 and S < 0.5) <= 0.1", 1, lambda s, i: i <= 0.5 or s >= 0.5),
        ("P(S < 0.5 < I) <= 0.1", 1, lambda s, i: i <= 0.5 or s >= 0.5),
        ("P(I <= 0.5 or S >= 0.5) >= 0.9", 1, lambda s, i: i <= 0.5 or s >= 0.5),
    ],
)
def test_joint_events_follow_their_truth_tables(text, count, holds):
    m = constrained(text)
    (limit,) = m.chance_constraints
    assert (len(limit.events), limit.risk) == (count, 0.1)
    for s, i in [(0.2, 0.2), (0.2, 0.8), (0.8, 0.2), (0.8, 0.8)]:
        margins = evaluate(m, [event.margin for event in limit.events], S=s, I=i)
        assert (margins <= 0).all() == holds(s, i)


def test_a_chain_gives_a_limit_for_each_link():
    m = constrained("0.1 <= mean(S) < 0.9 and P(I <= 1) >= 0.8")
    found = [(x.name, x.relation, float(x.right)) for x in m.constraints]
    assert found == [("c.1", ">=", 0.1), ("c.2", "<=", 0.9)]
    assert m.chance_constraints[0].name == "c.3"


@pytest.mark.parametrize(
    "text", ["final(mean(I)) == 0.1", "mean(final(I)) <= gamma", "P(final(I) <= 0.1) >= 0.9"]
)
def test_final_holds_at_the_end_alone(text):
    m = constrained(text)
    assert [x.during for x in m.constraints + m.chance_constraints] == [(100, 100)]


def test_a_strict_probability_excludes_a_tie():
    m = model(derived={"strict": "P(R > 0)", "loose": "P(R >= 0)"})
    assert (evaluate(m, [x.argument for x in m.statistics]) <= 0).tolist() == [False, True]
    assert list(m.summary_outputs) == ["strict", "loose"]


def test_extra_expressions_become_outputs():
    extra = {"event": "I > 0.005 and S < 0.5", "level": "quantile(I, 0.9)", "last": "final(I)"}
    m = model(extra=extra)
    assert [evaluate(m, m.outputs["event"], S=s) for s in (0.4, 0.6)] == [1, 0]
    assert (list(m.summary_outputs), m.statistics[0].level) == (["level"], 0.9)
    assert m.final_outputs == {"last"}
    with pytest.raises(InputError, match="event: unknown name 'beat'"):
        model(extra={"event": "beat > 1"})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mean(I)", "is an inequality"),
        ("mean(I) == 1", "== is for the end time"),
        ("mean(final(I)) <= mean(S)", "mixes final"),
        ("P(final(I) <= S) >= 0.9", "mixes final"),
        ("mean(total(final(I))) <= 1", "known only at the end"),
        ("mean(std(I)) <= 1", "inside another"),
        ("P(mean(I) <= 1) >= 0.9", "cannot be inside P"),
        ("P(I) >= 0.9", "needs an inequality"),
        ("P(I <= 1) >= 95", "between 0 and 1"),
        ("P(I <= 1) >= 1", "between 0 and 1"),
        ("quantile(I, 95) <= 1", "between 0 and 1"),
        ("cvar(I, beta) <= 1", "expression of constants"),
        ("gamma <= 1", "both sides are constants"),
        ("mean(total(I > 0.1)) <= 10", "no slope"),
        ({"require": "mean(I) <= 1", "method": "cantelli"}, "only to a chance constraint"),
        ({"require": "final(u) <= 1", "during": [0, 5]}, "remove `during`"),
    ],
)
def test_faulty_constraints_are_named(text, message):
    with pytest.raises(InputError, match=f"constraints.c.*{message}"):
        constrained(text)


def test_a_cost_may_add_a_final_value_to_a_total_but_not_to_a_trajectory():
    assert model(derived={"cost": "total(u) + final(I)"}).final_outputs == {"cost"}
    with pytest.raises(InputError, match="mixes final"):
        model(derived={"share": "I / final(I)"})


def test_a_method_can_be_set_on_a_plain_constraint():
    plain = problem(constraints={"c": "P(I <= 1) >= 0.9"})
    changed = plain.set({"constraints.c.method": "cantelli", "constraints.c.during": [5, 9]})
    (limit,) = model(changed.sections).chance_constraints
    assert (limit.method, limit.during) == ("cantelli", (5, 9))


def ruled(noise, limit, beta=0.3):
    return model(
        parameters={"beta": beta},
        controls={"u": {"min": 0, "max": 1, "period": 7}},
        signals={"cases": {"observes": "1000 * I", "every": 7, "noise": noise}},
        policy={"u": {"rule": "cases / 100"}},
        constraints={"limit": limit},
    )


@pytest.mark.parametrize("limit", ["total(u) <= 30", "peak(u) <= 0.5", "u <= 0.5", "I <= 0.1"])
def test_under_a_rule_with_noisy_reports_a_limit_must_name_its_statistic(limit):
    with pytest.raises(InputError, match=r"depends on the rule for u.*mean\(.*P\("):
        ruled("poisson", limit)
    assert ruled("none", limit).constraints


def test_under_a_rule_a_budget_is_uncertain_if_a_parameter_is():
    uncertain = {"beta": "Uniform(0.2, 0.4)"}
    with pytest.raises(InputError, match="the rule for u"):
        ruled("none", "total(u) <= 30", **uncertain)
    assert ruled("none", "mean(total(u)) <= 30", **uncertain).constraints
