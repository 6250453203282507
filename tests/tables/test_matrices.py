import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from epiplan import tables
from epiplan.errors import InputError
from epiplan.tables import Source
from epiplan.tables.contacts import ContactMatrix, Population


def source(text):
    return Source("f.csv", text.encode())


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("9,1.5\n3.5,4\n", None),
        ("9;1,5\n3,5;4\n", None),
        (" 9.0  1.5\n 3.5  4.0\n", None),
        ("Contacts a day\n\nX1,X2\n9,1.5\n3.5,4\nSource: a survey\n", None),
        ("young,old\n9,1.5\n3.5,4\n", ("young", "old")),
        ("young,9,1.5\nold,3.5,4\n", ("young", "old")),
        ("young,old\nyoung,9,1.5\nold,3.5,4\n", ("young", "old")),
        (",old,young\nyoung,1.5,9\nold,4,3.5\n", ("young", "old")),
        ("old,young,\n1.5,9,young\n4,3.5,old\n", ("young", "old")),
        (",0,65\n0,9,1.5\n65,3.5,4\n", ("0", "65")),
        ("0,65\n9,1.5\n3.5,4\n", ("0", "65")),
        (",a,b,Total\na,9,1.5,10.5\nb,3.5,4,7.5\nTotal,12.5,5.5,18\n", ("a", "b")),
    ],
)
def test_layouts_of_a_matrix(text, labels):
    matrix = tables.read_matrix(source(text))
    assert (matrix.values.tolist(), matrix.labels) == ([[9, 1.5], [3.5, 4]], labels)


@pytest.mark.parametrize("labels", [None, ("a", "b")])
def test_a_matrix_from_a_dataframe(labels):
    matrix = tables.read_matrix(pd.DataFrame([[9, 1.5], [3.5, 4]], labels, labels))
    assert (matrix.values.tolist(), matrix.labels) == ([[9, 1.5], [3.5, 4]], labels)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2,3\n4.5,5,6\n", "square"),
        ("1,2,3\n4,5,6\n", "square"),
        ("1,2\n3,4\n5,6\n", "square"),
        ("1,2,3\n4,,6\n7,8,9\n", "row 2"),
        (",2,3\n4,5,6\n7,8,9\n", "row 1"),
        ("1,2\n-3,4\n", "row 2.*negative"),
        (",0-4,09-May\n0-4,1,2\n09-May,3,4\n", "is a date"),
    ],
)
def test_bad_matrices(text, message):
    with pytest.raises(InputError, match=message):
        tables.read_matrix(source(text))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("age,n\n0-64,7000\n65+,3000\nTotal,10000\n", {}),
        ('Age,Male,Female\n0-64,"3,000","4,000"\n65+,"1,000","2,000"\n', {}),
        ("Age,Male,Female,Total\n0-64,3000,4000,7000\n65+,1000,2000,3000\n", {}),
        (",People,People\nAge,M,F\n0-64,3000,4000\n65+,1000,2000\n", {}),
        ("c,age,a,b\nI,0-64,7000,0\nI,65+,1000,2000\nF,0-64,1,1\n",
         {"column": ["a", "b"], "where": {"c": "I"}}),
    ],
)  # fmt: skip
def test_layouts_of_a_population(text, options):
    labels, values = tables.read_population(source(text), **options)
    assert (labels, values.tolist()) == (("0-64", "65+"), [7000, 3000])


@pytest.mark.parametrize(
    "labels",
    [
        ["0-4", "5-74", "75+"], ["0", "5", "75"], ["<5", "5 to 74", "75-"], ["0-5", "5-75", "75+"],
        ["[0,5)", "[5,75)", "75 and over"], ["Y_LT5", "Y5-74", "Y_GE75"],
        ["00_04", "05_74", ">=75"],
        ["A00-A04", "A05-A74", "A75+"], ["0–4 years", "5–74 years", "75+ years"],
    ],
)  # fmt: skip
def test_spellings_of_bands(labels):
    assert tables.parse_bands(labels) == [(0, 5), (5, 75), (75, math.inf)]


@pytest.mark.parametrize(
    ("labels", "message"),
    [(["0-4", "10+"], "gap"), (["0-9", "5+"], "overlap"), (["young"], "not an age band")],
)
def test_bad_bands(labels, message):
    with pytest.raises(InputError, match=message):
        tables.parse_bands(labels)


def test_merging_by_hand():
    people = Population(("0-9", "10-19", "20+"), np.array([10.0, 30, 80]))
    matrix = ContactMatrix(np.array([[1.0, 2, 3], [4, 5, 6], [7, 8, 9]]), people.labels)
    merged = tables.merge_matrix(matrix, people, ["0-19", "20+"])
    assert_allclose(merged, [[(3 + 3 * 9) / 4, (3 + 3 * 6) / 4], [15, 9]])
    assert_allclose(tables.merge_bands(people, ["0-17", "18-59", "60+"]), [34, 46, 40])


def test_merging_keeps_contacts_and_reciprocity_even_when_bands_do_not_nest():
    generator = np.random.default_rng(0)
    for _ in range(20):
        people = Population(None, generator.uniform(1, 9, 16))
        totals = generator.uniform(size=(16, 16))
        totals += totals.T
        into = ["0", *map(str, sorted(generator.choice(range(1, 95), 4, replace=False)))]
        merged = tables.merge_matrix(
            ContactMatrix(totals / people.values[:, None], None), people, into
        )
        new_totals = tables.merge_bands(people, into)[:, None] * merged
        assert_allclose(new_totals, new_totals.T)
        assert_allclose(new_totals.sum(), totals.sum())


def test_an_empty_band_gives_no_nan():
    people = Population(("0-9", "10+"), np.array([0.0, 5]))
    matrix = ContactMatrix(np.array([[1.0, 2], [0, 4]]), people.labels)
    assert_allclose(tables.merge_matrix(matrix, people, people.labels), matrix.values)
    assert tables.reciprocity_warning(np.eye(2), people.values) is None


def test_a_transposed_matrix_is_flagged():
    matrix, sizes = np.array([[9, 1.5], [3.5, 4]]), np.array([0.7, 0.3])
    assert tables.reciprocity_warning(matrix, sizes) is None
    assert "transposed" in tables.reciprocity_warning(matrix.T, sizes)


@pytest.mark.parametrize(
    "text",
    [
        "old,young,age\n2,1,young\n4,3,old\n",
        "age,young,old,remarks\nyoung,1,2,checked\nold,3,4,checked\n",
        "age,young,old\n,-,-\nyoung,1,2\nold,3,4\n",
    ],
)
def test_labels_on_the_right_remarks_and_units(text):
    values, labels = tables.read_matrix(tables.Source("f.csv", text.encode()))
    assert (values.tolist(), labels) == ([[1, 2], [3, 4]], ("young", "old"))
