"""Imported models simulate as they do in libroadrunner; the rest is refused by name."""

import sys
import tomllib

import numpy as np
import pytest

import epiplan as ep
from epiplan.errors import InputError
from epiplan.sbml import import_sbml

libsbml = pytest.importorskip("libsbml")
roadrunner = pytest.importorskip("roadrunner")


def assert_as_in_roadrunner(file, tmp_path, end=None, skip=()):
    text = import_sbml(file)
    if end:
        text = text.replace("end = 200", f"end = {end}")
    (tmp_path / "problem.toml").write_text(text, encoding="utf-8")
    found = ep.simulate(ep.load(tmp_path / "problem.toml")).trajectories
    found = found.pivot(index="time", columns="variable", values="mean")
    found = found[found.index % 1 == 0]  # an event adds its own time

    document = libsbml.readSBML(str(file))
    model = document.getModel()
    amounts = {x.getId(): x.getHasOnlySubstanceUnits() for x in model.getListOfSpecies()}
    symbols = [*amounts, *(x.getId() for x in model.getListOfParameters())]
    names = [name for name in symbols if name in found and name not in skip]
    assert {x.getId() for x in model.getListOfSpecies() if not x.getBoundaryCondition()} <= {*names}
    runner = roadrunner.RoadRunner(str(file))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-15
    selections = [name if amounts.get(name, True) else f"[{name}]" for name in names]
    expected = np.array(runner.simulate(0, found.index[-1], len(found), selections=selections))
    for name, column in zip(names, expected.T, strict=True):
        floor = 1e-7 * np.abs(column).max()
        np.testing.assert_allclose(found[name], column, rtol=1e-4, atol=floor, err_msg=name)
    return tomllib.loads(text), found


@pytest.mark.parametrize("number", [955, 957, 958, 963, 964, 970, 974])
def test_curated_models(public_data, tmp_path, number):
    (file,) = (public_data / "sbml").glob(f"*{number}_*.xml")
    # libroadrunner can step over the trigger `time == 199`, so those copies are checked below.
    copies = {"Epidemic_size": "Recovered", "Uninfected": "Susceptible"} if number == 963 else {}
    problem, found = assert_as_in_roadrunner(file, tmp_path, skip=copies)
    assert "flows" in problem
    for copy, original in copies.items():
        assert found[copy][200] == pytest.approx(found[original][199], rel=1e-6)


class Sir:
    """S + I -> 2 I and I -> R, to which each test adds a feature."""

    def __init__(self, level=3, volume=2.5):
        self.document = libsbml.SBMLDocument(*((3, 1) if level == 3 else (2, 4)))
        self.model = self.document.createModel()
        self.volume("town", volume)
        for name, value in (("S", 0.99), ("I", 0.01), ("R", 0)):
            self.species(name, value)
        self.parameter("beta", 0.6)
        self.parameter("gamma", 0.2)
        self.reaction("infection", {"S": 1, "I": 1}, {"I": 2}, "town * beta * S * I")
        self.reaction("recovery", {"I": 1}, {"R": 1}, "town * gamma * I")

    def add(self, kind, parent=None, formula=None, **fields):
        part = getattr(parent or self.model, f"create{kind}")()
        for field, value in fields.items():
            getattr(part, f"set{field}")(value)
        if formula:
            part.setMath(libsbml.parseL3Formula(formula))
        return part

    def volume(self, name, size):
        self.add("Compartment", Id=name, Size=size, Constant=False)

    def species(
        self, name, value, place="town", amount=False, boundary=False, given="Concentration"
    ):
        fields = {"HasOnlySubstanceUnits": amount, f"Initial{given}": value, "Constant": False}
        self.add("Species", Id=name, Compartment=place, BoundaryCondition=boundary, **fields)

    def parameter(self, name, value):
        self.add("Parameter", Id=name, Value=value, Constant=False)

    def reaction(self, name, reactants, products, law, **local):
        reaction = self.add("Reaction", Id=name, Reversible=False, Fast=False)
        for kind, side in (("Reactant", reactants), ("Product", products)):
            for species, count in side.items():
                self.add(kind, reaction, Species=species, Stoichiometry=count, Constant=True)
        law = self.add("KineticLaw", reaction, law)
        for parameter, value in local.items():
            kind = "LocalParameter" if self.model.getLevel() == 3 else "Parameter"
            self.add(kind, law, Id=parameter, Value=value)

    def rule(self, name, formula, kind="AssignmentRule"):
        if self.model.getElementBySId(name) is None:
            self.parameter(name, 0.5)
        return self.add(kind, formula=formula, Variable=name)

    def event(self, trigger, delay=None, already=True, **assignments):
        name = f"e{self.model.getNumEvents()}"
        event = self.add("Event", Id=name, UseValuesFromTriggerTime=True)
        self.add("Trigger", event, trigger, InitialValue=already, Persistent=True)
        if delay:
            self.add("Delay", event, delay)
        for target, formula in assignments.items():
            self.add("EventAssignment", event, formula, Variable=target)

    def save(self, folder):
        libsbml.writeSBML(self.document, str(folder / "model.xml"))
        return folder / "model.xml"


