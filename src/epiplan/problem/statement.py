"""This module declares each section of the problem file. `schema.py` explains declarations."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from epiplan.errors import InputError
from epiplan.expressions import Expression
from epiplan.problem.by_group import GROUPS
from epiplan.problem.context import Context, Reading
from epiplan.problem.controls import OPTION, ControlSpec, FeedbackSpec, OptionSpec
from epiplan.problem.data import DataSpec
from epiplan.problem.data_rows import read_data
from epiplan.problem.decisions import DECISION, HORIZON, DecisionSpec
from epiplan.problem.draws import DrawsKeys, JointDraws, read_draws
from epiplan.problem.entry import Entry
from epiplan.problem.files import Files
from epiplan.problem.fit import FitSpec, Past
from epiplan.problem.flows import FLOW, STAGES, Dynamics, EventSpec, FlowSpec
from epiplan.problem.goals import OUTCOMES, ConstraintSpec, LabelSpec, ObjectiveSpec, OutcomeSpec
from epiplan.problem.groups import Axes, Groups
from epiplan.problem.kinds import EXPRESSION, TEXT
from epiplan.problem.names import Order
from epiplan.problem.plain import read_only
from epiplan.problem.policy import POLICY, PolicySpec, SignalSpec
from epiplan.problem.quantities import QUANTITY, Quantity
from epiplan.problem.scenarios import SCENARIOS, ScenarioSpec
from epiplan.problem.schema import CONSTANTS, Key, Kind, Scope, by_name, scoped_expressions, table
from epiplan.problem.solver import SolverSettings
from epiplan.problem.time import TimeSpan
from epiplan.spelling import suggestion

MAX_STATES = 5_000  # The manual states this limit on compartments times groups.

Value = TypeVar("Value")


class SectionKey(Key, Generic[Value]):
    """A `SectionKey` declares a section, which is both a keyword of `Problem` and an attribute.

    Its kind reads the section even if that is absent.
    """

    def __get__(self, problem: object, owner: type) -> Value:
        # A problem's own attribute hides this, so it gives only the keyword's default.
        return None  # type: ignore[return-value]

    if TYPE_CHECKING:  # The keyword takes what the file would hold.

        def __set__(self, problem: object, value: Any) -> None: ...


def _optional(kind: Kind, default: Any = None, absent: tuple[Any, ...] = (None,)) -> Kind:
    """Return the kind of a section that is `default` if it is written as one of `absent`."""
    return kind.read_by(
        lambda entry, context: default if entry.value in absent else kind.read(entry, context)
    )


def _unless_refused(kind: Kind) -> Kind:
    """Return a kind that is None where a result folder holds a table that is refused today."""

    def read(entry: Entry, context: Context) -> Any:
        try:
            return kind.read(entry, context)
        except InputError as error:
            if not context.files.stored:
                raise
            context.refusals[entry.path] = str(error)
            return None

    return kind.read_by(read)


def _define(entry: Entry, context: Context) -> None:
    """Make the keys of a section into names that expressions may use."""
    for name, item in entry.named().items():
        # Anything may take a grouping's name.
        if (other := context.names.get(name, "groups")) != "groups":
            raise item.error(f"{name!r} is already a name in [{other}]; rename one")
        context.names[name] = entry.path


def _count_states(entry: Entry, context: Context) -> None:
    if not entry.entries():
        raise entry.error("give each compartment's initial value, as in S = 0.99")
    groups = context.sections["groups"]
    if (count := len(entry.value) * (len(groups.labels) if groups else 1)) > MAX_STATES:
        raise entry.error(
            f"the model has {count:,} states and the limit is {MAX_STATES:,}. Merge groups or "
            "compartments."
        )


def _read_data(entry: Entry, context: Context) -> dict[str, DataSpec]:
    """Read [data], in which a table with `by` gives a series for each group."""
    return {x.name: x for specs in _DATA.read(entry, context).values() for x in specs or ()}


def _read_draws(entry: Entry, context: Context) -> JointDraws:
    """Read [draws], whose columns may define the names that nothing else does."""
    # An event may take any name, and expressions can read it if nothing else has that one.
    events = dict.fromkeys(context.sections["events"], "events")
    context.names = {**events, "t": "built in", "pi": "built in", **context.names}
    if not entry.given:
        return JointDraws()
    undefined = names_used(context.sections) - context.names.keys()
    kind = table(DrawsKeys).read_by(lambda entry, context: read_draws(entry, context, undefined))
    draws = _unless_refused(kind).read(entry, context)
    for name in undefined if draws is None else draws:
        if name in undefined:
            context.sections["parameters"][name], context.names[name] = None, "parameters"
    return JointDraws() if draws is None else draws


def _check_labelled(entry: Entry, context: Context) -> None:
    known = [*labelled_names(context.root.value), *context.sections["parameters"]]
    for name, item in entry.entries().items():
        if name not in known:
            raise item.error(f"the problem has no name {name!r}. {suggestion(name, known)}")


_VALUES = by_name(_unless_refused(QUANTITY)).after(_define)
_DATA = by_name(_unless_refused(table(DataSpec).read_by(read_data)))


class _Computed:
    """These attributes are found as the sections are read. They are not keywords of `Problem`."""

    order: Order
    warnings: tuple[str, ...]
    readings: tuple[Reading, ...]  # Those of [data] are not here, as they depend on the model.
    refusals: Mapping[str, str]  # See `Context`, which also explains the next three.
    _root: Entry
    _files: Files
    _names: Mapping[str, str]


@dataclass(kw_only=True, eq=False, repr=False)
class Statement(_Computed):
    """A statement lists the sections in the order of reading, so each may use those above it."""

    title: SectionKey[str] = SectionKey(_optional(TEXT, ""), "The heading of the report.")
    source: SectionKey[str] = SectionKey(
        _optional(TEXT, ""), "Where the model or the data come from."
    )
    time: SectionKey[TimeSpan] = SectionKey(
        HORIZON, "The horizon, and the unit of time.", needed=True
    )
    groups: SectionKey[Groups | None] = SectionKey(
        GROUPS, "Ways to divide people, such as by age. Every compartment is split by all of them."
    )
    parameters: SectionKey[Mapping[str, Quantity]] = SectionKey(
        _VALUES,
        "Numbers, expressions, distributions, time series and random processes.",
        reads=CONSTANTS,
    )
    decisions: SectionKey[Mapping[str, DecisionSpec]] = SectionKey(
        by_name(DECISION).after(_define), "Single numbers that `optimize` chooses."
    )
    compartments: SectionKey[Mapping[str, Quantity]] = SectionKey(
        _VALUES.after(_count_states),
        "Each compartment's initial value.",
        needed=True,
        reads=("parameters", "compartments", "decisions"),
    )
    controls: SectionKey[Mapping[str, ControlSpec]] = SectionKey(
        by_name(table(ControlSpec)).after(_define),
        "Measures whose level over time is chosen.",
        reads=CONSTANTS,
    )
    flows: SectionKey[Mapping[str, FlowSpec]] = SectionKey(
        by_name(FLOW).after(_define), 'Who moves where, as in `infection = "S -> I: beta * S * I"`.'
    )
    events: SectionKey[Mapping[str, EventSpec]] = SectionKey(
        by_name(table(EventSpec)), "Moves that happen at once, at set times."
    )
    stages: SectionKey[Mapping[str, tuple[Quantity, ...]]] = SectionKey(
        STAGES,
        "How those who are waiting at the start are spread over the stages.",
        reads=CONSTANTS,
    )
    equations: SectionKey[Mapping[str, Expression]] = SectionKey(
        by_name(EXPRESSION, of="compartments"),
        "Terms that are added to a compartment's derivative.",
    )
    derived: SectionKey[Mapping[str, Expression]] = SectionKey(
        by_name(EXPRESSION).after(_define), "Named expressions, which are also reported."
    )
    objective: SectionKey[ObjectiveSpec | None] = SectionKey(
        _optional(table(ObjectiveSpec), absent=(None, {})), "What makes one plan better."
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
        _DATA.read_by(_read_data), "Series of observations."
    )
    signals: SectionKey[Mapping[str, SignalSpec]] = SectionKey(
        by_name(table(SignalSpec)).after(lambda entry, _: entry.named()), "What will be reported."
    )
    policy: SectionKey[Mapping[str, PolicySpec]] = SectionKey(
        by_name(POLICY, of="controls"), "Rules that set a control from what has been reported."
    )
    options: SectionKey[Mapping[str, OptionSpec]] = SectionKey(
        by_name(OPTION), "Named plans, which are shown beside the result.", reads=CONSTANTS
    )
    scenarios: SectionKey[Mapping[str, ScenarioSpec]] = SectionKey(
        SCENARIOS, "Other ways that the world may be. One plan or rule must serve them all."
    )
    past: SectionKey[Past] = SectionKey(
        table(Past), "What happened before the start, and still matters."
    )
    draws: SectionKey[JointDraws] = SectionKey(
        table(DrawsKeys).read_by(_read_draws), "Joint samples of parameters, such as a posterior."
    )
    fit: SectionKey[FitSpec | None] = SectionKey(
        _optional(table(FitSpec)), "What to estimate, and from which observations."
    )
    labels: SectionKey[Mapping[str, LabelSpec]] = SectionKey(
        by_name(table(LabelSpec, short="name")).after(_check_labelled),
        "The words for the problem's names, in every sentence, table and chart.",
    )
    solver: SectionKey[SolverSettings] = SectionKey(
        table(SolverSettings), "How to compute the result."
    )

    @property
    def sections(self) -> Mapping[str, Any]:
        """Return the sections as they were given, read-only."""
        return read_only(self._root.value)

    @property
    def axes(self) -> Axes:
        """Return the groupings by which every compartment is split."""
        return self.groups.axes if self.groups else ()


SECTIONS: dict[str, Key] = {name: x for name, x in vars(Statement).items() if isinstance(x, Key)}


def expressions_of(sections: Mapping[str, Any]) -> Iterator[tuple[Expression, Scope]]:
    """Yield each expression of the sections that have been read, with the sections it may use.

    A policy's rules are left out, because they read signals and not the model's names.
    """
    for name, section in SECTIONS.items():
        if name != "policy":
            yield from scoped_expressions(sections.get(name), section.reads)


def names_used(sections: Mapping[str, Any]) -> set[str]:
    """Return every name that is used by an expression of the sections that have been read."""
    return {node.name for source, _ in expressions_of(sections) for node in source.names}


def labelled_names(written: Mapping[str, Any]) -> list[str]:
    """Return the names that may have a label, given the sections as they are written."""
    tables = (written.get(name) for name, x in SECTIONS.items() if x.kind.item and name != "labels")
    return ["objective", *(name for x in tables if isinstance(x, Mapping) for name in x)]
