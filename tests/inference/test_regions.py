"""Many regions in one problem: the keys, the pooling, the total, and regions with poor data."""

import numpy as np
import pandas as pd
import pytest

import epiplan as ep
from epiplan.studies import backtest
from tests.inference import drifting, regions
from tests.inference.regions import SIZES, quantile

THREE = dict(list(SIZES.items())[:3])


def test_groups_come_from_a_column(tmp_path):
    (tmp_path / "p.csv").write_text("code,people\n06,300\nUS,600\n01,100\n02,200\n")
    file = {"file": str(tmp_path / "p.csv")}
    problem = ep.Problem(
        time={"end": 1},
        groups={"state": file | {"column": "code", "except": ["US", "absent"]}},
        compartments={"S": file | {"column": "people", "label": "code"}},
    )
    assert problem.groups.labels == ("06", "01", "02")
    paths = ep.simulate(problem).trajectories.set_index("variable")["mean"]
    assert [paths[f"S[{x}]"].iloc[0] for x in problem.groups.labels] == [300, 100, 200]


@pytest.mark.parametrize(
    ("prior", "mean", "variance"),
    [
        ("Normal(m, 0.5)", 2, 0.25 + 1 / 3),
        ("Uniform(m, m + 3)", 3.5, 0.75 + 1 / 3),
        ("LogNormal(mean=m, std=0.5)", 2, 0.25 + 1 / 3),
        (
            "LogNormal(median=m, sigma=0.2)",
            2 * np.exp(0.02),
            13 / 3 * np.exp(0.08) - 4 * np.exp(0.04),
        ),
    ],
)
def test_a_prior_that_reads_another_has_its_moments(prior, mean, variance):
    problem = ep.Problem(
        time={"end": 1},
        groups={"g": ["a", "b"]},
        parameters={"m": "Uniform(1, 3)", "own": {"each": prior, "by": "g"}},
        compartments={"X": "own"},
    )
    rows = ep.simulate(problem).trajectories.groupby("variable")[["mean", "std"]].first()
    assert rows.loc["X[a]"].tolist() == pytest.approx([mean, np.sqrt(variance)], rel=0.01)
    # The two share only m, whose variance is 1/3.
    shared = (mean / 2) ** 2 / 3 if "median" in prior else 1 / 3
    assert rows.loc["X", "std"] ** 2 == pytest.approx(2 * variance + 2 * shared, rel=0.02)


def test_a_shared_unknown_has_the_product_of_kalmans_likelihoods():
    values = {name: drifting.linear_data(25, seed) + seed for seed, name in enumerate("abcd")}
    rows = pd.concat(pd.DataFrame({"t": range(26), "g": k, "y": x})[1:] for k, x in values.items())
    inflow = {"process": "exponential", "std": drifting.STD, "correlation_time": drifting.TIME}
    series = {"file": rows, "time": "t", "column": "y", "by": "g", "observes": "X"}
    fit = ep.fit(
        ep.Problem(
            time={"end": 30},
            groups={"g": list(values)},
            parameters={"m": "Normal(1, 0.5)", "inflow": inflow | {"mean": "m", "by": "g"}},
            compartments={"X": {"each": "Normal(0, 1)", "by": "g"}},
            equations={"X": f"inflow - {drifting.DECAY} * X"},
            data={"y": series | {"noise": "normal", "sigma": drifting.SIGMA}},
            fit={"draws": 2000},
        ),
        workers=1,
    )
    means, spreads = np.transpose(
        [[x[-1, 0] for x in drifting.kalman(y)[:2]] for y in values.values()]
    )
    precision = np.sum(spreads**-2) - 3 * 0.5**-2
    mean = (np.sum(means / spreads**2) - 3 * 0.5**-2) / precision
    found = fit.summary["estimates"]["m"]
    assert found["mean"] == pytest.approx(mean, abs=0.25 * precision**-0.5)
    assert found["std"] == pytest.approx(precision**-0.5, rel=0.15)
    assert set(fit.summary["regions"]) == set(values)