def volumes_and_stoichiometry(m):
    m.volume("ward", 0.4)
    m.species("H", 0.2, "ward", given="Amount")
    m.species("D", 0.1, "ward", amount=True)
    m.species("B", 3, boundary=True)
    m.reaction("admission", {"I": 1, "B": 1}, {"H": 1}, "k * I * B", k=0.01)
    m.reaction(
        "death", {"H": 2}, {"D": 1, "R": 0.5}, "k * H + gamma * recovery", k=0.03, gamma=0.01
    )
    m.reaction("birth", {}, {"S": 2}, "0.001")


def changing_volume(m):
    m.rule("town", "0.02 * town", "RateRule")
    m.species("B", 3, boundary=True)
    m.reaction("import", {}, {"I": 1}, "0.001 * B")


def rules_and_functions(m):
    m.add("FunctionDefinition", formula="lambda(I, S, I - S / (1 + I))", Id="f")
    m.rule("x", "f(S, I + 1) - (R - -2^2) + log10(2 + I) + root(3, 1 + S) - cosh(I) * tan(R)")
    m.rule("y", "(0.1 * x - y) / (2 / (1 + I))", "RateRule")
    m.rule(
        "beta", "piecewise(0.2, time > 5.5 && time < 9.5, 0.9, 20.5 <= time, 0.6 + 0.1 * sin(time))"
    )
    m.parameter("t", 0.02)
    m.add("InitialAssignment", formula="t * beta", Symbol="I")
    m.add("InitialAssignment", formula="1 - I", Symbol="S")


def events(m):
    m.parameter("start", 4.25)
    m.parameter("seen", 7)
    m.event("time >= 2 * start", "1.5", beta="beta * 3 + time / 100", gamma="beta")
    m.event("start < time", beta="beta / 2")
    m.event("time >= 0", gamma="5")
    m.event("time >= 0", already=False, beta="0.7")
    m.event("time > 12.5 && time < 14", seen="I / (S + R)")


def pieces_undefined_elsewhere(m):
    m.rule("since", "time - 10.5")
    m.rule("beta", "piecewise(0.6, time <= 10.5, 0.6 * exp(-0.3 * sqrt(since^3)))")
    m.rule("x", "piecewise(ln(5 - time), time < 4.5, 1 / (time - 2), time < 8.5, (time - 8)^0.5)")
    m.rule("y", "piecewise(exp(-80 * (time - 20)), time > 20.5, 1)")


def resets(m):
    m.event("time > 4.5", S="0.7 * S", R="R + 0.3 * S + beta", beta="0.8")
    m.event("time > 8.25", "2", I="0.05")
    m.event("time > 20.5", R="0")


def sudden_volume(m):
    m.event("time > 20.5", town="5")


@pytest.mark.parametrize("level", [2, 3])
@pytest.mark.parametrize(
    "feature",
    [volumes_and_stoichiometry, changing_volume, rules_and_functions, events, sudden_volume,
     pieces_undefined_elsewhere, resets],
)  # fmt: skip
def test_features(tmp_path, feature, level):
    model = Sir(level)
    feature(model)
    assert_as_in_roadrunner(model.save(tmp_path), tmp_path, end=30)


def test_rate_of_in_level_3(tmp_path):
    model = Sir()
    assert model.document.setLevelAndVersion(3, 2, False)
    model.rule("y", "0.1 * I", "RateRule")
    model.rule("x", "rateOf(y) - 2 * rateOf(S)")
    assert_as_in_roadrunner(model.save(tmp_path), tmp_path, end=30)


def test_rate_of_in_level_2(tmp_path):
    model = Sir(2)
    model.add("FunctionDefinition", formula="lambda(a, NaN)", Id="rateOf")
    model.rule("growth", "time").setMath(libsbml.parseFormula("rateOf(I) + rateOf(gamma)"))
    derived = tomllib.loads(import_sbml(model.save(tmp_path)))["derived"]
    assert derived == {"growth": "beta * S * I - gamma * I"}


