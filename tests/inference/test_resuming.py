"""A forecast goes on from an earlier one, as far as that one is still valid."""

import numpy as np
import pytest

import epiplan as ep
from epiplan.inference.posterior import Posterior
from epiplan.inference.tracking.clouds import NormalLikelihood
from epiplan.inference.tracking.resuming import Filter, FilterState, from_bytes, to_bytes
from epiplan.inference.tracking.space import EpidemicSpace
from tests.inference import regions
from tests.inference.drifting import SIGMA, kalman, linear, linear_data
from tests.inference.regions import SIZES, quantile

DAYS = 70  # so the rows before day 14 are settled
VALUES = linear_data(DAYS + 14, seed=2)


def problem(days=DAYS, values=VALUES):
    changes = {"time.end": DAYS + 15, "fit.draws": 400, "data.y.robust": False}
    return linear(np.arange(1, days + 1), values[1 : days + 1]).set(changes)


def revised(day, by):
    return VALUES + by * (np.arange(VALUES.size) == day)


def resumed_at(result):
    return result.summary["tracking"].get("resumed")


@pytest.fixture(scope="module")
def first():
    return ep.forecast(problem(), 3)


def test_a_filter_that_is_stored_and_revised_ends_where_one_that_never_paused_does():
    space = EpidemicSpace(Posterior(problem(20)))
    whole, paused = (Filter([1], 400, NormalLikelihood.product([], 3), 50) for _ in range(2))
    whole.catch_up(space)
    paused.catch_up(space.known_at(12))
    (state,) = from_bytes(to_bytes({"": FilterState(space.digests(), paused)})).values()
    assert state.pilot.catch_up(space) == 13
    assert np.array_equal(state.pilot.particles, whole.particles)

    state.pilot.catch_up(EpidemicSpace(Posterior(problem(20, revised(15, 1)))))
    assert not np.array_equal(state.pilot.particles, whole.particles)
    state.pilot.catch_up(space)
    assert np.array_equal(state.pilot.particles, whole.particles)


@pytest.mark.parametrize(
    ("values", "day"),
    [
        (VALUES, DAYS),
        (revised(5, SIGMA / 20), DAYS),  # a settled row, by a negligible amount
        (revised(60, SIGMA / 20), 13),
    ],
)
def test_only_new_and_revised_rows_are_filtered_and_the_answer_is_kalmans(first, values, day):
    result = ep.forecast(problem(DAYS + 7, values), 3, start=first)
    assert resumed_at(result) == day
    means, spreads, _ = kalman(np.r_[values[: DAYS + 8], np.full(8, np.nan)])
    table = result.tables["trajectories"]
    assert np.abs((table["mean"] - means[:, 2]) / spreads[:, 2]).max() < 0.25
    assert np.asarray(table["std"]) == pytest.approx(spreads[:, 2], rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "changes"),
    [
        (revised(5, SIGMA), {}),
        (VALUES + SIGMA / 10, {}),  # no one row moves much, but they all move one way
        (VALUES, {"equations.X": "inflow - 0.21 * X"}),
        (VALUES, {"compartments.X": "Normal(0, 2)"}),
        (VALUES, {"data.y.sigma": 0.6}),
        (VALUES, {"data.y.skip": [[3, 4]]}),
        (VALUES, {"solver.seed": 5}),
    ],
)
def test_a_changed_model_or_an_old_revision_gives_the_fresh_forecast(first, values, changes):
    changed = problem(DAYS + 7, values).set(changes)
    resumed, fresh = ep.forecast(changed, 3, start=first), ep.forecast(changed, 3)
    assert resumed_at(resumed) is None
    assert resumed.tables["forecast"].equals(fresh.tables["forecast"])


@pytest.mark.slow
def test_a_changed_time_series_goes_back_to_before_the_change():
    def forced(day):
        push = {"times": [0, day], "values": [0, 0.5], "between": "step"}
        changes = {"parameters.push": push, "equations.X": "inflow + push - 0.2 * X"}
        return problem().set(changes)

    start = ep.forecast(forced(72), 3)
    found = [resumed_at(ep.forecast(forced(day), 3, start=start)) for day in (71, 60, 10)]
    assert found == [DAYS, 13, None]


