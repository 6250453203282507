import json
import math
from dataclasses import replace
from pathlib import Path

import pytest

from epiplan.errors import InputError
from epiplan.outcomes.constraints import ChanceResult, PlainResult, Shortfall
from epiplan.outcomes.findings import Findings
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.outcomes.plans import Optimality, Rebound, Skipped, SkippedRebound
from epiplan.outcomes.record import Record
from epiplan.outcomes.serialise import from_json, to_json
from epiplan.outcomes.verdict import Status, Verdict

STORED = json.loads((Path(__file__).parents[1] / "results/format-1/summary.json").read_text())
CAP = PlainResult(require="I <= 1", worst_time=2.0, holds=False, value=3.0, bound=1.0)


def leaves(value, path=()):
    if not isinstance(value, dict) or not value:
        return {path: value}
    return {k: x for key, item in value.items() for k, x in leaves(item, (*path, key)).items()}


def test_a_stored_summary_is_read_and_written_with_nothing_lost():
    outcome = from_json(Outcome, STORED)
    assert outcome.status is Status.OPTIMAL
    assert isinstance(outcome.constraints["beds"], ChanceResult)
    assert isinstance(outcome.optimality, Optimality)
    assert outcome.alternatives["no action"].verdict is Verdict.BROKEN
    assert leaves(STORED).items() <= leaves(to_json(outcome)).items()


@pytest.mark.parametrize(
    "outcome",
    [
        Outcome(),
        Outcome(optimality=Skipped("Too large."), rebound=SkippedRebound("Undefined.", 1.0, 2.0)),
        Outcome(rebound=Rebound(1.0, 2.0, 1, ("cap",), {}), estimates={}, sobol_notes=()),
        Outcome(constraints={"cap": CAP}),
    ],
)
def test_an_outcome_survives_json(outcome):
    assert from_json(Outcome, json.loads(json.dumps(to_json(outcome)))) == outcome


def test_what_is_absent_is_left_out_and_what_is_undefined_is_null():
    closest = Shortfall(best_achievable=math.inf, shortfall=2.0, broken_during=None)
    cap = replace(CAP, closest=closest)
    data = to_json(Outcome(constraints={"cap": cap}, numerics=Numerics(cubature_error=math.nan)))
    assert data["objective"] is None
    assert "message" not in data
    assert data["numerics"] == {"cubature_error": None}
    added = {"best_achievable": None, "shortfall": 2, "broken_during": None}
    assert data["constraints"]["cap"] == to_json(CAP) | added
    assert to_json(from_json(Outcome, data)) == data


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"status": "splendid"}, "status cannot be 'splendid'"),
        ({"R0": {"value": 2}}, "R0.interval is missing"),
        ({"numerics": {"nodes": "many"}}, "numerics.nodes cannot be 'many'"),
        ({"R0": STORED["R0"] | {"interval": [1]}}, "R0.interval cannot be"),
    ],
)
def test_a_damaged_summary_is_refused_by_its_key(change, words):
    with pytest.raises(InputError, match=words):
        _ = Record(None, STORED | change, {})._outcome


def test_keys_from_a_later_version_are_kept():
    record = Record(None, STORED | {"later": [1]}, {})
    assert record._outcome == from_json(Outcome, STORED)
    assert record.summary["later"] == [1]


def test_stages_add_to_each_others_findings():
    findings = Findings()
    findings.add(Outcome(status=Status.OPTIMAL, numerics=Numerics(nodes=3), seconds={"a": 1}))
    findings.add(Outcome(objective=0.0, numerics=Numerics(samples=0), seconds={"b": 2}))
    assert findings.outcome == Outcome(
        status=Status.OPTIMAL,
        objective=0.0,
        numerics=Numerics(nodes=3, samples=0),
        seconds={"a": 1, "b": 2},
    )
