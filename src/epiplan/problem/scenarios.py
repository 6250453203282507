"""This module reads [scenarios]. Each changes the problem into another way the world may be."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any, Self

from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.files import parse_toml
from epiplan.problem.kinds import FILE, FLAG, NUMBER
from epiplan.problem.plain import plain
from epiplan.problem.schema import Keys, bounded, by_name, derived, key, simple, table
from epiplan.tables import Source, decode_text

BASE = "base"
# One strategy serves every scenario, so these sections are the problem's own in all of them.
SHARED = ("decisions", "policy", "feedback", "solver")
# These are about the whole problem, and no scenario has them.
UNUSED = ("scenarios", "options", "labels", "fit")
# A fitted problem is a whole model. Where it lacks one of these, it must not inherit it.
_MODEL = ("groups", "flows", "events", "stages", "equations", "past", "dynamics")
_SETTINGS = simple("table", lambda x: x.entries() and x.value, {"type": "object"})


class ScenarioSpec(Keys):
    """A `ScenarioSpec` says how one scenario differs from the problem as written."""

    settings: Mapping[str, Any] | None = key(
        _SETTINGS, 'Anything that `--set` takes, as in `{ "signals.cases.delay" = 7 }`.', name="set"
    )
    file: str | None = key(
        FILE,
        "A problem file, such as a `fitted.toml`, whose sections replace the problem's own. `set` "
        "comes after.",
    )
    weight: float = key(
        bounded("a weight of 0 or more"), "Its weight in the mean, on any scale.", 1.0
    )
    plan_for: bool = key(
        FLAG, "If false, it is measured and shown, but neither planned for nor averaged.", True
    )
    best: float | None = key(
        NUMBER, 'Its own best objective, for `over = "regret"`. By default that is searched for.'
    )
    sections: Mapping[str, Any] | None = derived()  # These are the sections of `file`.

    def checked(self, context: Context) -> Self:
        """Require a change in every scenario but `base`, and read the file."""
        if self.name == BASE and (self.settings or self.file or not self.plan_for):
            raise self.error("this is the problem as written, so it takes only a `weight`")
        if self.name != BASE and not (self.entry["set"].given or self.file):
            raise self.error("say how this scenario differs, with `set` or `file`")
        if self.file is None:
            return self
        folder = PurePosixPath(self.entry["file"].text().replace("\\", "/")).parent
        found = context.files.read(self.entry["file"], _read_sections)
        return replace(self, sections=_relocated(found, folder))

    @property
    def replacing(self) -> dict[str, Any]:
        """Return the file's sections that take the place of the problem's."""
        return {k: x for k, x in (self.sections or {}).items() if k not in (*SHARED, *UNUSED)}

    def applied(self, written: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return this scenario's sections, given the problem's, and the settings that follow."""
        is_fitted = {"draws", "compartments"} <= self.replacing.keys()
        dropped = (*UNUSED, *_MODEL) if is_fitted else UNUSED
        sections = {k: x for k, x in written.items() if k not in dropped} | self.replacing
        settings = dict(_dotted(self.settings or {}, sections))
        for name in settings:
            if name.partition(".")[0] in UNUSED and "." in name:
                raise self.error(f"{name} is no part of a scenario; remove it", "set")
        # Only a rule reads reports, and a fixed plan that is written as a rule has none to read.
        if not (written.get("policy") and (written.get("signals") or written.get("data"))):
            settings |= {"signals": None, "data": None}
        return sections, settings

    def refuse_other_choices(self, written: Mapping[str, Any]) -> None:
        """Refuse a file with a policy or decisions of its own, since they would not be used."""
        for name in ("decisions", "policy", "feedback"):
            own, shared = (self.sections or {}).get(name), written.get(name, {})
            if own and (set(own) != set(shared) if name == "decisions" else own != shared):
                raise self.error(other(name), "file")


def other(section: str) -> str:
    """Return the complaint about a scenario that changes what all must share."""
    return (
        f"this scenario has another [{section}] than the problem. One plan or rule serves every "
        "scenario, so the dates, controls, decisions and policy must be the same in all."
    )


def _read_sections(source: Source) -> dict[str, Any]:
    return parse_toml(decode_text(source.content, source.name), source.name)


def _relocated(value: Any, folder: PurePosixPath, name: str = "") -> Any:
    """Return a copy of sections whose tables' paths start at `folder`."""
    if isinstance(value, dict):
        return {k: _relocated(x, folder, k) for k, x in value.items()}
    if isinstance(value, list):
        return [_relocated(x, folder, name) for x in value]
    is_path = name == "file" and isinstance(value, str) and not value.startswith("~")
    return str(folder / value) if is_path else value


def _dotted(settings: Mapping[str, Any], written: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield each setting. TOML reads `a.b = 1` without quotes as a table, which is undone here."""
    for name, value in settings.items():
        if isinstance(value, dict) and isinstance(written.get(name), dict):
            yield from ((f"{name}.{k}", x) for k, x in _dotted(value, written[name]))
        else:
            yield name, plain(value, name)


def _read_scenarios(entry: Entry, context: Context) -> dict[str, ScenarioSpec]:
    """Read [scenarios], with `base` first. If that is the only one, there are none."""
    found = {BASE: ScenarioSpec(entry=entry[BASE])} | _BY_NAME.read(entry, context)
    if not any(x.weight for x in found.values() if x.plan_for):
        raise entry.error("every weight is 0. Give some scenario that is planned for a weight.")
    return found if len(found) > 1 else {}


_BY_NAME = by_name(table(ScenarioSpec))
SCENARIOS = _BY_NAME.read_by(_read_scenarios)
