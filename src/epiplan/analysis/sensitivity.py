"""Sobol indices of every output over time, from its polynomial chaos expansion.

With y = sum of c_a P_a(inputs) in orthonormal polynomials, the variance is the sum of c_a^2 over
all terms but the constant. An input's first-order index is the share of the terms in it alone, and
its total index the share of all terms that have it (Sudret, 2008, doi:10.1016/j.ress.2007.04.002).
"""

from __future__ import annotations

import math
import re

import numpy as np

from epiplan.outcomes.findings import Findings, attempt
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.simulator import NEGLIGIBLE_WEIGHT, Simulator
from epiplan.uncertainty import (
    Basis,
    Expansion,
    Rule,
    choose_rule,
    expansion_degree,
    project,
    regress,
    sobol_indices,
    sobol_notes,
)

# Past these, a coarser rule and then a lower degree are taken: seconds of work, and 120 MB.
_MOST_NODES, _MOST_COEFFICIENTS = 2500, 15_000_000
# A regression takes this many samples for each term, and at least so many in all.
_OVERSAMPLING, _FEWEST_SAMPLES = 3, 256


def expand(simulator: Simulator, accuracy: Accuracy, rule: Rule) -> Expansion:
    """The expansion of each output at each endpoint."""
    inputs, settings = simulator.model.inputs, accuracy.settings
    if rule.size > _MOST_NODES:
        rule = accuracy.rule() if accuracy.rule().size <= _MOST_NODES else choose_rule(inputs)
    degree = expansion_degree(inputs, rule)
    outputs = simulator.mesh.endpoint_marks.size * simulator.system.outputs.numel()
    while (
        degree > 1 and outputs * math.comb(inputs.dimension + degree, degree) > _MOST_COEFFICIENTS
    ):
        degree -= 1
    if settings.coefficients == "regression":
        basis = Basis(inputs, degree if settings.degree is None else settings.degree)
        count = max(_OVERSAMPLING * basis.size, _FEWEST_SAMPLES)
        nodes = inputs.quasi_random(2 ** math.ceil(math.log2(count)), accuracy.seed)
        operator = regress(basis, nodes, np.eye(nodes.shape[1])).coefficients
    else:
        basis = Basis(inputs, degree if settings.degree is None else min(settings.degree, degree))
        nodes, operator = rule.nodes, project(basis, rule, np.eye(rule.size)).coefficients
        kept = np.abs(rule.weights) > NEGLIGIBLE_WEIGHT
        nodes, operator = nodes[:, kept], operator[kept]

    typical = simulator(nodes[:, np.abs(operator[:, 0]).argmax(), None])
    coefficients = np.zeros((outputs, basis.size))
    for part, values in simulator.chunks(nodes):
        coefficients += (values - typical).reshape(outputs, -1) @ operator[part]
    coefficients[:, 0] += typical.ravel()
    return Expansion(basis, coefficients.reshape(*typical.shape[:2], basis.size))


def sobol_table(
    simulator: Simulator,
    names: list[str],
    accuracy: Accuracy,
    rule: Rule,
    expansion: Expansion | None = None,
) -> Findings:
    """Return the table `sobol`: each parameter's indices for each named output at each time.

    `names` are those of the simulator's outputs. The `expansion` is made unless it is given. A
    failure leaves out this table alone.
    """
    return attempt(
        "the Sobol indices", lambda: _sobol_table(simulator, names, accuracy, rule, expansion)
    )


def _sobol_table(
    simulator: Simulator,
    names: list[str],
    accuracy: Accuracy,
    rule: Rule,
    expansion: Expansion | None,
) -> Findings:
    model = simulator.model
    groups: dict[str, list[str]] = {}
    # No polynomial follows an epidemic that reacts to noise.
    for name in () if accuracy.samples_moments else model.inputs.names:
        # The terms of one random process count as one parameter.
        groups.setdefault(re.sub(r"\.\d+$", "", name), []).append(name)
    findings = Findings()
    first = total = np.empty((model.grid.size, len(names), 0))
    if groups:
        with np.errstate(all="ignore"):
            expansion = expansion or expand(simulator, accuracy, rule)
            first, total = sobol_indices(expansion, groups)
        numerics = Numerics(sobol_degree=expansion.basis.degree)
        findings.add(Outcome(numerics=numerics, sobol_notes=tuple(sobol_notes(model.inputs))))
        if accuracy.settings.degree is not None:
            findings.warnings += expansion.basis.notes
    findings.tables["sobol"] = {
        "time": np.tile(model.grid, len(names) * len(groups)),
        "variable": np.repeat(np.array(names, object), len(groups) * model.grid.size),
        "parameter": np.tile(
            np.repeat(np.array(list(groups), object), model.grid.size), len(names)
        ),
        "first": first.transpose(1, 2, 0).ravel(),
        "total": total.transpose(1, 2, 0).ravel(),
    }
    return findings
