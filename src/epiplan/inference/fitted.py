"""This module writes fitted.toml, the problem that goes on from a fit.

It is the user's problem with three changes. Each value that the fit drew is written "from draws".
If it begins later, time.origin keeps time zero where it was, so no expression changes. And it then
holds the whole state at its start: the compartments, their hidden stages, and [past].
"""

from __future__ import annotations

import itertools
import json
import textwrap
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from epiplan.engine import depends
from epiplan.errors import InputError
from epiplan.inference.fit import Fit
from epiplan.inference.past import (
    FILE,
    SignalSoFar,
    choose_start,
    early_start_warnings,
    levels_so_far,
    overtaken_decisions,
    running_values,
    summaries_so_far,
)
from epiplan.inference.posterior import Posterior
from epiplan.model.model import Window
from epiplan.outcomes.findings import Findings
from epiplan.outcomes.fits import Estimate, Fitted
from epiplan.outcomes.forecasts import TrackRecord
from epiplan.outcomes.outcome import Outcome
from epiplan.outcomes.serialise import to_json
from epiplan.policies.signals import observed_by
from epiplan.problem import Axes, Element, Problem, Quantity, RandomProcess, TimeSeries, elements_of
from epiplan.problem.draws import stem_of
from epiplan.problem.files import Files
from epiplan.problem.fit import PlanFrom, pending_column
from epiplan.problem.groups import Grouping, shape_of
from epiplan.problem.plain import plain
from epiplan.problem.problem import assemble
from epiplan.problem.quantities import DRAWN, ByGroups

_ROUNDING = 1e-10  # Draws that differ by less than this share of their size are one value.
_TOO_EARLY = TrackRecord(
    tested=False,
    message="These chances and risks are untested on real reports: the track record corrects only "
    "a problem that begins at the last observation, or soon after it.",
)


def open_fitted(files: Mapping[str, bytes]) -> Problem:
    """Return the problem among a fit's files."""
    return assemble(tomllib.loads(files[FILE].decode()), FILE, Files(Path.cwd(), dict(files)))


def check_plan_from(posterior: Posterior) -> None:
    """Refuse a start that cannot be had, before the sampling rather than after."""
    problem = posterior.problem
    if posterior.spec.plan_from == "last-observation" and posterior.last_time >= problem.time.end:
        place = problem.place("fit", "plan_from")
        raise InputError(f"{place}: the data reach the end of [time]. Move time.end later.")


def fitted_problem(
    fit: Fit, noise: Mapping[str, Estimate], plan_from: PlanFrom = None, end: float = -np.inf
) -> tuple[dict[str, bytes], Findings]:
    """Return fitted.toml and its tables by file name, and what a user should know of it.

    `noise` has the estimated level of each series' noise, under keys such as `cases.dispersion`.
    `plan_from` takes the place of that key, and the problem runs at least until `end`.
    """
    import pandas as pd

    posterior, start = fit.posterior, choose_start(fit, plan_from)
    problem, label = posterior.problem, posterior.problem.time.label
    onward = _Onward(fit, start)
    sections, warnings = onward.sections, onward.warnings + early_start_warnings(posterior, start)
    onward.write_series_read(noise)
    if end > problem.time.end:
        sections["time"]["end"] = problem.time.to_date(end) or end
    sections["draws"] = {
        "file": pd.DataFrame(onward.columns),
        "overrule": False,
        "effective": round(onward.effective),
        **({"doubts": list(fit.carried_doubts)} if fit.carried_doubts else {}),
        "track_record": to_json(onward.track_record),
    }
    changes = {name: value for name, value in sections.items() if isinstance(value, dict)}
    fitted = problem.set(changes | {"data": None, "fit": None, "scenarios": None})
    files = _with_scenarios(fitted, problem, warnings).export(Path(FILE).stem)
    drawn = "the parameters and of the state at that time" if onward.restarts else "the parameters"
    message = f"{FILE} begins at {label(start)}, with joint draws of {drawn}."
    header = textwrap.wrap(" ".join([message, *warnings]), 96)
    files[FILE] = "".join(f"# {line}\n" for line in header).encode() + files[FILE]
    summary = Fitted(start=start, last_observation=posterior.last_time, message=message)
    return files, Findings(outcome=Outcome(fitted=summary), warnings=warnings)


