"""The paper's four tests. Each row carries its reference value, or the comparison that it makes."""

from contextlib import chdir

import pytest

import epiplan as ep
from epiplan.errors import InputError
from reproduce import albi


def assert_agree(rows, count):
    judged = [row for row in rows if row.agrees is not None]
    assert [row for row in judged if not row.agrees] == []
    assert len(judged) == count


@pytest.mark.slow
def test_containment_reaches_the_reference_values():
    assert_agree(albi.containment()[0], 7)


@pytest.mark.slow
def test_italy_is_calibrated_in_two_steps(public_data):
    rows, fits = albi.calibration(public_data / "italy")
    assert_agree(rows, 4)
    with chdir(public_data / "italy"):
        result = ep.fit(ep.example("italy-calibration"))
    assert any("cannot separate beta and gamma" in text for text in result.warnings)
    # The rounded penalty in the examples is the one for the paper's rates.
    fitted = fits[1].tables["penalty"].set_index("time")["penalty"]
    typed = ep.example("italy-lockdown").parameters["kappa"]
    assert fitted[list(typed.times)].to_numpy() == pytest.approx(typed.values, abs=5e-5)


def test_the_reproduction_number_falls_below_one_around_2_april():
    assert_agree(albi.lockdown({})[0], 1)


@pytest.mark.slow
def test_mixing_and_easing_by_age_show_the_findings():
    assert_agree(albi.by_age({})[0], 10)


def test_the_example_on_published_data_says_where_to_get_it(tmp_path):
    with chdir(tmp_path), pytest.raises(InputError, match=r"nazionale\.csv.*github\.com/pcm-dpc"):
        ep.example("italy-calibration")
