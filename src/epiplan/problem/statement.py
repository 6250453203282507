"""This module declares each section of the problem file. `schema.py` explains declarations."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from epiplan.expressions import Expression
from epiplan.problem.by_group import LabelKeys
from epiplan.problem.context import Context
from epiplan.problem.data import DataSpec, read_data
from epiplan.problem.decisions import DECISION, HORIZON, DecisionSpec
from epiplan.problem.draws import DrawsKeys, JointDraws, read_draws
from epiplan.problem.entry import Entry, KeyPath
from epiplan.problem.feedback import FeedbackSpec
from epiplan.problem.files import Files
from epiplan.problem.fit import FitSpec
from epiplan.problem.flows import FLOW, STAGES, EventSpec, FlowSpec
from epiplan.problem.groups import Groups, read_groups
from epiplan.problem.names import Order
from epiplan.problem.options import OPTION, OptionSpec
from epiplan.problem.parts import (
    LABELS,
    OBJECTIVE,
    OUTCOMES,
    ConstraintSpec,
    ControlSpec,
    Label,
    ObjectiveSpec,
    OutcomeSpec,
)
from epiplan.problem.past import Past
from epiplan.problem.plain import read_only
from epiplan.problem.policy import POLICY, PolicySpec, SignalSpec
from epiplan.problem.quantities import QUANTITY, Quantity
from epiplan.problem.reading import Reading
from epiplan.problem.scenarios import SCENARIOS, ScenarioSpec
from epiplan.problem.schema import (
    CONSTANTS,
    EXPRESSION,
    TEXT,
    Kind,
    Scope,
    by_name,
    scoped_expressions,
    table,
    unless_refused,
)
from epiplan.problem.solver import Dynamics, SolverSettings
from epiplan.problem.time import TimeSpan

MAX_STATES = 5_000

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class SectionKey(Generic[Value]):
    """This declares a section, which is both a keyword of `Problem` and an attribute."""

    kind: Kind
    description: str
    reads: Scope = None  # the sections whose names its expressions may use, if not all

    def __get__(self, problem: object, owner: type) -> Value:
        # A problem's own attribute hides this, so it gives only the keyword's default.
        return None  # type: ignore[return-value]

    if TYPE_CHECKING:  # The keyword takes what the file would hold.

        def __set__(self, problem: object, value: Any) -> None: ...


def _optional(kind: Kind, default: Any = None) -> Kind:
    return Kind(kind.name, lambda x, context: kind.read(x, context) if x.given else default, kind)


def _defining(kind: Kind) -> Kind:
    """Return the kind of a section whose keys become names in expressions."""

    def read(entry: Entry, context: Context) -> dict[str, Any]:
        for name, item in entry.named().items():
            # Anything may take a grouping's name.
            if (other := context.names.get(name, "groups")) != "groups":
                raise item.error(f"{name!r} is already a name in [{other}]; rename one")
            context.names[name] = entry.path
        return by_name(kind).read(entry, context)

    return Kind("table", read, by_name(kind))


def _read_groups(entry: Entry, context: Context) -> Groups | None:
    groups = read_groups(entry, lambda x: LabelKeys.read(x, context).labels(context))
    for axis in groups.axes if groups else ():
        if axis.midpoints is not None:
            context.names[axis.name] = "groups"
    return groups


def _read_compartments(entry: Entry, context: Context) -> dict[str, Quantity]:
    if not entry.entries():
        raise entry.error("give each compartment's initial value, as in S = 0.99")
    count = len(entry.value) * (len(context.groups.labels) if context.groups else 1)
    if count > MAX_STATES:
        raise entry.error(
            f"the model has {count:,} states and the limit is {MAX_STATES:,}. Merge groups or "
            "compartments."
        )
    return _VALUES.read(entry, context)


def _read_signals(entry: Entry, context: Context) -> dict[str, SignalSpec]:
    return {name: SignalSpec.read(item, context) for name, item in entry.named().items()}


def _read_data(entry: Entry, context: Context) -> dict[str, DataSpec]:
    return {x.name: x for specs in _DATA.read(entry, context).values() for x in specs or ()}


def _read_draws(entry: Entry, context: Context) -> JointDraws:
    """Read [draws], whose columns may define the names that nothing else does."""
    # An event may take any name, and expressions can read it if nothing else has that one.
    events = dict.fromkeys(context.sections["events"], "events")
    context.names = {**events, "t": "built in", "pi": "built in", **context.names}
    used = {node.name for source, _ in expressions_of(context.sections) for node in source.names}
    undefined = used - context.names.keys()
    kind = Kind("table", lambda entry, context: read_draws(entry, context, undefined), DrawsKeys)
    draws = unless_refused(kind).read(entry, context)
    for name in undefined if draws is None else draws:
        if name in undefined:
            context.sections["parameters"][name], context.names[name] = None, "parameters"
    return JointDraws() if draws is None else draws


_VALUES = _defining(unless_refused(QUANTITY))
_DATA = by_name(unless_refused(Kind("table", read_data, DataSpec)))
_GROUP_NAMES = {"anyOf": [{"type": "array", "items": {"type": ["string", "number"]}}, LabelKeys]}


class _Given:
    """A statement holds these beside its sections. They are not keywords of `Problem`."""

    order: Order
    _root: Entry
    warnings: tuple[str, ...]
    readings: tuple[Reading, ...]  # of every table but those of [data], which depend on the model
    # By key, why a table of an earlier release's result would now be refused. It is left unread.
    refusals: Mapping[str, str]
    _files: Files
    _names: Mapping[str, str]  # the section of each name
    _kinds: Mapping[KeyPath, str]  # the kind of each value

    @property
    def sections(self) -> Mapping[str, Any]:
        """Return the sections as they were given, read-only."""
        return read_only(self._root.value)


@dataclass(kw_only=True, eq=False, repr=False)
class Statement(_Given):
    """This lists the sections in the order of reading, so each may use those above it."""

    title: SectionKey[str] = SectionKey(_optional(TEXT, ""), "The heading of the report.")
    source: SectionKey[str] = SectionKey(
        _optional(TEXT, ""), "Where the model or the data come from."
    )
    time: SectionKey[TimeSpan] = SectionKey(HORIZON, "The horizon, and the unit of time.")
    groups: SectionKey[Groups | None] = SectionKey(
        Kind("table", _read_groups, {"type": "object", "additionalProperties": _GROUP_NAMES}),
        "Ways to divide people, such as by age. Every compartment is split by all of them.",
    )
    parameters: SectionKey[Mapping[str, Quantity]] = SectionKey(
        _VALUES, "Numbers, expressions, distributions, time series and random processes.", CONSTANTS
    )
    decisions: SectionKey[Mapping[str, DecisionSpec]] = SectionKey(
        _defining(DECISION), "Single numbers that `optimize` chooses."
    )
    compartments: SectionKey[Mapping[str, Quantity]] = SectionKey(
        Kind("table", _read_compartments, _VALUES),
        "Each compartment's initial value.",
        ("parameters", "compartments", "decisions"),
    )
    controls: SectionKey[Mapping[str, ControlSpec]] = SectionKey(
        _defining(table(ControlSpec)), "Measures whose level over time is chosen.", CONSTANTS
    )
    flows: SectionKey[Mapping[str, FlowSpec]] = SectionKey(
        _defining(FLOW), 'Who moves where, as in `infection = "S -> I: beta * S * I"`.'
    )
    events: SectionKey[Mapping[str, EventSpec]] = SectionKey(
        by_name(table(EventSpec)), "Moves that happen at once, at set times."
    )
    stages: SectionKey[Mapping[str, tuple[Quantity, ...]]] = SectionKey(
        STAGES, "How those who are waiting at the start are spread over the stages.", CONSTANTS
    )
    equations: SectionKey[Mapping[str, Expression]] = SectionKey(
        by_name(EXPRESSION, of="compartments"),
        "Terms that are added to a compartment's derivative.",
    )
    derived: SectionKey[Mapping[str, Expression]] = SectionKey(
        _defining(EXPRESSION), "Named expressions, which are also reported."
    )
    objective: SectionKey[ObjectiveSpec | None] = SectionKey(
        OBJECTIVE, "What makes one plan better."
    )
    constraints: SectionKey[Mapping[str, ConstraintSpec]] = SectionKey(
        by_name(table(ConstraintSpec, short="require")), "The limits that a plan must keep."
    )
    outcomes: SectionKey[Mapping[str, OutcomeSpec]] = SectionKey(
        OUTCOMES, "Named quantities and chances, which every command reports."
    )
    dynamics: SectionKey[Dynamics] = SectionKey(
        table(Dynamics), "Whether chance moves whole people."
    )
    feedback: SectionKey[Mapping[str, FeedbackSpec]] = SectionKey(
        by_name(table(FeedbackSpec), of="controls"),
        "Laws that set a control from the state of the epidemic.",
    )
    data: SectionKey[Mapping[str, DataSpec]] = SectionKey(
        Kind("table", _read_data, _DATA), "Series of observations."
    )
    signals: SectionKey[Mapping[str, SignalSpec]] = SectionKey(
        Kind("table", _read_signals, by_name(table(SignalSpec))), "What will be reported."
    )
    policy: SectionKey[Mapping[str, PolicySpec]] = SectionKey(
        by_name(POLICY, of="controls"), "Rules that set a control from what has been reported."
    )
    options: SectionKey[Mapping[str, OptionSpec]] = SectionKey(
        by_name(OPTION), "Named plans, which are shown beside the result.", CONSTANTS
    )
    scenarios: SectionKey[Mapping[str, ScenarioSpec]] = SectionKey(
        SCENARIOS, "Other ways that the world may be. One plan or rule must serve them all."
    )
    past: SectionKey[Past] = SectionKey(
        table(Past), "What happened before the start, and still matters."
    )
    draws: SectionKey[JointDraws] = SectionKey(
        Kind("table", _read_draws, DrawsKeys), "Joint samples of parameters, such as a posterior."
    )
    fit: SectionKey[FitSpec | None] = SectionKey(
        _optional(table(FitSpec)), "What to estimate, and from which observations."
    )
    labels: SectionKey[Mapping[str, Label]] = SectionKey(
        LABELS, "The words for the problem's names, in every sentence, table and chart."
    )
    solver: SectionKey[SolverSettings] = SectionKey(
        table(SolverSettings), "How to compute the result."
    )


SECTIONS: dict[str, SectionKey[Any]] = {
    name: section for name, section in vars(Statement).items() if isinstance(section, SectionKey)
}


def expressions_of(sections: Mapping[str, Any]) -> Iterator[tuple[Expression, Scope]]:
    """Yield each expression of the sections that have been read, with the sections it may use.

    A policy's rules are left out, because they read signals and not the model's names.
    """
    for name, section in SECTIONS.items():
        if name != "policy":
            yield from scoped_expressions(sections.get(name), section.reads)
