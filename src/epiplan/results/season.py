"""This module keeps a folder of weeks: each week's result, what was done, and the briefing.

A week is written under a hidden name. One transaction then moves it into place, together with
followed.csv and index.html, so a run that dies leaves only its note that the briefing is stale.
"""

from __future__ import annotations

import itertools
import json
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from epiplan.errors import InputError
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.serialise import from_json
from epiplan.reporting.week import NAVIGATION, navigation_html
from epiplan.results import transaction
from epiplan.results.folder import write_folder
from epiplan.results.result import Result, load_result

INDEX = "index.html"
FOLLOWED = "followed.csv"
BRIEFING = "briefing.html"
FIT = "fit"  # the folder within a week that has a plan
_STALE = "stale.json"
_STAGED = ".epiplan-week"
_Stored = TypeVar("_Stored")
_WEEK = re.compile(r"\d{4}-\d\d-\d\d( [\d_]+)?|-?\d+(\.\d+)?")


def in_order(date: str) -> tuple[float, str]:
    """Return the key by which weeks sort: a date's text, or the number."""
    return (0, date) if "-" in date[1:] else (float(date), "")


class Season:
    """A season is a folder of weeks, which need not exist yet. Weeks are named by their dates."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.folder = Path(os.path.expanduser(path))

    @property
    def weeks(self) -> list[str]:
        """Return the weeks in order, without the earlier versions that are kept beside them."""
        names = (x.parent.name for x in self.folder.glob(f"*/{BRIEFING}"))
        return sorted((x.replace("_", ":") for x in names if _WEEK.fullmatch(x)), key=in_order)

    def path(self, date: str) -> Path:
        """Return a week's folder."""
        return self.folder / date.replace(":", "_")

    def fit_of(self, date: str) -> Result:
        """Return a week's fit and forecast, which without a plan is the week's own result."""
        inner = self.path(date) / FIT
        return load_result(inner if inner.exists() else inner.parent)

    def outcome(self, date: str) -> Outcome:
        """Return a week's summary, without reading its tables."""
        return self.read(date, "summary.json", Outcome)

    def read(self, date: str, name: str, kind: type[_Stored]) -> _Stored:
        """Return the record that one of a week's JSON files holds."""
        file = self.path(date) / name
        try:
            return from_json(kind, json.loads(file.read_bytes()))
        except ValueError as error:
            raise InputError(f"{file}: {error}. Restore it, or remove that week.") from None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder, and keep other updates out. Refuse one that serves another purpose."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with transaction.locked(self.folder):
                index = self.folder / INDEX
                is_foreign = index.exists() and b'<nav class="weeks"' not in index.read_bytes()
                if is_foreign or (self.folder / "manifest.json").exists():
                    raise InputError(
                        f"{self.folder} holds a result, or an {INDEX} that is no briefing, so it "
                        "is left alone. Choose another folder."
                    )
                yield
        except OSError as error:
            raise InputError(
                f"Cannot update {self.folder}: {error.filename}: {error.strerror}."
            ) from None

    def page(self, date: str | None = None) -> str:
        """Return a week's briefing with links to every week, or else what index.html holds."""
        weeks = self.weeks
        if not weeks:
            raise FileNotFoundError(self.folder)
        why = self._stale()[1]
        return self._linked(self.path(date or weeks[-1]), weeks, date, why)

    def _linked(self, week: Path, weeks: list[str], date: str | None, why: str = "") -> str:
        """Return the briefing in a week's folder with new links, or index.html for no `date`."""
        text, up = (week / BRIEFING).read_text("utf-8"), "../" if date else ""
        bar = self.navigation(weeks, date or weeks[-1], (week / FIT).exists(), up, why)
        return NAVIGATION.sub(lambda _: bar, text, count=1)

    def navigation(self, weeks: list[str], date: str, has_plan: bool, up: str, why: str) -> str:
        """Return the head of a briefing. `up` leads to the folder, and `why` says it is stale."""
        links = {x: f"{up}{self.path(x).name}/{BRIEFING}" for x in reversed(weeks)}
        home = f"{up}{self.path(date).name}"
        reports = {"Latest week": f"{up}{INDEX}"} if up else {}
        reports["The plan in full" if has_plan else "The fit in full"] = f"{home}/report.html"
        if has_plan:
            reports["The fit in full"] = f"{home}/{FIT}/report.html"
        return navigation_html(date, links, reports, why)

    def _stale(self) -> tuple[str | None, str]:
        """Return the week that could not be added, if it is known, and why."""
        file = self.folder / _STALE
        found = json.loads(file.read_bytes()) if file.exists() else {}
        return found.get("week"), found.get("why", "")

    def mark_stale(self, date: str | None, why: str) -> None:
        """Say on the briefing why the update for a date is missing. The caller holds the lock."""
        if weeks := self.weeks:
            why = f"The update{f' for {date}' if date else ''} is missing. {why}"
            note = json.dumps({"week": date, "why": why}, indent=2)
            index = self._linked(self.path(weeks[-1]), weeks, None, why)
            self._replace({INDEX: index.encode(), _STALE: note.encode()})

    def confirm(self, date: str) -> None:
        """Note that a week is up to date. That ends a staleness which was about no later week."""
        weeks, (missing, why) = self.weeks, self._stale()
        if date == weeks[-1] and in_order(missing or date) <= in_order(date):
            index, file = self._linked(self.path(date), weeks, None).encode(), self.folder / INDEX
            if why or not file.exists() or file.read_bytes() != index:
                self._replace({INDEX: index})

    def add(
        self,
        date: str,
        parts: Mapping[str, tuple[Result, Mapping[str, bytes]]],
        followed: bytes | None,
        keep: list[str],
    ) -> None:
        """Add the latest week, whose `parts` are results and their pages by inner folder.

        An earlier version of it is renamed, as are the files to `keep`. The caller holds the lock.
        """
        staged, name = self.folder / _STAGED, self.path(date).name
        shutil.rmtree(staged, ignore_errors=True)
        for inner, (result, pages) in parts.items():
            write_folder(result, staged / inner, pages)
        weeks = [*(x for x in self.weeks if x != date), date]
        files = {INDEX: self._linked(staged, weeks, None).encode()}
        files |= {FOLLOWED: followed} if followed else {}
        rename = {x: self._kept(x) for x in (name, *keep) if (self.folder / x).exists()}
        self._replace(files, rename | {_STAGED: name})

    def _kept(self, name: str) -> str:
        """Return a free name under which to keep the earlier version of a week or of a file."""
        stem, suffix = (name[:-4], ".csv") if name == FOLLOWED else (name, "")
        names = (f"{stem}.kept{f'-{k}' if k > 1 else ''}{suffix}" for k in itertools.count(1))
        return next(x for x in names if not (self.folder / x).exists())

    def _replace(self, files: Mapping[str, bytes], rename: Mapping[str, str] | None = None) -> None:
        """Write and rename files in one transaction, which also ends any earlier staleness."""
        drop = [x for x in {*files, _STALE} - {*(rename or ())} if (self.folder / x).exists()]
        transaction.update(self.folder, files, drop, rename or {})
