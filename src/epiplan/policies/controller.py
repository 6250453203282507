"""A whole policy: its signals, a rule for each control that it steers, and when they act.

`Script` writes a policy out as the engine's steps, and `History` reads the ledger that they fill.
Rules read only reports and levels from it, whether a simulation gives the reports or a user does.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import casadi as ca
import numpy as np

from epiplan.engine import Steering, Update, column
from epiplan.errors import InputError
from epiplan.model import Control, Model
from epiplan.model.model import NOISE_INPUT
from epiplan.policies.noise import gamma_factors, reporting
from epiplan.policies.rule import Formula, Read, Series
from epiplan.policies.signals import Signal
from epiplan.problem import SAME_TIME


@dataclass(frozen=True, eq=False)
class Steered:
    """Steered holds one control and its rule. It rests before `times` begin, and from `until`."""

    place: int  # among the model's controls
    control: Control
    times: np.ndarray  # at which its periods begin
    until: float
    rule: Formula
    baseline: np.ndarray | None  # places among the policy's numbers, one for each period
    origin: str  # where the rule is written
    earlier: tuple[float, ...] = ()  # the levels of the periods that ended by the start
    # If the first period began before the start, this is its level, and the rule does not set it.
    under_way: float | None = None


@dataclass(frozen=True)
class Pause:
    """A Pause is a time at which a simulation stops so that the policy can read or act."""

    time: float
    reporting: list[int]  # the signals whose period ends, or whose first begins
    acting: list[int]  # the rules that set a level
    periods: list[int | None]  # each rule's period from here on, or None if it rests


@dataclass(frozen=True, eq=False)
class Controller:
    """A Controller holds a policy's signals and rules, and the times at which they read and act."""

    signals: tuple[Signal, ...]
    controls: tuple[Steered, ...]
    numbers: np.ndarray  # thresholds, coefficients and baselines, shaped (numbers, 1)
    start: float
    inputs: Mapping[str, ca.SX]  # the model's, by name
    _scripts: dict[bool, Script] = field(default_factory=dict, init=False, repr=False)

    @property
    def steered(self) -> list[int]:
        """Return the places of the steered controls among the model's."""
        return [x.place for x in self.controls]

    @property
    def watched(self) -> list[ca.SX]:
        """Return what each signal observes, and then the inputs that its reports need."""
        inputs = (self.inputs[name] for name in self.watched_inputs)
        return [*(signal.watched for signal in self.signals), *inputs]

    @property
    def watched_inputs(self) -> list[str]:
        """Return the names of the inputs that hold the noise's key, and counts not yet reported."""
        pending = {x for signal in self.signals for x in signal.past.pending}
        return [name for name in self.inputs if name == NOISE_INPUT or name in pending]

    @property
    def stops(self) -> np.ndarray:
        """Return the times in the timetable."""
        return np.array([stop.time for stop in self.timetable])

    def script(self, *, smooth: bool = False) -> Script:
        """Return the policy written out for a simulation, with `smooth` reports or exact ones."""
        if smooth not in self._scripts:
            self._scripts[smooth] = Script(self, smooth=smooth)
        return self._scripts[smooth]

    def steering(self, *, smooth: bool = False) -> Steering:
        """Return the steps of that script."""
        return self.script(smooth=smooth).steering

    def history(self, ledger: np.ndarray) -> History:
        """Return what a simulation's ledger says, or raise `InputError` if a rule was undefined."""
        return History(self.script(), ledger)

    def replayed(self, reports: Mapping[int, np.ndarray], count: int, until: float) -> History:
        """Return what the rules do up to a time, in `count` epidemics with these reports.

        `reports` maps a signal's place to its reports, shaped (reports, epidemics).
        """
        script = Script(self, until=until, given={k: len(x) for k, x in reports.items()})
        ledger = script.steering.ledger(self.numbers[:, 0], count)
        for index, values in reports.items():
            totals = sum(self.signals[index].past.reports) + values.cumsum(axis=0)
            ledger[script.rows[Series.REPORTS][index], :count] = values
            ledger[script.rows[Series.TOTALS][index], :count] = totals
        for pause in range(len(script.steering.pauses) - 1):
            script.steering.run(ledger, pause)
        return History(script, ledger[:, :count])

    def with_numbers(self, numbers: np.ndarray) -> Controller:
        """Return the same policy with other thresholds, coefficients and baselines."""
        other = copy.copy(self)  # it shares the timetable and the scripts
        vars(other)["numbers"] = numbers
        return other

    @cached_property
    def instant(self) -> float:
        """Return the length of time within which two times count as one."""
        return SAME_TIME * (max(x.until for x in self.controls) - self.start)

    @cached_property
    def timetable(self) -> tuple[Pause, ...]:
        """Return each time at which a signal is read, a rule acts or a window closes."""
        last = max(x.times[-1] for x in self.controls)
        ends = [np.append(self.start, signal.ends(last)) for signal in self.signals]
        acts = [x.times if x.under_way is None else x.times[1:] for x in self.controls]
        closings = [x.until for x in self.controls]
        times = np.unique(np.concatenate([[self.start], *ends, *acts, closings]))
        times = times[times >= self.start]
        times = times[np.diff(times, prepend=-np.inf) > self.instant]

        def among(lists: Sequence[np.ndarray], time: float) -> list[int]:
            return [k for k, x in enumerate(lists) if (abs(x - time) <= self.instant).any()]

        return tuple(
            Pause(t, among(ends, t), among(acts, t), [self.period(x, t) for x in self.controls])
            for t in times.tolist()
        )

    def period(self, steered: Steered, time: float) -> int | None:
        """Return the number of the period in force from `time` on, or None if it is at rest."""
        begun = int(np.searchsorted(steered.times, time + self.instant))
        return begun - 1 if begun and time < steered.until - self.instant else None

    def entry(self, read: Read, time: float) -> int:
        """Return the place in its series of what is read at a time. A negative one is past."""
        if read.series is not Series.LEVELS:
            return self.signals[read.source].latest(time) - read.back
        source = self.controls[read.source]
        begun = int(np.searchsorted(source.times, time - self.instant))
        return max(begun, source.under_way is not None) - 1 - read.back


