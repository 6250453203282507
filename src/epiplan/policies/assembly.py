"""From a problem's [signals] and [policy] to a model with that policy in force."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from epiplan import expressions as ex
from epiplan.engine import column
from epiplan.errors import InputError
from epiplan.model import Control, Model
from epiplan.model.build import ModelBuilder
from epiplan.model.grid import regular_times
from epiplan.model.model import NOISE_INPUT
from epiplan.policies.controller import Controller, Steered
from epiplan.policies.formula import FormulaLowering
from epiplan.policies.rule import Read, Rule, Series
from epiplan.policies.signals import label, signals_of
from epiplan.policies.tiers import Tiers
from epiplan.problem import ENSEMBLE_FUNCTIONS, SAME_TIME, Element, Problem
from epiplan.problem.policy import FormulaSpec, PolicySpec, SeesSpec, TiersSpec
from epiplan.uncertainty import Inputs, make_distribution


def model_with_policy(problem: Problem, extra: Mapping[str, str] | None = None) -> Model:
    """For a policy that is fully given. `extra` is as for `build_model`."""
    for name, spec in problem.policy.items():
        if left := _left_open(problem, spec):
            raise InputError(
                f"{problem.place('policy', name)}: this leaves {left} to `optimize`. Run that, and "
                "simulate the solved.toml that it writes."
            )
    assembly = Assembly(problem, extra)
    return assembly.finished([x for name in problem.policy for x in assembly.given(name)])


def is_open(problem: Problem) -> bool:
    """Whether some rule cannot be followed until it has been optimised."""
    return any(_left_open(problem, spec) for spec in problem.policy.values())


def _left_open(problem: Problem, spec: PolicySpec) -> str | None:
    if isinstance(spec, SeesSpec):
        return "the rule"
    if isinstance(spec, TiersSpec):
        return "thresholds" if None in (spec.up, spec.down) else None
    used = {node.name for source in spec.formulas for node in source.names}
    unset = [k for k, x in problem.decisions.items() if k in used and x.value is None]
    return f"the decision {unset[0]}" if unset else None


def without_policy(problem: Problem) -> Problem:
    """The same question for a plan that does not react."""
    gone = rule_decisions(problem)
    changes: dict[str, object] = {f"decisions.{name}": None for name in gone}
    if options := problem.sections.get("options"):
        changes["options"] = {k: x for k, x in options.items() if x.keys().isdisjoint(gone)}
    return problem.set({"policy": None, "signals": None, **changes})


def rule_decisions(problem: Problem) -> list[str]:
    """The decisions that rules alone use."""
    formulas = [x for x in problem.policy.values() if isinstance(x, FormulaSpec)]
    used = {node.name for spec in formulas for source in spec.formulas for node in source.names}
    elsewhere = {node.name for source, _ in problem._expressions() for node in source.names}
    elsewhere.add(str(problem.sections["time"].get("end")))
    return [name for name in problem.decisions if name in used and name not in elsewhere]


class Assembly:
    """Collects a policy's rules and their numbers. A search leaves some of those open."""

    def __init__(self, problem: Problem, extra: Mapping[str, str] | None = None) -> None:
        if problem.feedback:
            raise InputError(
                f"{problem.place('policy')}: [feedback] gives all epidemics one course, and "
                "[policy] gives each its own, so they cannot be mixed. Remove one of them."
            )
        if problem.solver.propagation == "galerkin":
            raise InputError(
                f"{problem.place('solver', 'propagation')}: a policy is simulated epidemic by "
                "epidemic, so it has no Galerkin system. Remove this key."
            )
        self.problem, self._builder = problem, ModelBuilder(problem)
        observed = {label(spec): spec.observes.text for spec in problem.signals.values()}
        model = self._builder.build({**(extra or {}), **observed})
        model, self.signals = signals_of(self._builder, model)
        outputs = {k: x for k, x in model.outputs.items() if Element.of(k).variable not in observed}
        self.model = replace(model, outputs=outputs)
        if not model.chance and any(spec.noise != "none" for spec in problem.signals.values()):
            self.model = _with_seed(self.model)
        self.steered = [c for name in problem.policy for c in self.elements(name)]
        names = [x.name for x in self.signals], [x.name for x in self.steered]
        self.lowering = FormulaLowering(self._builder, self.model, *names)
        self.numbers: list[float] = []

    def elements(self, name: str) -> list[Control]:
        return [control for control in self.model.controls if control.name.variable == name]

    def add(self, values: Sequence[float] | np.ndarray) -> np.ndarray:
        """Returns their places among the policy's numbers."""
        self.numbers += list(values)
        return np.arange(len(self.numbers) - len(values), len(self.numbers))

    def periods(self, control: Control) -> tuple[np.ndarray, float]:
        """When each begins, and when the last ends."""
        time, grid = self.problem.time, self.model.grid
        first, last = control.during or (time.start, time.end)
        last = min(last, time.end)
        if control.period:
            return regular_times(first, last, control.period), last
        instant = SAME_TIME * np.ptp(grid)
        return grid[(grid > first - instant) & (grid < last - instant)], last

    def steer(self, control: Control, rule: Rule, baseline: np.ndarray | None = None) -> Steered:
        origin = self.problem.place("policy", control.name.variable)
        place = self.model.controls.index(control)
        return Steered(place, control, *self.periods(control), rule, baseline, origin)

    def given(self, name: str) -> list[Steered]:
        """A control's rules as they are written. A threshold that is left out is NaN."""
        spec = self.problem.policy[name]
        assert not isinstance(spec, SeesSpec)
        return (
            self._tiers(name, spec) if isinstance(spec, TiersSpec) else self._formulas(name, spec)
        )

    def finished(self, controls: Sequence[Steered]) -> Model:
        names = self.model.inputs.names
        seed_row = names.index(NOISE_INPUT) if NOISE_INPUT in names else None
        numbers = np.array(self.numbers, float)[:, None]
        policy = Controller(
            self.signals, tuple(controls), numbers, self.problem.time.start, seed_row
        )
        warnings = (*self.model.warnings, *self._warnings(policy))
        return replace(self.model, policy=policy, warnings=warnings)

    def _tiers(self, name: str, spec: TiersSpec) -> list[Steered]:
        place, unknown = (
            self.problem.place("policy", name, "tiers"),
            [np.nan] * len(spec.levels[1:]),
        )
        up, down = self.add(spec.up or unknown), self.add(spec.down or unknown)
        signals, found = [signal.name for signal in self.signals], []
        for control in self.elements(name):
            if outside := [x for x in spec.levels if not control.low <= x <= control.high]:
                raise InputError(
                    f"{place}.levels: {outside[0]:g} is outside the bounds of {control.name}, "
                    f"{control.low:g} and {control.high:g}. Change the level, or the bound."
                )
            own = control.name.renamed(spec.signal)
            if spec.signal not in signals and own not in signals:
                raise InputError(
                    f"{place}.signal: {spec.signal} has a value for each group, and {name} does "
                    "not go by those groups. Let the signal observe sum(...)."
                )
            read = Read(
                Series.REPORTS, signals.index(own if own in signals else Element(spec.signal))
            )
            found.append(
                self.steer(control, Tiers((read,), np.array(spec.levels), spec.hold, up, down))
            )
        return found

    def _formulas(self, name: str, spec: FormulaSpec) -> list[Steered]:
        controls, place = self.elements(name), self.problem.place("policy", name)
        formulas = [x for source in spec.formulas for x in self.lowering.lower(source).elements()]
        baselines = [self.add(values) for values in spec.baselines]
        for key, parts in (("rule", formulas), ("baseline", baselines)):
            if len(parts) not in (0, 1, len(controls)):
                hint = "one for each of its groups" if controls[1:] else "sum(...), or one group"
                raise InputError(
                    f"{place}.{key}: this gives {len(parts)} values at a time, and {name} takes "
                    f"{len(controls)}. Give {hint}."
                )
        found = []
        for k, control in enumerate(controls):
            rule = self.lowering.formula(formulas[k % len(formulas)])
            steered = self.steer(
                control, rule, baselines[k % len(baselines)] if baselines else None
            )
            if steered.baseline is not None and steered.baseline.size != steered.times.size:
                raise InputError(
                    f"{place}.baseline: {name} has {steered.times.size} periods, and this has "
                    f"{steered.baseline.size} numbers. Give one for each period."
                )
            found.append(steered)
        return found

    def _warnings(self, policy: Controller) -> list[str]:
        problem, warnings = self.problem, []
        for steered in policy.controls:
            for read in steered.rule.reads:
                signal = None if read.series is Series.LEVELS else policy.signals[read.source]
                if signal and not signal.known(steered.times[-1]):
                    raise InputError(
                        f"{problem.place('signals', signal.spec.name)}: this never reports in "
                        f"time: the last period of {steered.control.name} begins at time "
                        f"{problem.time.label(steered.times[-1])}, before any report is known. "
                        "Lower `every` or `delay`, or the control's `period`."
                    )
        varying = {x.control.name.variable for x in policy.controls if x.rule.reads}
        varying |= {*problem.compartments, *problem.flows, *problem.derived}
        for name, spec in problem.constraints.items() if self.model.inputs.dimension else ():
            varies = any(x.name in varying for x in spec.require.names)
            if varies and not _has_statistic(problem, spec.require.root):
                warnings.append(
                    f"Under a policy each epidemic takes its own course, so '{name}' is kept on "
                    "average. Write mean(...) to confirm that, or P(...) >= 0.95 to keep it in "
                    "nearly every epidemic."
                )
        return warnings


def _has_statistic(problem: Problem, root: ex.Node) -> bool:
    return any(
        (isinstance(node, ex.Call) and node.function in ENSEMBLE_FUNCTIONS)
        or (
            isinstance(node, ex.Name)
            and node.name in problem.derived
            and _has_statistic(problem, problem.derived[node.name].root)
        )
        for node in ex.walk(root)
    )


def _with_seed(model: Model) -> Model:
    """One more input, from which all of an epidemic's noise follows."""
    inputs = model.inputs
    symbols = dict(zip(inputs.names, model.input_symbols.elements(), strict=True))
    symbols[NOISE_INPUT] = ca.SX.sym(NOISE_INPUT)
    marginals = inputs.marginals | {NOISE_INPUT: make_distribution("Uniform", [0.0, 1.0], {})}
    draws = dict(zip(inputs.draw_names, inputs.joint, strict=True))
    inputs = Inputs(marginals, draws, inputs.draw_weights, inputs.effective)
    return replace(model, inputs=inputs, input_symbols=column(symbols[x] for x in inputs.names))
