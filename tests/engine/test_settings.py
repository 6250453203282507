import pytest

import epiplan as ep


@pytest.mark.parametrize(
    ("name", "value"), [("EPIPLAN_CPU", "x86_64"), ("EPIPLAN_THREADS", "1000000")]
)
def test_a_bad_setting_raises(monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    problem = ep.Problem(  # of a form that no other test has compiled
        time={"end": 1}, compartments={"I": 1}, equations={"I": "-tanh(I) * cos(I)^3"}
    )
    with pytest.raises(ep.InputError, match=name):
        ep.simulate(problem)
