"""Publishers' own files, against pandas and numpy told exactly how each is laid out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from epiplan import tables
from epiplan.errors import InputError


def assert_series(series, dates, values):
    expected = pd.Series(np.asarray(values, float), pd.DatetimeIndex(dates).normalize())
    expected = expected.sort_index().dropna()
    assert series.dated
    assert_array_equal(series.times, expected.index.to_numpy())
    assert_allclose(series.values, expected.to_numpy(), rtol=1e-14)


@pytest.mark.parametrize(
    ("file", "time", "layout", "options", "where", "columns"),
    [
        ("italy/dpc-covid19-ita-andamento-nazionale.csv", "data", "ISO8601", {}, {},
         ["totale_positivi", "totale_casi", "casi_testati", "variazione_totale_positivi"]),
        ("italy/iss_cases_deaths_by_age_sex.csv", "date", "%Y-%m-%d", {}, {},
         ["cases_male_0-9", "deaths_male_90-"]),
        ("surveillance/influenza_england_1978_school.csv", "date", "%Y-%m-%d", {}, {}, ["in_bed"]),
        ("surveillance/who_WHO-COVID-19-global-data.csv", "Date_reported", "%Y-%m-%d",
         {"skipinitialspace": True}, {"Country_code": "NA"}, ["New_cases", "Cumulative_deaths"]),
        ("surveillance/who_WHO-COVID-19-global-data.csv", "Date_reported", "%Y-%m-%d",
         {"skipinitialspace": True}, {"Country": "Côte d’Ivoire"}, ["New_cases"]),
        ("surveillance/ecdc_2020-06-22_semicolon.csv", "dateRep", "%d.%m.%Y", {"sep": ";"},
         {"geoId": "FR"}, ["cases", "deaths"]),
        ("surveillance/austria_ages_CovidFaelle_Timeline.csv", "Time", "%d.%m.%Y %H:%M:%S",
         {"sep": ";", "decimal": ","}, {"Bundesland": "Kärnten"},
         ["AnzahlFaelle", "SiebenTageInzidenzFaelle"]),
    ],
)  # fmt: skip
def test_dates_down_the_rows(public_data, file, time, layout, options, where, columns):
    frame = pd.read_csv(public_data / file, keep_default_na=False, na_values=[""], **options)
    for name, value in where.items():
        frame = frame[frame[name] == value]
    for column in columns:
        series = tables.read_series(public_data / file, time=time, column=column, where=where)
        assert_series(series, pd.to_datetime(frame[time], format=layout), frame[column])


def test_year_month_and_day_in_three_columns(public_data):
    file = public_data / "surveillance/ecdc_2020-06-22_semicolon.csv"
    one, three = (
        tables.read_series(file, time=time, column="cases", where={"geoId": "NA"})
        for time in ("dateRep", ["year", "month", "day"])
    )
    assert_series(three, one.times, one.values)


def test_dates_across_the_columns(public_data):
    file = public_data / "surveillance/jhu_time_series_covid19_deaths_global.csv"
    frame = pd.read_csv(file)
    dates = pd.to_datetime(frame.columns[4:], format="%m/%d/%y")
    france = frame[frame["Country/Region"] == "France"].iloc[:, 4:]
    where = {"Country/Region": "France"}
    total = tables.read_series(file, column="deaths", where=where, combine="sum")
    assert_series(total, dates, france.sum())
    mainland = tables.read_series(file, column="deaths", where=where | {"Province/State": ""})
    assert_series(mainland, dates, france.iloc[-1])
    korea = frame[frame["Country/Region"] == "Korea, South"].iloc[0, 4:]
    assert_series(tables.read_series(file, column="Korea, South"), dates, korea)
    with pytest.raises(InputError, match=r'where = .*Province/State.*combine = "sum"'):
        tables.read_series(file, column="deaths", where=where)
    with pytest.raises(InputError, match="Did you mean 'Italy'"):
        tables.read_series(file, column="Itly", combine="sum")


def test_mmwr_weeks(public_data):
    file = public_data / "surveillance/cdc_ILINet.csv"
    frame = pd.read_csv(file, skiprows=1, na_values="X")
    saturdays = pd.date_range("1997-10-04", periods=len(frame), freq="7D")
    for column in ("ILITOTAL", "% WEIGHTED ILI", "AGE 25-49"):
        series = tables.read_series(file, time=["YEAR", "WEEK"], column=column)
        assert_series(series, saturdays, frame[column])
        assert_array_equal(series.skipped, saturdays[frame[column].isna()].to_numpy())


def test_a_national_total_is_not_added_to_its_states(public_data):
    file = public_data / "surveillance/austria_ages_CovidFaelle_Timeline.csv"
    with pytest.raises(InputError, match="is the total of the other rows"):
        tables.read_series(file, column="AnzahlFaelle", combine="sum")
    states, country = (
        tables.read_series(file, column="AnzahlFaelle", where={"BundeslandID": ids}, combine="sum")
        for ids in (list(range(1, 10)), 10)
    )
    assert_array_equal(states.values, country.values)


def test_italys_falling_total(public_data):
    file = public_data / "italy/dpc-covid19-ita-andamento-nazionale.csv"
    cases = tables.read_series(file, column="totale_casi")
    mended = tables.repair_cumulative(cases)
    assert "2020-06-19" in mended.notes[0]
    assert (np.diff(mended.values) >= 0).all()
    assert tables.looks_cumulative(cases.values)
    assert not tables.looks_cumulative(tables.read_series(file, column="totale_positivi").values)


def test_cmdstan_chains(public_data):
    files = sorted((public_data / "posterior").glob("*.csv"))
    frame = pd.concat(pd.read_csv(f, comment="#") for f in files)
    draws = tables.read_draws(files, ["beta", "gamma"]).columns
    assert list(draws) == ["beta", "gamma"]
    assert_allclose(draws["gamma"], frame["gamma"], rtol=1e-14)
    everything = tables.read_draws(files[0], tables.draw_columns(files[0])).columns
    assert list(everything) == list(frame.columns[7:])
    assert_allclose(np.column_stack(list(everything.values())), frame.iloc[:300, 7:], rtol=1e-14)


def test_contact_matrices(public_data):
    folder = public_data / "contacts"
    population = tables.read_population(public_data / "italy/populationpyramid_Italy-2019.csv")
    pyramid = pd.read_csv(public_data / "italy/populationpyramid_Italy-2019.csv")
    assert population.labels == tuple(pyramid["Age"])
    assert_array_equal(population.values, pyramid["M"] + pyramid["F"])
    for file in [*folder.glob("italy_prem_2017/*.csv"), folder / "italy_mistry_2021_all.csv"]:
        matrix = tables.read_matrix(file)
        assert matrix.labels is None
        assert_array_equal(matrix.values, np.loadtxt(file, delimiter=","))
        width = 5 if len(matrix.values) == 16 else 1
        sizes = tables.merge_bands(population, [str(width * i) for i in range(len(matrix.values))])
        assert tables.reciprocity_warning(matrix.values, sizes) is None
    assert "transposed" in tables.reciprocity_warning(matrix.values.T, sizes)

    italy = tables.read_matrix(folder / "MUestimates_all_locations_1.xlsx", sheet="Italy")
    expected = np.loadtxt(folder / "italy_prem_2017/contacts_matrix_all.csv", delimiter=",")
    assert_allclose(italy.values, expected, rtol=1e-14)
    bands = ["0-19", "20-64", "65+"]
    merged = tables.merge_matrix(italy, population, bands)
    sizes = tables.merge_bands(population, bands)
    assert tables.reciprocity_warning(merged, sizes) is None
    assert "transposed" in tables.reciprocity_warning(merged.T, sizes)

    file = folder / "south_korea_contact_matrix_prem_et_al.csv"
    korea = tables.read_matrix(file)
    assert korea.labels == tuple(str(age) for age in range(0, 80, 5))
    assert_array_equal(korea.values, np.loadtxt(file, delimiter=",", skiprows=1)[:, 1:])
