"""One generated problem, and the sections of its problem file."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from benchmarks.risk_study.drift import Drift
from benchmarks.risk_study.families import YEAR, Family
from benchmarks.risk_study.inputs import Law, rounded
from benchmarks.risk_study.rule import DISPERSION, REPORTS_AT_CAP, SIGNAL, Rule
from benchmarks.risk_study.simulator import simulate

# The kinds of problem: whether transmission drifts, and whether a rule sets the main control.
KINDS = ("fixed", "drift", "rule", "rule-drift")


class Kind(StrEnum):
    PEAK = "peak"
    DAILY = "daily"
    MEAN = "mean"
    BUDGET = "budget"


@dataclass(frozen=True)
class Limit:
    kind: Kind
    # By compartment, or by control for a budget. Two caps make a joint limit.
    caps: dict[str, float]
    risk: float | None = None

    def text(self, has_rule):
        form = {Kind.PEAK: "peak({})", Kind.MEAN: "mean({})", Kind.BUDGET: "total({})"}
        if has_rule:
            form[Kind.BUDGET] = "mean(total({}))"
        side = form.get(self.kind, "{}").format
        event = " and ".join(f"{side(name)} <= {cap}" for name, cap in self.caps.items())
        return event if self.risk is None else f"P({event}) >= {1 - self.risk:g}"


@dataclass(frozen=True)
class Case:
    seed: int
    family: Family
    days: int
    step: int
    period: int
    phase: int
    parameters: dict[str, Law | float]
    controls: tuple[str, ...]
    cost: str
    # The first is a chance limit that no action breaks.
    limits: tuple[Limit, ...] = ()
    # Holding each control at this share of its bound keeps every limit, at half its risk or less.
    known_effort: float = 0.0
    kind: str = "fixed"
    drift: Drift | None = None

    @property
    def has_rule(self):
        return "rule" in self.kind

    @property
    def reported_scale(self):
        """Return the factor from the first watched compartment to its expected report."""
        return rounded(REPORTS_AT_CAP / self.limits[0].caps[self.family.watched[0]])

    def rule(self, solved):
        """Return the rule in the sections of a solved problem."""
        name = self.controls[0]
        policy, most = solved["policy"][name], self.family.controls[name]
        return Rule(policy["rule"], policy.get("baseline"), self.period, most, self.reported_scale)

    def epidemics(self, inputs, plan, rng, *, daily, substeps=2, rule=None):
        """Return the peaks and paths of `simulate`, and the main control's mean total."""
        options = {"daily": daily, "substeps": substeps}
        if self.drift:
            options["factors"] = self.drift.factors(self.days, substeps, inputs.shape[1], rng)
        if not rule:
            return *simulate(self.family, inputs, plan, self.phase, **options), plan[0].sum()
        follow, levels = rule.follow(rng), []

        def steer(watched):
            levels.append(follow(watched))
            return levels[-1]

        options |= {"steer": steer, "period": self.period}
        found = simulate(self.family, inputs, plan, self.phase, **options)
        return *found, np.repeat(np.mean(levels, axis=1), self.period)[: self.days].sum()

    @property
    def inputs(self):
        return sum(isinstance(value, Law) for value in self.parameters.values())

    @property
    def grid(self):
        """The days on which a daily limit is promised."""
        spaced = [np.arange(0, self.days, gap) for gap in (self.step, self.period)]
        return np.unique(np.concatenate([*spaced, [self.days]]))

    def constant_plan(self, effort):
        levels = [most * (name in self.controls) for name, most in self.family.controls.items()]
        return np.outer(levels, np.full(self.days, effort))

    def daily_plan(self, table):
        """From a table like plan.csv, whose rows each hold until the next."""
        times = np.asarray(table["time"], float)
        if not np.allclose(times, times.round()):
            raise ValueError("the simulator changes controls only at whole days")
        rows = np.searchsorted(times.round(), np.arange(self.days), side="right") - 1
        plan = self.constant_plan(0.0)
        for i, name in enumerate(self.controls):
            plan[i] = np.asarray(table[name])[rows]
        return plan

    def sections(self, method="auto"):
        family = self.family
        parameters = {k: v.text if isinstance(v, Law) else v for k, v in self.parameters.items()}
        if family.seasonal:
            parameters["wave"] = f"cos(2 * pi * (t - {self.phase}) / {YEAR})"
        if self.drift:
            first = next(iter(parameters))
            parameters |= {"typical": parameters[first], "drift": self.drift.table}
            parameters[first] = "typical * drift"
        sections = {
            "title": f"Risk study, problem {self.seed}: {family.name}",
            "time": {"end": self.days, "step": self.step},
            "parameters": parameters,
            "compartments": family.compartments,
            "controls": {
                name: {"min": 0, "max": family.controls[name], "period": self.period}
                for name in self.controls
            },
            "flows": family.flows
            | {f"by_{name}": family.optional_flow for name in self.controls[1:]},
            "objective": {"minimize": self.cost},
            "constraints": {
                f"{limit.kind}_{'_'.join(limit.caps)}": (
                    {"require": text, "method": method} if limit.risk else text
                )
                for limit in self.limits
                for text in [limit.text(self.has_rule)]
            },
        }
        if self.has_rule:
            observed = f"{self.reported_scale} * {family.watched[0]}"
            signal = {"observes": observed, "every": self.period, "dispersion": DISPERSION}
            sections["signals"] = {SIGNAL: signal}
            sections["policy"] = {self.controls[0]: {"sees": [SIGNAL]}}
        return sections
