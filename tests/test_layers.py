"""Imports run one way, in the order that the architecture page gives."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parent.parent
SOURCE = ROOT / "src"
MODULES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in SOURCE.rglob("*.py")
}


def imported_by(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom) and node.module in MODULES:
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


GRAPH = {
    name: set(imported_by(name)) for name in MODULES if name not in ("epiplan", "epiplan.__main__")
}


def test_each_package_imports_only_those_above_it():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    table = page[page.index("| `src/epiplan/`") :].split("\n\n")[0]
    order = [
        name
        for line in table.splitlines()[2:]
        for name in re.findall(r"`(\w+)", line.split("|")[1])
    ]
    assert set(order) == {name.split(".")[1] for name in GRAPH}

    def rank(module):
        return order.index(module.split(".")[1] if "." in module else "api")

    upward = [
        (module, other)
        for module, others in GRAPH.items()
        for other in others
        if rank(other) > rank(module)
    ]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    assert set(TopologicalSorter(GRAPH).static_order()) >= set(GRAPH)


def test_epidemics_are_run_through_the_simulation_package():
    integrating = re.compile(r"\b(Ensemble|Stepper|solve_ivp|ca\.integrator)\(")
    found = {
        name.removeprefix("epiplan.")
        for name, path in MODULES.items()
        if integrating.search(path.read_text(encoding="utf-8"))
        and not name.startswith(("epiplan.engine", "epiplan.simulation"))
    }
    assert found == {
        "planning.formulation.program",
        "planning.transcription.condensed",
        "planning.transcription.collocation",
        "inference.tracking.transition",
        "verification.reference",
    }
