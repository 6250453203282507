"""This module splits a model whose regions do not mix into one small model for each region."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress

import casadi as ca
import numpy as np

from epiplan.model.horizon import with_only
from epiplan.model.model import Model
from epiplan.model.symbols import column, symbols_in
from epiplan.problem.groups import Grouping
from epiplan.uncertainty import Inputs


def regions_of(
    model: Model, grouping: Grouping, observed: Mapping[str, list[ca.SX]]
) -> dict[str, Model]:
    """Return each group's own model, or nothing if two groups share a state or a drift.

    A group's model has its compartments, all that they and its `observed` expressions depend on,
    and each total, output and parameter that reads nothing else. It has no objective and no limits.
    """
    reads = {x.symbol.element_hash(): symbols_in(column([x.initial, x.rate])) for x in model.states}
    reads |= {
        x.deviation.element_hash(): symbols_in(column([x.level, x.correlation_time]))
        for x in model.drifts
    }
    private = {x.symbol.element_hash() for x in model.compartments}
    private |= {x.deviation.element_hash() for x in model.drifts}
    named = {
        field: {name: symbols_in(x) for name, x in getattr(model, field).items()}
        for field in ("outputs", "parameters", "flows")
    }
    found, taken = {}, set[int]()
    for label in grouping.labels:
        people = [x.symbol for x in model.compartments if x.name.groups[grouping.position] == label]
        needed = _upstream(symbols_in(column([*people, *observed[label]])), reads)
        if needed & taken:
            return {}
        taken |= needed & private
        found[label] = _part(model, needed, reads, named)
    return found


def _upstream(symbols: set[int], reads: Mapping[int, set[int]]) -> set[int]:
    """Return the symbols, with all that they read in turn."""
    found, pending = set(symbols), list(symbols)
    while pending:
        new = reads.get(pending.pop(), set()) - found
        found |= new
        pending += new
    return found


def _part(
    model: Model,
    needed: set[int],
    reads: Mapping[int, set[int]],
    named: Mapping[str, Mapping[str, set[int]]],
) -> Model:
    """Return the part of a model that has the `needed` symbols, and what reads only those.

    `reads` has the symbols that each state or drift reads. `named` has those of each output,
    parameter and flow, under the name of the model's field.
    """
    varying = [*model.input_symbols.elements(), *(x.symbol for x in model.carried)]
    foreign = {x.element_hash() for x in varying} - needed
    for symbol, others in reads.items():  # A total comes after those that it reads.
        if others & needed and others.isdisjoint(foreign):
            foreign.discard(symbol)
    # An output by group that reads no state, such as a share of N, belongs to the whole model.
    own = {
        field: {name: x for name, x in symbols.items() if x & needed and x.isdisjoint(foreign)}
        for field, symbols in named.items()
    }
    used = needed.union({*reads} - foreign, *(x for part in own.values() for x in part.values()))
    used = _upstream(used, reads)

    is_input = [x.element_hash() in used for x in model.input_symbols.elements()]
    names, inputs = {*compress(model.inputs.names, is_input)}, model.inputs
    is_constant = [x.element_hash() in used for x in model.constants.elements()]
    return replace(
        with_only(model, []),
        constants=column(compress(model.constants.elements(), is_constant)),
        constant_values=model.constant_values[np.array(is_constant, bool)],
        forcings=tuple(x for x in model.forcings if x.symbol.element_hash() in used),
        inputs=Inputs(
            {name: law for name, law in inputs.marginals.items() if name in names},
            {name: draws for name, draws in inputs.draws.items() if name in names},
        ),
        input_symbols=column(compress(model.input_symbols.elements(), is_input)),
        states=tuple(x for x in model.states if x.symbol.element_hash() in used),
        drifts=tuple(x for x in model.drifts if x.deviation.element_hash() in used),
        outputs={name: model.outputs[name] for name in own["outputs"]},
        parameters={name: model.parameters[name] for name in own["parameters"]},
        flows={name: model.flows[name] for name in own["flows"]},
        transfers=tuple(x for x in model.transfers if x.name in own["flows"]),
        peaks=(),
        running={},
    )
