import numpy as np
import pandas as pd
import pytest

import epiplan as ep
from epiplan.inference.posterior import Posterior
from tests.inference.outbreaks import covers, sir, sir_path


def test_incomplete_rows_are_completed_and_do_not_bend_the_fit():
    generator, shares = np.random.default_rng(0), np.r_[np.ones(17), 0.8, 0.5, 0.2]
    finals = generator.poisson(-np.diff(sir_path(np.arange(21))[0]))
    data = {"times": np.arange(1, 21), "values": generator.binomial(finals, shares)}
    data |= {"observes": "infection", "kind": "new", "incomplete": [0.2, 0.5, 0.8]}
    result = ep.fit(sir(data))
    table = result.tables["nowcast"]
    assert covers(result, beta=0.4, gamma=0.15)
    assert table.time.tolist() == [18, 19, 20]
    assert table.q50.to_numpy() == pytest.approx(finals[-3:], rel=0.2)
    assert ((table.q025 <= finals[-3:]) & (finals[-3:] <= table.q975)).all()
    assert (table.q025 >= table.observed).all()


def admissions(triangle, day, incomplete):
    """The ten weeks up to `day`, with every vintage up to then."""
    rows = triangle.loc[day - pd.Timedelta(days=69) : day]
    table = rows.cumsum(axis=1).stack().rename("count").reset_index()
    table["known"] = table.date + pd.to_timedelta(table.pop("level_1").str[1:].astype(int), "D")
    data = {"file": table[table.known <= day], "column": "count", "as_of": "known", "kind": "new"}
    data |= {"observes": "0.02 * infection", "weekday": True}
    if incomplete == "distribution":  # that of the rows which are already complete
        delays = rows.iloc[:-40].sum().tolist()
        data["incomplete"] = {"values": list(range(len(delays))), "weights": delays}
    else:
        data["incomplete"] = incomplete
    beta = {"process": "random-walk", "mean": "LogNormal(median=0.2, sigma=0.2)", "std": 0.04}
    infectious = rows.iloc[:7].sum().sum() / 7 / 0.02 * 5
    return ep.Problem(
        time={"start": (rows.index[0] - pd.Timedelta(days=1)).date(), "end": day.date()},
        parameters={"N": 83e6, "beta": beta | {"log": True}},
        compartments={"S": "N - I", "I": f"LogNormal(median={infectious}, sigma=0.5)", "R": 0},
        flows={"infection": "S -> I: beta * S * I / N", "recovery": "I -> R: I / 5"},
        data={"admissions": data},
        fit={"estimate": ["beta", "I"], "draws": 1000},
    )


@pytest.mark.slow
@pytest.mark.parametrize("day", ["2021-10-08", "2021-12-14", "2022-03-06"])
def test_the_last_week_of_german_admissions(public_data, day):
    path = public_data / "hospital" / "germany_admissions_by_delay.csv"
    triangle, day = pd.read_csv(path, index_col="date", parse_dates=True), pd.Timestamp(day)
    finals = triangle.loc[:day].tail(7).sum(axis=1).to_numpy()
    for incomplete in ("distribution", "estimate"):
        nowcast = Posterior(admissions(triangle, day, incomplete)).series[0].nowcast
        low, median, high = nowcast.quantiles(np.array([0.025, 0.5, 0.975]))[-7:].T
        error, without = (np.abs(x / finals - 1).mean() for x in (median, nowcast.values[-7:]))
        covered = ((low <= finals) & (finals <= high)).sum()
        assert error < 0.6 * without
        assert covered >= 6