def controller_of(model: Model) -> Controller:
    """Return the policy of a model that has one."""
    assert isinstance(model.policy, Controller)
    return model.policy


class Script:
    """A Script states a policy as the engine's steps, and knows the ledger's row of each value."""

    def __init__(
        self,
        policy: Controller,
        *,
        smooth: bool = False,
        until: float = np.inf,
        given: Mapping[int, int] | None = None,
    ) -> None:
        """Write the steps up to a time. If signals are `given` so many reports, none are made."""
        self.policy, self._smooth = policy, smooth
        self.steering = steering = Steering(policy.numbers[:, 0])
        counts = [(given or {}).get(k, 0) for k in range(len(policy.signals))]
        self.rows = {x: [*map(steering.blank, counts)] for x in (Series.REPORTS, Series.TOTALS)}
        self.rows[Series.LEVELS] = [
            [] if x.under_way is None else steering.blank(1, x.under_way) for x in policy.controls
        ]
        # For each rule and each period that it sets, `arguments` has the rows that `Formula.slopes`
        # takes, and `asked` has the row of the level before any cut.
        self.arguments: list[dict[int, list[int]]] = [{} for _ in policy.controls]
        self.asked = [list(rows) for rows in self.rows[Series.LEVELS]]
        self._memory = [[*map(steering.constant, x.rule.memory)] for x in policy.controls]
        self._before: dict[int, int] = {}  # each signal's reading as its period began
        self._count: dict[int, int] = {}  # each signal's last report, if it is cumulative
        self._zero = steering.constant(0.0)
        levels = rests = [steering.constant(x.control.rest) for x in policy.controls]
        watched, names = len(policy.watched), policy.watched_inputs
        for stop in (x for x in policy.timetable if x.time <= until + policy.instant):
            readings = steering.pause(watched, levels)
            self._inputs = dict(zip(names, readings[len(policy.signals) :], strict=True))
            for index in stop.reporting if given is None else ():
                (self._close if index in self._before else self._open)(index, readings[index])
            for index in stop.acting:
                self._act(index, stop.time)
            in_force = zip(rests, self.rows[Series.LEVELS], stop.periods, strict=True)
            levels = [rest if period is None else rows[period] for rest, rows, period in in_force]
        steering.pause(0, levels)
        self.last_levels = levels

    def _row(self, series: Series, source: int, place: int) -> int:
        """Return the row of one entry. Before the known past, reports are 0 and controls rest."""
        if series is Series.COUNTS:
            earlier = len(self.policy.signals[source].past.reports)
            return self.steering.constant(max(earlier + place + 1, 0))
        if place >= 0:
            return self.rows[series][source][place]
        if series is Series.LEVELS:
            steered = self.policy.controls[source]
            past = [steered.control.rest, *steered.earlier]
        else:
            past = [0.0, *self.policy.signals[source].past.reports]
        past = past[: max(len(past) + place + 1, 1)]
        return self.steering.constant(sum(past) if series is Series.TOTALS else past[-1])

    def _act(self, index: int, time: float) -> None:
        """Add the step in which one rule sets its level."""
        steered, constant = self.policy.controls[index], self.steering.constant
        control, rule, levels = steered.control, steered.rule, self.rows[Series.LEVELS][index]
        reads = [self._row(x.series, x.source, self.policy.entry(x, time)) for x in rule.reads]
        symbols = [*reads, *rule.coefficients.tolist(), *self._memory[index]]
        known = rule.known(time)
        baseline = self._zero if steered.baseline is None else int(steered.baseline[len(levels)])
        before, most = self._zero, np.inf
        if control.max_change is not None and (levels or control.before is not None):
            before = levels[-1] if levels else constant(control.before or 0.0)
            most = control.max_change
        level, asked, *self._memory[index] = self.steering.step(
            rule.update, [*symbols, baseline, before], [*known, control.low, control.high, most]
        )
        self.arguments[index][len(levels)] = [*symbols, *map(constant, known)]
        self.asked[index].append(asked)
        levels.append(level)

    def _open(self, index: int, reading: int) -> None:
        """Report a signal's periods that ended before the start, and open the one under way."""
        signal, constant = self.policy.signals[index], self.steering.constant
        pending = [
            self._inputs[x] if isinstance(x, str) else constant(x) for x in signal.past.pending
        ]
        ended, reports = signal.ends(self.policy.start).size, signal.past.reports
        self._before[index] = reading
        if pending or signal.spec.kind == "cumulative":
            reads, share = ca.SX.sym("read", 1 + len(pending)), ca.SX.sym("share")
            now, *amounts = reads.elements()
            # The total of a rate is 0 at the start, as it was at the origin.
            opened = column([now - sum(amounts[ended:]), ca.fmax(share * (now - sum(amounts)), 0)])
            update, rows = Update(reads, share, opened), [reading, *pending]
            self._before[index], count = self.steering.step(update, rows, [signal.share])
            if signal.spec.kind == "cumulative":
                self._count[index] = constant(reports[-1]) if reports else count
        for amount in pending[:ended]:
            self._report(index, amount, self._zero)

    def _close(self, index: int, reading: int) -> None:
        """Report the period that ends with this reading."""
        is_level = self.policy.signals[index].spec.kind == "level"
        self._report(index, reading, self._zero if is_level else self._before[index])
        self._before[index] = reading

    def _report(self, index: int, reading: int, before: int) -> None:
        """Add the steps that make a signal's next report, from the rise between two rows."""
        signals, made = self.policy.signals, self.rows[Series.REPORTS][index]
        signal, spec = signals[index], signals[index].spec
        total = self._row(Series.TOTALS, index, len(made) - 1)
        draws = [self._zero] * 3
        if spec.noise != "none":
            stream = (len(made) + len(signal.past.reports)) * len(signals) + index
            factors = gamma_factors(spec.spread) if spec.noise == "negative-binomial" else None
            draws = self.steering.draw(self._inputs.get(NOISE_INPUT, self._zero), stream, factors)
        report, total = self.steering.step(
            reporting(spec.noise, smooth=self._smooth),
            [reading, before, self._count.get(index, self._zero), total, *draws],
            [signal.share, spec.spread or 0.0],
        )
        made.append(report)
        self.rows[Series.TOTALS][index].append(total)
        if index in self._count:
            self._count[index] = report


