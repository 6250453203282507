"""This module checks that names and functions exist, and finds an order in which to define them."""

from __future__ import annotations

import graphlib
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from epiplan import expressions as ex
from epiplan.expressions import Expression
from epiplan.spelling import suggestion
from epiplan.uncertainty import DISTRIBUTION_NAMES, SCIPY_PREFIX

ENSEMBLE_FUNCTIONS = ("mean", "std", "var", "quantile", "cvar", "P")
_PLAIN = ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "sum", "transpose", "diag")
TIME_FUNCTIONS = ("total", "peak", "peak_time", "final")
# This shows how each function's arguments are written, which also gives their number.
_SIGNATURES = {
    **dict.fromkeys((*_PLAIN, *TIME_FUNCTIONS, "mean", "std", "var"), "x"),
    **dict.fromkeys(("min", "max", "outer"), "a, b"),
    **dict.fromkeys(("quantile", "cvar"), "x, 0.95"),
    "P": "a <= b",
}
_USAGE_HINTS = {
    "max": " For the largest value over time, use peak(x).",
    "total": " With a yearly discount rate, it is total(x, discount=0.05).",
}
# For functions of other languages, this says how to get the same number here.
_ELSEWHERE = {
    "ln": "log",
    "integral": "total",
    "cumsum": "total",
    "E": "mean",
    "sd": "std",
    "Pr": "P",
    "pow": "x^y",
    "argmax": "peak_time",
    "median": "quantile(x, 0.5)",
    "log10": "log(x) / log(10)",
    "log2": "log(x) / log(2)",
    "log1p": "log(1 + x)",
    "logit": "log(x / (1 - x))",
    "expit": "1 / (1 + exp(-x))",
    "expm1": "exp(x) - 1",
    "exp2": "2^x",
    "tan": "sin(x) / cos(x)",
    "sinh": "(exp(x) - exp(-x)) / 2",
    "cosh": "(exp(x) + exp(-x)) / 2",
    "Exponential": "Gamma(shape=1, scale=the mean)",
}
# These resemble functions that give another number, so none is suggested for them.
_UNLIKE = re.compile(r"a(rc)?(sin|cos|tan)h?2?|sign|cbrt|arg\w+|\w+(Normal|Gamma|Beta|Uniform)")

# This gives, for each name, the expressions that define it.
Definitions = Mapping[str, Collection[Expression]]


@dataclass(frozen=True)
class Order:
    """An order lists the names of each kind so that each comes after those that it uses."""

    parameters: tuple[str, ...]
    compartments: tuple[str, ...]  # These are ordered by what their initial values use.
    dynamics: tuple[str, ...]  # These are flows, events, and derived values that drive the model.
    reported: tuple[str, ...]  # These are the other derived values.


def is_distribution(call: ex.Call) -> bool:
    """Return whether a call names a distribution, and not a function."""
    return call.function in DISTRIBUTION_NAMES or call.function.startswith(SCIPY_PREFIX)


def check(
    source: Expression, kinds: Mapping[str, str], allowed: Collection[str] | None = None
) -> None:
    """Refuse unknown names and functions, and names from sections that are not `allowed`.

    `kinds` gives each name's section. A value that is limited to some sections is one that is
    given beforehand, so it may be a distribution and cannot use a statistic.
    """
    for node in ex.walk(source.root):
        if isinstance(node, ex.Call):
            _check_call(source, node, kinds, is_given=allowed is not None)
        elif isinstance(node, ex.Name):
            kind = kinds.get(node.name)
            if kind is None:
                hint = suggestion(node.name, kinds)
                if node.name in _SIGNATURES:
                    hint = f"The function is written {node.name}({_SIGNATURES[node.name]})."
                raise source.error(f"unknown name {node.name!r}. {hint}", node)
            if allowed is not None and kind not in ("built in", "groups", *allowed):
                sections = [x for x in allowed if x != "decisions" or x in kinds.values()]
                raise source.error(
                    f"{node.name} is in [{kind}], and only [{'] and ['.join(sections)}] can be "
                    "used here. What changes with the epidemic belongs in [derived].",
                    node,
                )


def _check_call(source: Expression, call: ex.Call, kinds: Collection[str], is_given: bool) -> None:
    """Refuse an unknown or misplaced call. `is_given` marks a value that is known beforehand."""
    name = call.function
    if is_distribution(call):
        if not is_given or call is not source.root:
            raise source.error(
                "a distribution must be the whole of a parameter or an initial value. Give it a "
                "name in [parameters], and use the name here.",
                call,
            )
        return
    if name not in _SIGNATURES:
        hint = suggestion(name, [*_SIGNATURES, *DISTRIBUTION_NAMES])
        if name in kinds:
            hint = f"Write {name} alone for its value, or {name} * (...) to multiply."
        elif name in _ELSEWHERE:
            hint = f"Use {_ELSEWHERE[name]}."
        elif _UNLIKE.fullmatch(name):
            hint = f"Choose from: {', '.join([*_SIGNATURES, *DISTRIBUTION_NAMES])}."
        raise source.error(f"unknown function {name!r}. {hint}", call)
    if is_given and name in (*TIME_FUNCTIONS, *ENSEMBLE_FUNCTIONS):
        raise source.error(f"{name}(...) cannot be used here; put it in [derived]", call)
    count, wanted = len(call.operands), _SIGNATURES[name].count(",") + 1
    unknown = dict(call.keywords).keys() - ({"discount"} if name == "total" else set())
    if unknown or count < wanted or (count > wanted and name not in ("min", "max", "sum")):
        hint = _USAGE_HINTS.get(name, "")
        raise source.error(f"{name} is written {name}({_SIGNATURES[name]}).{hint}", call)


def in_order(definitions: Definitions) -> tuple[str, ...]:
    """Return the names, each after those that it uses."""
    graph = {name: _uses(sources, definitions) for name, sources in definitions.items()}
    try:
        return tuple(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as fault:
        cycle = fault.args[1][::-1]
    source, node = next(
        (s, n) for s in definitions[cycle[0]] for n in s.names if n.name == cycle[1]
    )
    shown = cycle if len(cycle) < 10 else [*cycle[:4], "...", *cycle[-2:]]
    raise source.error(
        f"{cycle[0]} is defined in terms of itself ({' uses '.join(shown)}). Break the circle.",
        node,
    )


def reached(sources: Iterable[Expression], definitions: Definitions) -> set[str]:
    """Return the definitions that `sources` use, directly or not."""
    pending, found = _uses(sources, definitions), set()
    while pending:
        if (name := pending.pop()) not in found:
            found.add(name)
            pending += _uses(definitions[name], definitions)
    return found


def _uses(sources: Iterable[Expression], among: Collection[str]) -> list[str]:
    return [node.name for source in sources for node in source.names if node.name in among]
