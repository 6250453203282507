"""What happens to the limits after the end time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from epiplan.outcomes.formatting import apart, percent
from epiplan.outcomes.plans import Rebound, Skipped
from epiplan.reporting.blocks import Names, Note, Said, Section, Topic, figures
from epiplan.reporting.charts.panel import Line, Panel
from epiplan.reporting.run import Run, families
from epiplan.reporting.topics import limits
from epiplan.reporting.views import limit_line


def _say(run: Run) -> Iterator[Said]:
    yield Section("After the end", list(_sentences(run)))


def _sentences(run: Run) -> Iterator[str]:
    words, span, found = run.words, run.problem.time, run.outcome.rebound
    resting = " with the controls at rest" if run.problem.controls else ""
    if span.after and run.outcome.constraints:
        since = f",{resting} from {words.when(span.end)}" if resting else ""
        yield f"The limits that run to the end are judged until {words.when(span.last)}{since}."
    if isinstance(found, Skipped):
        yield f"The model could not be simulated further. {found.skipped}"
    if not isinstance(found, Rebound):
        return
    opening, broken = f"Simulated on to {words.when(found.until)}{resting},", found.broken
    if not broken:
        yield f"{opening} no limit that held is seen to break."
        return
    in_order = families(sorted(broken, key=lambda name: broken[name].first_time))
    for k, (name, *groups) in enumerate(list(in_order.values())[: limits.MOST_GROUPS]):
        x = broken[name]
        if x.is_risk:
            size = f"Its risk reaches {limits.chance(x.value, found.samples, x.bound)}"
            bound = f"{percent(x.bound, 6)} is allowed"
        else:
            write = partial(words.amount, limits.quantity_of(run, name))
            value, bound = apart(x.value, x.bound, write)
            size, bound = f"It reaches {value}", f"the limit is {bound}"
        others = f", the first of {len(groups) + 1} groups to do so" if groups else ""
        yield (
            f"{'Also' if k else opening} {words.quoted(name)} breaks {words.on(x.first_time)}"
            f"{others}. {size} {words.on(x.worst_time)}; {bound}."
        )
    yield (
        f"To require the limits for that time too, set after = {found.until - span.end:g} in "
        "[time]. If no plan can keep them so long, move the end later."
    )


def _show(run: Run) -> Iterator[Section]:
    if (blocks := figures(rebound(run, None))) and isinstance(run.outcome.rebound, Rebound):
        text = "In the shaded stretch any controls rest, and time series keep their last values."
        if (count := run.outcome.rebound.samples) > 1:
            text += f" It is a rough look, at {count:,} simulated epidemics."
        yield Section("After the end", [*blocks, Note(text)])


def rebound(run: Run, names: Names) -> list[Panel]:
    """Draw each limit that breaks after the end, over its own window and on through that time."""
    found, later, panels = run.outcome.rebound, run.parts("rebound", "constraint"), []
    if not isinstance(found, Rebound):
        return []
    broken = found.broken
    for members in families(broken, names).values():
        name = min(members, key=lambda x: broken[x].first_time)
        if broken[name].is_risk:
            panel, labels = limits.risk_panel(run, name), ("measured", "allowed")
            before = run.parts("risk", "constraint")[name]
            allowed = np.full(before["time"].size, limits.allowed_risk(run, name))
            before = {**before, "value": before["risk"], "bound": allowed}
        else:
            panel, labels = limits.value_panel(run, name, name), ("value", "limit")
            before = run.parts("limits", "constraint")[name]
        x, y, bound = (np.append(before[k], later[name][k]) for k in ("time", "value", "bound"))
        panel.marks += [Line(x, y, labels[0]), limit_line(x, bound, labels[1])]
        panel.time = replace(run.problem.time, after=found.until - run.problem.time.end)
        panels.append(panel)
    return panels


TOPIC = Topic(say=_say, show=_show, figures={"rebound": rebound})
