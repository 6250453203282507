"""The [feedback.CONTROL] sections."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from epiplan.expressions import Expression
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.spelling import suggestion


@dataclass(frozen=True)
class PenaltyWindows:
    """The penalty is fitted at each observed time of `during`, to the data around that time."""

    before: float
    after: float
    during: tuple[float, float] | None


@dataclass(frozen=True)
class FeedbackSpec:
    control: str
    perception: Expression
    penalty: Expression
    during: tuple[float, float] | None
    # The inputs of the one epidemic that the law sees. None is the mean over all of them.
    scenario: dict[str, float] | None
    relaxation: Expression | None
    weights: Expression | None
    calibrate: PenaltyWindows | None

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Those whose names the problem checks."""
        given = (self.perception, self.penalty, self.relaxation, self.weights)
        return tuple(source for source in given if source is not None)


def read_feedback(
    control: str, entry: Entry, context: Context, controls: Collection[str]
) -> FeedbackSpec:
    if control not in controls:
        raise entry.error(f"{control!r} is not in [controls]. {suggestion(control, controls)}")
    entry.table("perception", "penalty", "during", "scenario", "relaxation", "weights", "calibrate")
    for key in ("penalty", "relaxation", "weights"):
        if isinstance(entry[key].value, dict | list):
            raise entry[key].error(
                "give the series or list a name in [parameters], and use it here"
            )
    if not isinstance(entry["penalty"].value, str):
        entry["penalty"].positive()
    scenario = {name: item.number() for name, item in entry["scenario"].entries().items()}
    return FeedbackSpec(
        control,
        entry["perception"].expression(),
        entry["penalty"].expression(),
        _window(entry["during"], context),
        scenario if entry["scenario"].given else None,
        entry["relaxation"].expression() if entry["relaxation"].given else None,
        entry["weights"].expression() if entry["weights"].given else None,
        _read_windows(entry["calibrate"], context) if entry["calibrate"].given else None,
    )


def _window(entry: Entry, context: Context) -> tuple[float, float] | None:
    during = context.time.read_window(entry)
    return during and context.time.clip(during, entry.place)


def _read_windows(entry: Entry, context: Context) -> PenaltyWindows:
    entry.table("before", "after", "during")
    for key in ("before", "after"):
        if entry[key].number() < 0:
            raise entry[key].expected("a length of time, 0 or more")
    before, after = entry["before"].number(), entry["after"].number()
    if not before + after:
        raise entry.error("the window has no length; try { before = 3, after = 4 }")
    return PenaltyWindows(before, after, _window(entry["during"], context))