def test_the_file_is_readable(tmp_path):
    model = Sir()
    model.model.setName('A "town"\\ <b>é')
    model.event("time > 10", beta="0.3")
    problem = tomllib.loads(import_sbml(model.save(tmp_path)))
    assert problem["title"] == 'A "town"\\ <b>é'
    assert problem["flows"] == {
        "infection": "S -> I: beta * S * I",
        "recovery": "I -> R: gamma * I",
    }
    steps = {"times": [0, 10], "values": [0.6, 0.3], "between": "step", "hold": True}
    assert problem["parameters"]["beta"] == steps


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.event("I > 0.1", beta="0"), r"event 'e0'.*I > 0\.1"),
        (lambda m: m.event("time > 5", S="0.5", beta="S"), "event 'e0'.*copies S"),
        (lambda m: m.event("time > 5", "I", beta="0"), "event 'e0'.*delay"),
        (lambda m: m.event("time > 5", beta="I"), "'beta'.*drives the model"),
        (lambda m: [m.event("time > 5", beta=x) for x in "12"], "event 'e1'.*order matters"),
        (lambda m: m.rule("beta", "piecewise(1, I > 0.1, 2)"), r"'beta'.*I > 0\.1"),
        (lambda m: m.rule("beta", "delay(I, 2)"), r"'beta'.*delay\(\)"),
        (lambda m: m.rule("beta", "floor(time)"), r"'beta'.*floor\(\)"),
        (lambda m: m.rule("beta", "I * beta"), "in terms of itself"),
        (lambda m: m.rule("beta", "absent"), "'absent'"),
        (lambda m: m.add("AlgebraicRule", formula="S + I - 1"), "algebraic rule 1"),
        (lambda m: m.add("Constraint", formula="I < 1"), "constraint"),
        (lambda m: m.model.getReaction(0).setFast(True), "'infection'.*fast"),
        (lambda m: m.model.getReaction(0).unsetKineticLaw(), "'infection'.*no formula"),
        (lambda m: m.model.getParameter(0).unsetValue(), "'beta'.*no initial value"),
        (
            lambda m: [
                m.document.enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True),
                m.document.setPackageRequired("comp", True),
            ],
            "package 'comp'",
        ),
    ],
)
def test_refusals_name_the_part(tmp_path, change, message):
    model = Sir()
    change(model)
    with pytest.raises(InputError, match=message):
        import_sbml(model.save(tmp_path))


def test_files_as_windows_saves_them(tmp_path):
    text = Sir().save(tmp_path).read_text()
    expected = import_sbml(tmp_path / "model.xml")
    for encoding in ("utf-8-sig", "utf-16"):
        (tmp_path / "model.xml").write_text(text, encoding, newline="\r\n")
        assert import_sbml(tmp_path / "model.xml") == expected


def test_other_files(tmp_path):
    file = Sir().save(tmp_path)
    for content, message in (
        (file.read_text()[:600], r"line \d+: invalid"),
        ("a,b", "not an SBML"),
    ):
        file.write_text(content)
        with pytest.raises(InputError, match=message):
            import_sbml(file)


def test_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(InputError, match="pip install python-libsbml"):
        import_sbml("model.xml")


@pytest.mark.parametrize("encoding", ["ISO-8859-2", "windows-1250", "UTF-8", "UTF-16"])
def test_a_file_is_read_in_the_encoding_that_it_declares(encoding, tmp_path):
    text = f"""<?xml version="1.0" encoding="{encoding}"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
<model name="Chřipka v Plzni">
<listOfCompartments><compartment id="c" size="1" constant="true"/></listOfCompartments>
<listOfSpecies><species id="I" compartment="c" initialAmount="1" hasOnlySubstanceUnits="true"
boundaryCondition="false" constant="false"/></listOfSpecies>
<listOfRules><rateRule variable="I"><math xmlns="http://www.w3.org/1998/Math/MathML"><ci>I</ci>
</math></rateRule></listOfRules></model></sbml>"""
    file = tmp_path / "model.xml"
    file.write_bytes(text.encode(encoding))
    assert "Chřipka v Plzni" in import_sbml(file)
    file.write_bytes(text.replace(encoding, "UTF-8").encode("cp1250"))
    with pytest.raises(InputError, match="Save it as UTF-8"):
        import_sbml(file)