def _with_scenarios(fitted: Problem, problem: Problem, warnings: list[str]) -> Problem:
    """Return the fitted problem with the scenarios that can go on from it. Warn of the others."""
    kept: dict[str, Any] = {}
    for name, written in plain(problem.sections.get("scenarios", {})).items():
        own = problem.scenarios.get(name)
        try:
            if own and {"compartments", "flows", "equations", "draws"} & own.replacing.keys():
                raise InputError("It is another model, and only the problem's own was fitted.")
            fitted.set({"scenarios": {name: written | {"weight": 1}}})._whole()
            kept[name] = {key: x for key, x in written.items() if key != "best"}
        except InputError as error:
            warnings.append(
                f"{FILE} leaves out the scenario '{name}'. {error} Fit it as a problem of its own, "
                f"and give its {FILE} as the scenario's `file`."
            )
    has_weight = "base" not in kept or any(x.get("weight", 1) for x in kept.values())
    return fitted.set({"scenarios": kept}) if kept and has_weight else fitted


class _Onward:
    """This writes the `sections` of the problem that begins at `start`, and `columns` of draws."""

    def __init__(self, fit: Fit, start: float) -> None:
        self.fit, self.model, self.start = fit, fit.model, start
        self.posterior, self.problem = fit.posterior, (problem := fit.posterior.problem)
        self.sections: dict[str, Any] = {"parameters": {}} | plain(problem.sections)
        self.warnings: list[str] = []
        self.track_record = _TOO_EARLY if fit.track_record.tested else fit.track_record
        for law in self.sections.get("feedback", {}).values():
            law.pop("calibrate", None)
        is_later, is_filtered = start > problem.time.start, self.model.drifts or self.model.chance
        self.restarts = bool(is_later or is_filtered or self.posterior.spec.start)
        if self.restarts:
            self._restart(is_later)
        else:
            draws = fit.along([self.model.states[0].symbol], [start])
            known = {*self.posterior.parameters, *self.model.inputs.draw_names}
            self.columns = {name: x for name, x in draws.inputs.items() if name in known}
            self.effective = draws.effective
            self._mark("compartments", problem.compartments, "(0)")
        self._mark("parameters", problem.parameters)

    def write_series_read(self, noise: Mapping[str, Estimate]) -> None:
        """Write each series of data that a rule reads as a signal, since [data] is left behind."""
        for name, spec in self.problem.signals.items():
            if name not in self.problem.sections.get("signals", {}):
                keys = spec.written(self.problem.time)
                if key := spec.unknown_spread:
                    # A signal has one level of noise, so it takes the groups' median.
                    own = (x for x in self.posterior.series if x.name.variable == name)
                    levels = [noise[k].median for x in own if (k := f"{x.name}.{key}") in noise]
                    keys[key] = float(f"{np.median(levels):.3g}")
                self.sections.setdefault("signals", {})[name] = keys

    def _restart(self, is_later: bool) -> None:
        """Write the whole state at the start, from one set of joint draws."""
        problem, model, start = self.problem, self.model, self.start
        self.sections["time"].pop("begin", None)
        signals = [
            SignalSoFar(self.fit, spec, name, watched, start)
            for spec in (problem.signals.values() if is_later else ())
            for name, watched in observed_by(model, spec).items()
        ]
        people = [x for name in problem.compartments for x in elements_of(name, problem.axes)]
        wanted: dict[str, ca.SX] = {name: model.outputs[name] for name in people}
        wanted |= {x.name: x.symbol for x in model.compartments if x.name.stage}
        running, aggregates = running_values(self.posterior), [x.symbol for x in model.aggregates]
        summaries = {k: x for k, x in running.items() if depends(x, aggregates).any()}
        running = {k: x for k, x in running.items() if k not in summaries}
        times = sorted({start, *(time for signal in signals for time in signal.times)})
        read = [*wanted.values(), *running.values(), *(signal.watched for signal in signals)]
        draws = self.fit.onward(read, times)
        if draws.is_corrected:
            self.track_record = self.fit.track_record
        stale = {*problem.past.reached, *(problem.past.drawn if is_later else ())}
        stale.update(name for name in draws.inputs if stem_of(name) in problem.compartments)
        self.columns = {name: x for name, x in draws.inputs.items() if name not in stale}
        self.effective = draws.effective
        values = dict(zip([*wanted, *running], draws.values[-1], strict=False))
        self._write_people({name: values[name].clip(0) for name in wanted})
        past = self.sections.setdefault("past", {})
        needed = [k for k in running if values[k].any() or not k.startswith("total")]
        reached = {k: self._amount(k, values[k]) for k in needed}
        reached |= summaries_so_far(self.fit, summaries, start)
        past["reached"] = {str(k): x for k, x in reached.items()}
        for row, signal in enumerate(signals, len(values)):
            readings = draws.values[np.searchsorted(times, signal.times), row]
            self._write_signal(signal, signal.amounts(len(signal.reports), readings, draws.inputs))
        if is_later:
            self._move_start()
        self.sections["past"] = {key: part for key, part in past.items() if part}
        for event in self.sections.get("events", {}).values():
            event["done"] = self._time(start)
        for name, quantity in problem.parameters.items():
            self._anchor(name, self.sections["parameters"].get(name), quantity)

    def _amount(self, column: str, draws: np.ndarray) -> float | str:
        """Return the number that all the draws share, or else keep them as a column."""
        if np.ptp(draws) <= _ROUNDING * np.abs(draws).max():
            return float(f"{draws.mean():.12g}")
        self.columns[column] = draws
        return DRAWN

    def _time(self, time: float) -> Any:
        """Return a time as the file writes it, which is as a date if the problem has dates."""
        return self.problem.time.to_date(time) or time

    def _by_group(self, name: str, rows: Sequence[np.ndarray]) -> Any:
        """Return the entry of a value whose draws have a row for each group."""
        pairs = zip(elements_of(name, self.problem.axes), rows, strict=True)
        return self._nested(self.problem.axes, [self._amount(*pair) for pair in pairs])

    def _nested(self, axes: Axes, items: Sequence[float | str]) -> Any:
        """Return the entry that gives each combination of groups its item."""
        nested = np.array(items, object).reshape(shape_of(axes)).tolist()
        return self.problem.groups.written(axes, nested) if self.problem.groups else nested

    def _write_people(self, people: Mapping[str, np.ndarray]) -> None:
        """Write each compartment, and the share of it that is in each hidden stage."""
        problem, sections = self.problem, self.sections
        for name in problem.compartments:
            rows = [people[element] for element in elements_of(name, problem.axes)]
            sections["compartments"][name] = self._by_group(f"{name}(0)", rows)
            hidden = [x.name for x in self.model.compartments if x.name.stage]
            if stages := [people[x] for x in hidden if x.variable == name]:
                counts = np.reshape(stages, (len(stages) // len(rows), len(rows), -1))
                counts[0, counts.sum(axis=0) == 0] = 1  # an empty compartment needs shares too
                names = [self._new_name(f"{name}_stage_{k + 1}") for k in range(len(counts))]
                sections.setdefault("stages", {})[name] = names
                for stage, shares in zip(names, counts / counts.sum(axis=0), strict=True):
                    sections["parameters"][stage] = self._by_group(stage, shares)

    def _new_name(self, name: str) -> str:
        """Return the name, with underscores added until no section has it."""
        while any(name in table for table in self.sections.values() if isinstance(table, dict)):
            name += "_"
        return name

    def _write_signal(self, signal: SignalSoFar, pending: np.ndarray) -> None:
        """Write a signal's reports so far, and the draws of its `pending` periods."""
        entry: dict[str, Any] = {"reports": signal.reports}
        for period, draws in enumerate(pending, len(signal.reports) + 1):
            amount = self._amount(pending_column(signal.name, period), draws)
            entry.setdefault("pending", []).append(amount)
        self.sections["past"].setdefault("signals", {})[str(signal.name)] = entry
        if signal.estimated and self.problem.policy:
            self.warnings.append(
                f"The data do not hold {signal.estimated} of the reports of {signal.name} so far, "
                f"so the fit's medians stand in for them. Put the real ones in {FILE}, under "
                "[past.signals], or add them as a [data] series."
            )

    def _move_start(self) -> None:
        """Begin later, with the levels so far, and without what time has overtaken."""
        problem, sections, start = self.problem, self.sections, self.start
        sections["time"] |= {"origin": self._time(problem.time.origin), "start": self._time(start)}
        sections["past"]["controls"] = {
            name: {"times": list(map(self._time, x.times.tolist())), "values": x.values.tolist()}
            for name, x in levels_so_far(self.posterior, start).items()
        }
        for name, spec in overtaken_decisions(self.posterior, start):
            written = self._time if spec.is_date else float
            sections["decisions"][name]["min"] = low = written(spec.low)
            if not spec.is_open:
                sections["decisions"][name] = low
                self.warnings.append(f"In {FILE}, {name} is settled at {low}: it lies in the past.")
            elif spec.value is not None:
                sections["decisions"][name]["value"] = written(spec.value)

        for limits in (self.model.constraints, self.model.chance_constraints):
            for limit in limits:
                self._drop_if_over("constraints", _owner(limit.name, problem), limit.during)
        for name, law in problem.feedback.items():
            self._drop_if_over("feedback", name, law.during)
        for control in self.posterior.controls:
            for section in ("feedback", "policy"):
                self._drop_if_over(section, control.name.variable, control.during)

    def _drop_if_over(self, section: str, name: str, during: Window | None) -> None:
        if during and during[1] <= self.start and self.sections.get(section, {}).pop(name, None):
            self.warnings.append(f"{FILE} leaves out {section}.{name}: its window has ended.")

    def _anchor(self, name: str, entry: Any, quantity: Quantity) -> None:
        """Say from when each random process in a parameter counts."""
        if isinstance(quantity, ByGroups | tuple):
            for pair in _items(entry, quantity):
                self._anchor(name, *pair)
        elif isinstance(quantity, RandomProcess):
            if name in self.posterior.tracked and quantity.kernel != "gaussian":
                entry.pop("since", None)  # it begins again, from the draws of its deviation
                entry.pop("deviation", None)
            elif quantity.since is None:  # its terms keep their meaning
                entry["since"] = self._time(self.problem.time.start)

    def _mark(self, section: str, quantities: Mapping[str, Quantity], suffix: str = "") -> None:
        """Write "from draws" in place of each value of a section that a column gives."""
        for name, quantity in quantities.items():
            if any(stem_of(column) == name for column in self.columns):
                entry = self.sections[section].get(name)
                self.sections[section][name] = self._marked(name + suffix, entry, quantity)

    def _marked(
        self,
        variable: str,
        entry: Any,
        quantity: Quantity,
        by: Axes = (),
        path: tuple[tuple[Grouping, str], ...] = (),
    ) -> Any:
        """Return an `entry` with "from draws" in each part that a column gives.

        `quantity` is what was read from the entry. It is walked as in `model/quantities.py`, which
        names the inputs in it. `path` holds the groups chosen so far, and `by` the groupings still
        to come.
        """
        name = Element(variable, (label for _, label in sorted(path, key=lambda step: step[0])))
        groups = self.problem.groups
        if name in self.columns:
            return DRAWN
        if isinstance(quantity, ByGroups) and groups:
            ((inner, _),) = _items(entry, quantity)
            marked = self._marked(variable, inner, quantity.values, quantity.by, path)
            if not quantity.is_own:
                return groups.written(quantity.by, marked)
            while isinstance(marked, list) and all(x == marked[0] for x in marked):
                marked = marked[0]
            return {"each": marked, "by": [axis.name for axis in quantity.by]}
        if isinstance(quantity, np.ndarray) and quantity.ndim:
            entry, quantity = quantity.tolist(), tuple(quantity)
        if isinstance(quantity, tuple):
            (axis,) = by[:1] or self.problem.axes
            return [
                self._marked(variable, item, read, by[1:], (*path, (axis, label)))
                for label, (item, read) in zip(axis.labels, _items(entry, quantity), strict=True)
            ]
        if isinstance(quantity, TimeSeries) and isinstance(quantity.values, tuple):
            pieces = enumerate(zip(entry["values"], quantity.values, strict=True), 1)
            return entry | {"values": [self._marked(f"{name}.{k}", *pair) for k, pair in pieces]}
        if isinstance(quantity, RandomProcess):
            keys = entry.keys() & {"mean", "std", "correlation_time"}
            return {k: x for k, x in entry.items() if k != "by"} | {
                k: self._marked(f"{name}.{k}", entry[k], getattr(quantity, k)) for k in keys
            }
        if not path and (drawn := {x for x in self.columns if x.startswith(f"{name}[")}):
            return self._split(name, entry, drawn)
        return entry

    def _split(self, name: str, formula: str, drawn: set[str]) -> Any:
        """Write out a formula group by group, so that the groups which are `drawn` can say so."""
        rank = len(Element.of(min(drawn)).groups)
        candidates = itertools.product(self.problem.axes, repeat=rank)
        axes = next(x for x in candidates if drawn <= {*elements_of(name, x)})
        items = [
            DRAWN if x in drawn else f"({formula}){json.dumps(list(x.groups), ensure_ascii=False)}"
            for x in elements_of(name, axes)
        ]
        return self._nested(axes, items)


def _items(entry: Any, quantity: ByGroups | tuple[Quantity, ...]) -> list[tuple[Any, Quantity]]:
    """Return the entries one level inside a grouped value, each with what was read from it."""
    if isinstance(quantity, tuple):
        each = entry if isinstance(entry, list) else [entry] * len(quantity)
        return list(zip(each, quantity, strict=True))
    if isinstance(entry, dict):  # a process that is by group has neither key, and stands for itself
        entry = entry.get("each", entry.get("values", entry))
    return [(entry, quantity.values)]


def _owner(limit: str, problem: Problem) -> str:
    """Return the entry of [constraints] that a limit comes from, such as `cap` for `cap.2[old]`."""
    name = Element.of(limit).variable
    return name if name in problem.constraints else name.rpartition(".")[0]