@pytest.fixture(scope="module")
def patchy():
    """One region has only zeros, one a single row, and one a cell that is no number."""
    rows = regions.table(regions.counts(8, 0)).astype({"value": object})
    rows.loc[rows["location"] == "08", "value"] = 0
    rows.loc[rows.index[rows["location"] == "10"][2], "value"] = "1O3"
    rows = rows.drop(rows.index[rows["location"] == "09"][:-1])
    return ep.forecast(regions.problem(rows), workers=1)


def test_a_region_with_poor_data_borrows_and_is_named(patchy):
    assert patchy.status == "done"
    assert [k for k, x in patchy.summary["regions"].items() if "borrowed" in x] == [
        "08",
        "09",
        "10",
    ]
    assert all(any(f"{x}" in warning for warning in patchy.warnings) for x in ("08", "09", "10"))
    rates = {k: quantile(patchy, 0.5, location=k, horizon=1)[0] / x for k, x in SIZES.items()}
    fitted = [rates[x] for x in THREE]
    assert all(min(fitted) <= rates[x] <= max(fitted) for x in ("08", "09", "10"))
    people = sum(patchy.fitted.draws[f"{x}(0)[09]"] for x in "SIP")
    assert people == pytest.approx(SIZES["09"], rel=1e-3)


def test_the_tables_and_the_report_name_each_region(patchy, tmp_path):
    assert set(patchy.tables["forecast"]["location"]) == {*SIZES, "US"}
    assert set(patchy.tables["forecast"]["target"]) == {"cases"}
    assert set(patchy.tables["reproduction"]["location"]) == set(THREE)
    assert "own[01]" in patchy.summary["estimates"]
    folder = patchy.save(tmp_path / "result")
    assert ep.load_result(folder).summary == patchy.summary
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page.index('class="sortable"') < page.index("<h2>")
    assert page.count("borrowed</td>") == 3


@pytest.mark.slow
def test_a_doubtful_region_is_named_and_spoils_only_the_plans():
    reports = regions.counts(8, 0, sizes=THREE)
    reports[1, -1] *= 30
    problem = regions.problem(regions.table(reports, sizes=THREE), THREE)
    problem = problem.set({"data.cases.robust": False, "solver.time_limit": 3})
    result = ep.forecast(problem, workers=1)
    assert result.status == "done" and result.fitted.draws.doubts
    assert any("The fit of 02 cannot be trusted" in x for x in result.warnings)
    assert [k for k, x in result.summary["regions"].items() if "doubts" in x] == ["02"]
    assert set(result.tables["forecast"]["location"]) == {*THREE, "US"}
    made = backtest._fitted(problem, 7, result.summary["forecast"]["origins"][0])
    assert made.doubts


def test_a_wrong_key_is_an_error_and_not_a_bad_region():
    problem = regions.problem(regions.table(regions.counts(4, 0)))
    with pytest.raises(ep.InputError, match="no column 'valeu'"):
        problem.set({"data.cases.column": "valeu"})
    with pytest.raises(ep.InputError, match="one value for each group"):
        ep.fit(problem.set({"data.cases.observes": "sum(infection)"}))
    with pytest.raises(ep.InputError, match="must not be a group"):
        problem.set({"data.cases.total": "01"})


def test_regions_that_mix_are_fitted_together():
    problem = regions.problem(regions.table(regions.counts(4, 0, sizes=THREE), sizes=THREE), THREE)
    mixing = "S -> I: (R * (0.9 * I / N + 0.1 * sum(I) / sum(N)) / 4 + 1e-5) * S"
    result = ep.forecast(problem.set({"flows.infection": mixing}), 7)
    assert "regions" not in result.summary
    parts = sum(quantile(result, 0.5, location=x) for x in THREE)
    assert quantile(result, 0.5, location="US") == pytest.approx(parts, rel=0.03)


