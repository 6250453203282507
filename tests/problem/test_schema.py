"""What follows from the declarations: the manual's tables, the JSON Schema and the signature."""

import inspect
import json
import re
import tomllib

import jsonschema
import pytest

import epiplan as ep
from docs.tools import keys as manual
from epiplan.cli import main
from epiplan.problem import example_names, example_text
from epiplan.problem.json_schema import json_schema
from epiplan.problem.kinds import EXPRESSION, TIME, TableKeys
from epiplan.problem.schema import Keys, key, table
from epiplan.problem.statement import SECTIONS, SectionKey

SMALL = {"time": {"end": 10}, "compartments": {"I": 1}, "flows": {"out": "I ->: I"}}


def faults(sections):
    as_json = json.loads(json.dumps(sections, default=str))
    return [x.message for x in jsonschema.Draft7Validator(json_schema()).iter_errors(as_json)]


@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.name)
def test_the_tables_of_keys_are_current(page):
    text = page.read_text(encoding="utf-8")
    assert manual.current(text) == text, "run python docs/tools/keys.py"


def test_every_key_and_section_is_in_the_manual():
    texts = {page.name: page.read_text(encoding="utf-8") for page in manual.PAGES}
    markers = [x for text in texts.values() for x in manual.TABLE.findall(text)]
    shown = {x for marker in markers for x in manual.keys_named(marker).values()}
    missing = [
        f"{name}.{spelling}"
        for name, keys in manual.classes().items()
        for spelling, declared in keys.declared().items()
        if declared not in shown
    ]
    assert not missing, "add a <!-- keys: CLASS --> line to the manual"
    assert [name for name in SECTIONS if f"`{name}`" not in texts["problem-file.md"]] == []


def test_the_command_prints_a_valid_schema(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["schema"])
    assert stop.value.code == 0
    printed = json.loads(capsys.readouterr().out)
    jsonschema.Draft7Validator.check_schema(printed)
    assert printed["definitions"]["SolverSettings"]["properties"]["seed"]["default"] == 0


@pytest.mark.parametrize("name", example_names(with_data=True))
def test_every_example_fits_the_schema(name):
    assert faults(tomllib.loads(example_text(name))) == []


def test_every_problem_in_the_manual_fits_the_schema():
    texts = (page.read_text(encoding="utf-8") for page in manual.PAGES)
    blocks = [x for text in texts for x in re.findall(r"(?ms)^```toml\n(.*?)^```", text)]
    assert len(blocks) > 20
    for block in blocks:
        sections = tomllib.loads(block)
        if sections.keys() <= SECTIONS.keys():
            time = {"end": 1, **sections.get("time", {})}
            found = faults({**SMALL, **sections, "time": time})
            assert [x for x in found if "required" not in x] == [], block  # some are fragments


@pytest.mark.parametrize(
    "mistake",
    [
        {"solvr": {}},
        {"solver": {"points": 0}},
        {"solver": {"method": "newton"}},
        {"time": {"start": 0}},
        {"controls": {"u": {"min": 0, "mx": 1}}},
        {"parameters": {"b": {"process": "exponential", "mean": 1, "sd": 1}}},
        {"parameters": {"b": True}},
        {"constraints": {"cap": {"during": [0, 5]}}},
        {"events": {"e": {"at": 3}}},
        {"dynamics": {"stochastic": "yes"}},
    ],
)
def test_the_schema_and_the_problem_refuse_the_same_mistakes(mistake):
    assert faults(SMALL | mistake)
    with pytest.raises(ep.InputError):
        ep.Problem(**SMALL | mistake)


def test_the_signature_lists_the_sections():
    assert list(inspect.signature(ep.Problem).parameters) == list(SECTIONS)


def test_a_new_key_takes_one_declaration(monkeypatch, tmp_path):
    class Toy(Keys):
        cost: object = key(EXPRESSION, "What it costs.", reads=("parameters",))
        since: float = key(TIME, "When it began.", 0.0)
        prices: TableKeys = key(table(TableKeys), "Where they are kept.")

        def checked(self, context):
            assert self.prices.load(context, lambda source: source.content) == b"1"
            return self

    monkeypatch.chdir(tmp_path)
    (tmp_path / "toy.csv").write_text("1")
    monkeypatch.setitem(SECTIONS, "toy", SectionKey(table(Toy), "A toy."))
    dated = SMALL | {"time": {"start": "2024-01-01", "end": "2024-02-01"}}
    problem = ep.Problem(**dated, toy={"since": "2024-01-08", "prices": {"file": "toy.csv"}})
    assert problem.toy.since == 7
    assert problem.export()["problem-toy.csv"] == b"1"
    assert problem.set({"toy.since": None}).toy.since == 0
    assert faults(SMALL | {"toy": {"cost": "1"}}) == []
    with pytest.raises(ep.InputError, match=r"toy\.cost: I is in \[compartments\]"):
        problem.set({"toy.cost": "2 * I"})
    with pytest.raises(ep.InputError, match="Did you mean 'since'"):
        problem.set({"toy.sinse": 1})


def test_a_record_shows_its_values_and_their_defaults():
    shown = repr(ep.Problem(**SMALL, solver={"seed": 3}).solver)
    assert "seed=3" in shown and "method='auto'" in shown