@pytest.mark.slow
def test_a_folder_serves_and_one_with_no_usable_filters_begins_again(first, tmp_path):
    folder, later = first.save(tmp_path / "first", report=False), problem(DAYS + 7)
    found = [ep.forecast(later, 3, start=x) for x in (first, folder, ep.load_result(folder))]
    assert all(x.tables["forecast"].equals(found[0].tables["forecast"]) for x in found)
    content = (folder / "filters.zip").read_bytes()
    (folder / "filters.zip").write_bytes(content[:9000] + b"damage" + content[9006:])
    assert resumed_at(ep.forecast(later, 3, start=folder)) is None
    (folder / "filters.zip").unlink()
    assert ep.load_result(folder).summary == first.summary
    assert resumed_at(ep.forecast(later, 3, start=folder)) is None


def test_a_start_that_is_no_result_is_refused(tmp_path):
    for start in (tmp_path, tmp_path / "absent", 3):
        with pytest.raises(ep.InputError, match="is not a result"):
            ep.forecast(problem(), start=start)


@pytest.mark.slow
def test_regions_resume_apart_and_keep_their_record():
    sizes = dict(list(SIZES.items())[:3])
    rows = regions.table(regions.counts(30, 1, sizes=sizes), first_vintage=14, sizes=sizes)
    whole = regions.problem(rows, sizes)
    start = ep.forecast(whole, as_of="2024-07-20", workers=1)  # two weeks are skipped
    resumed, fresh = (ep.forecast(whole, start=x, workers=1) for x in (start, None))
    assert resumed_at(resumed)
    records = [x.summary["track_record"]["series"]["cases"] for x in (resumed, fresh)]
    assert records[0]["forecasts"] == records[1]["forecasts"]
    for level in (0.05, 0.5, 0.95):
        assert quantile(resumed, level) == pytest.approx(quantile(fresh, level), rel=0.1)


def test_a_forecast_from_a_later_date_is_not_used(first):
    resumed, fresh = (ep.forecast(problem(), 3, as_of=DAYS - 7, start=x) for x in (first, None))
    assert resumed.tables["forecast"].equals(fresh.tables["forecast"])


@pytest.mark.slow
@pytest.mark.parametrize("mended", ["rows", "incomplete"])
def test_the_record_is_made_again_where_its_rows_are_now_read_otherwise(mended):
    sizes = {"01": 2e6}
    reports = regions.counts(24, 1, sizes=sizes)
    rows = regions.table(reports, first_vintage=4, sizes=sizes)
    right = wrong = regions.problem(rows, sizes)
    if mended == "rows":
        is_low = rows["date"] > "2024-05-12"
        wrong = regions.problem(rows.assign(value=rows["value"] // (1 + 2 * is_low)), sizes)
    else:
        right = right.set({"data.cases.incomplete": [0.5]})
    start = ep.forecast(wrong, as_of="2024-06-15")
    resumed, fresh = (ep.forecast(right, start=x) for x in (start, None))
    assert resumed_at(resumed)
    for level in (0.05, 0.5, 0.95):
        assert quantile(resumed, level) == pytest.approx(quantile(fresh, level), rel=0.12)


@pytest.mark.slow
def test_filters_that_were_tilted_by_other_data_are_dropped():
    start = ep.forecast(problem(40, VALUES + 25), 3)  # no row is settled yet
    resumed, fresh = (ep.forecast(problem(47), 3, start=x) for x in (start, None))
    assert resumed.tables["forecast"].equals(fresh.tables["forecast"])


def test_discrete_priors_that_differ_only_in_their_weights_are_told_apart():
    def digests(weights):
        changes = {"compartments.X": {"values": [0, 1], "weights": weights}}
        return EpidemicSpace(Posterior(problem(20).set(changes))).digests()

    assert (digests([8, 2]) != digests([6, 4])).all()


def test_no_positives_out_of_more_tests_is_a_revision():
    def space(tests):
        data = {"times": [1, 2, 3], "values": [0, 2, 3], "trials": [tests, 10, 10]}
        data |= {"noise": "binomial", "observes": "1 / (1 + exp(-X))"}
        return EpidemicSpace(Posterior(problem(3).set({"data.y": data})))

    old, new = space(10), space(1000)
    revisions = new.revisions(old.readings(), np.zeros((new.rows, 1)))
    assert np.flatnonzero(revisions.any(axis=1)).tolist() == [1]


def test_no_damage_to_the_file_raises_an_error():
    state = FilterState(np.arange(3), Filter([1], 400, NormalLikelihood.product([], 1)))
    content = to_bytes({"": state})
    for place in range(len(content)):
        found = from_bytes(content[:place] + bytes([content[place] ^ 99]) + content[place + 1 :])
        assert not found or to_bytes(found) == content