@pytest.mark.slow
def test_the_total_is_as_wide_as_the_regions_move_together():
    def widths(together):
        reports = regions.counts(45, 3, together=together)
        result = ep.forecast(regions.problem(regions.table(reports)), workers=1)
        each = {
            x: np.ptp([quantile(result, q, location=x, horizon=4) for q in (0.05, 0.95)])
            for x in [*SIZES, "US"]
        }
        total = each.pop("US")
        return total / np.linalg.norm([*each.values()]), total / sum(each.values())

    assert widths(0)[0] < 1.4  # it is 1 for independent regions, and 2.1 for ones that move as one
    assert widths(0.95)[1] > 0.8  # it is 1 for those, and 0.5 for independent ones


@pytest.mark.slow
def test_later_vintages_and_workers_change_no_forecast():
    rows = regions.table(regions.counts(26, 1, sizes=THREE), first_vintage=18, sizes=THREE)
    settings = {"data.cases.incomplete": "estimate", "time.end": "2024-12-28"}
    whole = ep.backtest(regions.problem(rows, THREE).set(settings), workers=2)
    cut = rows[rows["as_of"] <= "2024-06-08"]
    early = ep.backtest(regions.problem(cut, THREE).set(settings), workers=1).tables["forecast"]
    assert early["origin_date"].nunique() == 5
    pd.testing.assert_frame_equal(early, whole.tables["forecast"][: len(early)])
    plain = ep.backtest(
        regions.problem(cut, THREE).set(settings | {"fit.correct": False}), workers=1
    )
    assert (plain.tables["forecast"]["value"] != early["value"]).mean() > 0.5

    scores, calibration = whole.tables["scores"], whole.tables["calibration"]
    assert set(scores["location"]) == {*THREE, "US"}
    first = scores[(scores["horizon"] == 1) & (scores["location"] != "US")]
    row = calibration[(calibration["horizon"] == 1) & (calibration["level"] == 0.5)]
    assert row["count"].item() == len(first)
    assert row["exceeded"].item() == pytest.approx((first["observed"] > first["median"]).mean())


@pytest.mark.slow
def test_one_plan_serves_all_the_regions():
    reports = regions.counts(20, 2, sizes=THREE)
    problem = regions.problem(
        regions.table(reports, sizes=THREE),
        THREE,
        controls={"masks": {"min": 0, "max": 0.5, "period": 35}},
        objective={"minimize": "total(masks^2) + 1e-9 * mean(total(sum(I)))"},
    ).set({"flows.infection": "S -> I: ((1 - masks) * R * I / 4 / N + 1e-5) * S"})
    fitted = ep.fit(problem, workers=1).fitted
    # The total reads every region, so no region's filter carried it.
    past = fitted.draws["total(sum(I))"].mean()
    assert past == pytest.approx(4 * reports.sum() / 0.02, rel=0.1)
    cap = 1.5 * sum(fitted.draws[f"I(0)[{x}]"] for x in THREE).mean()
    plan = ep.optimize(fitted.set({"constraints": {"cap": f"P(peak(sum(I)) <= {cap}) >= 0.9"}}))
    assert plan.status == "optimal"
    assert plan.summary["track_record"]["tested"]


@pytest.mark.slow
def test_each_region_can_follow_a_rule_on_its_own_series():
    reports = regions.counts(6, 0, sizes=THREE)
    problem = regions.problem(
        regions.table(reports, sizes=THREE),
        THREE,
        controls={"masks": {"min": 0, "max": 0.4, "period": 7, "by": "location"}},
        policy={"masks": {"rule": "1e-4 * cases"}},
    )
    result = ep.simulate(ep.fit(problem.set({"data.cases.dispersion": None})).fitted)
    first = result.plan.iloc[0][[f"masks[{x}]" for x in THREE]]
    assert first.tolist() == pytest.approx(1e-4 * reports[:, -1])


@pytest.mark.slow
def test_a_second_stream_may_begin_later():
    rows = regions.table(regions.counts(20, 1, sizes=THREE), first_vintage=15, sizes=THREE)
    problem = regions.problem(rows, THREE)
    later = dict(problem.sections["data"]["cases"]) | {"file": rows[rows["as_of"] > "2024-05-11"]}
    result = ep.forecast(problem.set({"data.visits": later}), workers=1)
    assert set(result.tables["forecast"]["target"]) == {"cases", "visits"}
    assert not any("borrowed" in x for x in result.summary["regions"].values())