class History:
    """A History reads some epidemics' reports and levels from a ledger shaped (rows, epidemics)."""

    def __init__(self, script: Script, ledger: np.ndarray) -> None:
        self.script, self.ledger, self.count = script, ledger, ledger.shape[1]
        for index, steered in enumerate(script.policy.controls):
            undefined = np.isnan(self.asked(index))
            for period in np.flatnonzero(undefined.any(axis=1)).tolist():
                if (undefined[period] & np.isfinite(self.values(index, period)).all(axis=0)).any():
                    raise InputError(
                        f"{steered.origin}: at time {steered.times[period]:g} this is not a number "
                        "in some epidemics. A signal can be 0, as it is before its first report, "
                        "so write log(1 + x) for log(x), and (1 + x) / (1 + y) for x / y."
                    )

    def reports(self, signal: int) -> np.ndarray:
        """Return a signal's reports, shaped (reports, epidemics)."""
        return self.ledger[self.script.rows[Series.REPORTS][signal]]

    def levels(self, rule: int) -> np.ndarray:
        """Return the levels that a rule set, shaped (periods, epidemics)."""
        return self.ledger[self.script.rows[Series.LEVELS][rule]]

    def asked(self, rule: int) -> np.ndarray:
        """Return those levels as they were before any cut to the bounds or to `max_change`."""
        return self.ledger[self.script.asked[rule]]

    def values(self, rule: int, period: int) -> np.ndarray:
        """Return what a rule read at the start of a period, shaped (reads, epidemics)."""
        reads = self.script.policy.controls[rule].rule.reads
        return self.ledger[self.script.arguments[rule][period][: len(reads)]]
