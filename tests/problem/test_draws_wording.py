import pandas as pd

import epiplan as ep


def said(**sections):
    base = {"time": {"end": 1}, "compartments": {"I": 1}, "equations": {"I": "-I"}}
    return {x.key: " ".join(x.lines) for x in ep.Problem(**base, **sections).readings}


def test_draws():
    table = pd.DataFrame({"b": [1, 3, 9], "w": [1, 3, 1], "run": [1, 1, 2], "y": 0})
    draws = {"file": table, "columns": {"beta": "b"}, "weights": "w", "where": {"run": 1}}
    text = said(parameters={"beta": 1}, draws=draws)["draws"]
    for part in ("2 of 3 rows", "size is 2.", "column 'b', has the mean 2.5", "not used: y."):
        assert part in text
