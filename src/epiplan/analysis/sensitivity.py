"""This module finds each output's Sobol indices over time, from its polynomial chaos expansion.

With y = sum of c_a P_a(inputs) in orthonormal polynomials, the variance is the sum of c_a^2 over
all terms but the constant. An input's first-order index is the share of the terms in it alone, and
its total index the share of all terms that have it (Sudret, 2008, doi:10.1016/j.ress.2007.04.002).

No polynomial follows the path of a random process. There the indices come from pairs of epidemics
a and b, and the hybrid h that takes one parameter from b and the rest from a. With D(x, y) the mean
of (x - y)^2, the total index is D(a, h) / D(a, b) and the first-order one 1 - D(b, h) / D(a, b).
"""

from __future__ import annotations

import math
import re

import numpy as np

from epiplan.model import Model
from epiplan.model.model import NOISE_INPUT
from epiplan.outcomes.findings import Findings
from epiplan.outcomes.outcome import Numerics, Outcome
from epiplan.simulation.accuracy import Accuracy
from epiplan.simulation.integrators import OdeIntegrator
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
from epiplan.uncertainty.chaos import NIL_SPREAD

# Past so many nodes, a coarser rule is taken, since projecting on them takes seconds. Past so many
# coefficients, which fill 120 MB, a lower degree is taken.
_MOST_NODES = 2500
_MOST_COEFFICIENTS = 15_000_000
# A regression takes this many samples for each term, and at least so many in all. More samples
# would cost time, and fewer would let the polynomial follow their gaps.
_OVERSAMPLING = 3
_FEWEST_SAMPLES = 256
# So many pairs give an index a standard error of about 1 / sqrt(pairs), which is 0.02.
_PAIRS = 2048


def has_indices(simulator: Simulator, accuracy: Accuracy) -> bool:
    """Return whether Sobol indices are given. They are not under a rule or for whole people."""
    return not accuracy.samples_moments or isinstance(simulator.integrator, OdeIntegrator)


def expand(simulator: Simulator, accuracy: Accuracy, rule: Rule) -> Expansion:
    """Return the expansion of the simulator's outputs, shaped (times, outputs, terms)."""
    inputs, settings = simulator.model.inputs, accuracy.settings
    if rule.size > _MOST_NODES:
        rule = accuracy.rule() if accuracy.rule().size <= _MOST_NODES else choose_rule(inputs)
    degree = expansion_degree(inputs, rule)
    outputs = simulator.mesh.endpoint_marks.size * simulator.system.outputs.numel()
    most_terms = _MOST_COEFFICIENTS / outputs
    while degree > 1 and math.comb(inputs.dimension + degree, degree) > most_terms:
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

    `names` are those of the simulator's outputs. The `expansion` is made unless it is given.
    """
    model = simulator.model
    groups = _groups(model) if has_indices(simulator, accuracy) else {}
    findings = Findings()
    first = total = np.empty((model.grid.size, len(names), 0))
    if groups and model.has_remainders:
        first, total = _by_pairs(simulator, groups, accuracy.seed)
    elif groups:
        with np.errstate(all="ignore"):
            expansion = expansion or expand(simulator, accuracy, rule)
            first, total = sobol_indices(expansion, groups)
        numerics = Numerics(sobol_degree=expansion.basis.degree)
        findings.add(Outcome(numerics=numerics, sobol_notes=tuple(sobol_notes(model.inputs))))
        if accuracy.settings.degree is not None:
            findings.warnings += expansion.basis.notes
    labels = [np.array(list(x), object) for x in (names, groups)]
    variable, parameter, time = (x.ravel() for x in np.meshgrid(*labels, model.grid, indexing="ij"))
    findings.tables["sobol"] = {
        "time": time,
        "variable": variable,
        "parameter": parameter,
        "first": first.transpose(1, 2, 0).ravel(),
        "total": total.transpose(1, 2, 0).ravel(),
    }
    return findings


def _groups(model: Model) -> dict[str, list[str]]:
    """Return the inputs that count as one parameter, by its name.

    All the random processes take their paths from one input, so they count as one. Beside them, so
    do the joint draws, since a hybrid must take a whole draw.
    """
    inputs, processes = model.inputs, [x.remainder.name for x in model.forcings if x.remainder]
    groups: dict[str, list[str]] = {}
    for name in inputs.names:
        label = re.sub(r"\.\d+$", "", name)
        if processes and len(inputs.draw_names) > 1 and name in inputs.draw_names:
            label = "joint draws"
        elif name == NOISE_INPUT or label in processes:
            label = ", ".join(processes)
        groups.setdefault(label, []).append(name)
    return groups


@np.errstate(all="ignore")
def _by_pairs(
    simulator: Simulator, groups: dict[str, list[str]], seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first-order and the total indices, each shaped (times, outputs, groups)."""
    inputs = simulator.model.inputs
    a, b = (inputs.sample(_PAIRS, np.random.default_rng([seed, 3, k])) for k in range(2))
    whole = size = np.zeros(())
    from_a = from_b = np.zeros(len(groups))
    for part, of_a in simulator.chunks(a):
        of_b, gaps = simulator(b[:, part]), []
        for members in groups.values():
            is_member = np.isin(inputs.names, members)[:, None]
            hybrid = simulator(np.where(is_member, b[:, part], a[:, part]))
            gaps.append([((x - hybrid) ** 2).sum(axis=-1) for x in (of_a, of_b)])
        to_a, to_b = np.moveaxis(np.array(gaps), 0, -1)
        from_a, from_b = from_a + to_a, from_b + to_b
        whole, size = whole + ((of_a - of_b) ** 2).sum(axis=-1), size + (of_a**2).sum(axis=-1)
    whole = np.where(whole > NIL_SPREAD**2 * size, whole, np.nan)[..., None]
    total = np.minimum(from_a / whole, 1)
    return np.clip(1 - from_b / whole, 0, total), total
