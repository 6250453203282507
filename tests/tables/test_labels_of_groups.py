"""No group, and no row of a group, is lost without a word."""

import pytest

import epiplan as ep
from epiplan.tables import Source, read_labels, read_series


def table(text):
    return Source("f.csv", text.encode())


def test_a_group_whose_other_cells_are_blank_is_still_a_group():
    text = "town,people\nAsh,\nElm,40\nNew Oak,\nSource: the census\nAll counts are in thousands,\n"
    assert read_labels(table(text), column="town") == ["Ash", "Elm", "New Oak"]


def test_a_blank_column_of_labels_is_named():
    with pytest.raises(ep.InputError, match="column 'town' is blank"):
        read_labels(table("people,town\n90,\n40,\n"), column="town")


@pytest.mark.parametrize("label", ["Ash.", "Ash*"])
def test_a_label_with_a_stray_mark_puts_its_group_in_doubt(label):
    text = f"day,town,cases\n7,{label},41\n14,Ash,70\n7,Elm,15\n14,Elm,31\n7,Yew,3\n"
    found = read_series(table(text), time="day", column="cases", by=("town", ["Ash", "Elm"]))
    assert "row 2" in str(found["Ash"])
    assert "looks like 'Ash'" in str(found["Ash"])
    assert found["Elm"].values.tolist() == [15, 31]
    assert "'Yew' are in no group" in found["Elm"].remarks[-1]
