"""The [feedback.CONTROL] sections."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from epiplan.expressions import Expression, suggestion
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry


@dataclass(frozen=True)
class FeedbackSpec:
    control: str
    perception: Expression
    penalty: Expression
    during: tuple[float, float] | None

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """Those whose names the problem checks."""
        return self.perception, self.penalty


def read_feedback(
    control: str, entry: Entry, context: Context, controls: Collection[str]
) -> FeedbackSpec:
    if control not in controls:
        raise entry.error(f"{control!r} is not in [controls]. {suggestion(control, controls)}")
    entry.table("perception", "penalty", "during")
    if isinstance(entry["penalty"].value, dict):
        raise entry["penalty"].error("give the time series a name in [parameters], and use it here")
    if not isinstance(entry["penalty"].value, str):
        entry["penalty"].positive()
    during = context.time.read_window(entry["during"])
    return FeedbackSpec(
        control,
        entry["perception"].expression(),
        entry["penalty"].expression(),
        during and context.time.clip(during, entry["during"].place),
    )
