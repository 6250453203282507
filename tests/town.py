"""One small epidemic, written twice: as a problem, and as a plain numpy simulator.

A case is a form of plan, a kind of dynamics and one further feature. The simulator shares nothing
with epiplan. It takes short Runge-Kutta steps, steps the random walk itself, and moves whole people
one event at a time.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import epiplan as ep

PEOPLE, FIRST, DAYS, CAP, RISK = 1000, 20, 28, 110, 0.1
FORMS = ("plan", "levels", "decision", "tiers", "formula", "sees", "rule+decision", "rule+levels")
DYNAMICS = ("ode", "drift", "people")
FEATURES = ("plain", "groups", "wait", "event", "series", "after", "draws", "max_change")

_DRAWS = np.random.default_rng(5).uniform(0.36, 0.48, 4000)
_SUSCEPTIBILITY = [0.8, 1.2]
_WALK = {"process": "random-walk", "mean": 1, "std": 0.08, "correlation_time": 7, "log": True}
_TIERS = {"signal": "cases", "levels": [0.1, 0.4, 0.7]}
_STEPS_A_DAY = 8


@dataclass(frozen=True)
class Case:
    form: str
    dynamics: str
    feature: str

    def __str__(self):
        return f"{self.form}-{self.dynamics}-{self.feature}"

    @property
    def has_rule(self):
        return self.form not in ("plan", "levels", "decision")

    @property
    def has_masks(self):
        return self.form.endswith("levels")

    @property
    def has_doses(self):
        return self.form.endswith("decision")

    @property
    def has_distancing(self):
        return self.form not in ("levels", "decision")


def problem_of(case):
    """Return the case as a problem, with everything left open for `optimize`."""
    groups = 2 if case.feature == "groups" else 1
    total = "sum({})".format if groups > 1 else str
    factors, costs = ["beta"], []
    sections = {
        "time": {"end": DAYS},
        "parameters": {"beta": "Uniform(0.36, 0.48)"},
        "compartments": {"S": (PEOPLE - FIRST) // groups, "I": FIRST // groups},
        "controls": {},
        "decisions": {},
        "constraints": {"cap": f"P(peak({total('I')}) <= {CAP}) >= {1 - RISK}"},
        "solver": {"samples": 20_000, "time_limit": 1800},
    }
    if case.has_distancing:
        sections["controls"]["distancing"] = {"min": 0, "max": 0.8, "period": 7}
        factors.append("(1 - distancing)")
        costs.append("distancing^2")
    if case.has_masks:
        level = 0.1 if case.has_rule else 0.55
        sections["controls"]["masks"] = {"levels": [0, level], "period": 7}
        factors.append("(1 - masks)")
        costs.append("0.2 * masks")
    if case.has_doses:
        sections["decisions"]["cover"] = {"min": 0, "max": 0.8}
        factors.append("(1 - cover)")
        costs.append("0.5 * cover^2")
    if case.has_rule:
        signal = {"observes": total("infection"), "kind": "new", "every": 7, "noise": "poisson"}
        sections["signals"] = {"cases": signal}
        sections["policy"] = {"distancing": {"rule": "a + b * log(1 + cases)"}}
        if case.form == "tiers":
            # With a wait the first cases all last, so the lowest tier must do more before a report.
            firmer = {"levels": [0.3, 0.5, 0.7]} if case.feature == "wait" else {}
            sections["policy"] = {"distancing": {"tiers": _TIERS | firmer}}
        elif case.form == "sees":
            sections["policy"] = {"distancing": {"sees": ["cases"]}}
        else:
            sections["decisions"] |= {"a": {"min": 0, "max": 0.8}, "b": {"min": -0.1, "max": 0.1}}

    if case.dynamics == "drift":
        sections["parameters"]["wander"] = _WALK
        factors.append("wander")
    if case.dynamics == "people":
        sections["dynamics"] = {"stochastic": True}

    recovery = "I / 5"
    if case.feature == "groups":
        sections["groups"] = {"age": ["young", "old"]}
        sections["parameters"]["q"] = _SUSCEPTIBILITY
        factors.append("q")
    elif case.feature == "wait":
        recovery = "after Gamma(mean=5, shape=2)"
    elif case.feature == "event":
        sections["events"] = {"arrivals": {"at": 10, "move": "-> I: 8"}}
    elif case.feature == "series":
        sections["parameters"]["season"] = {"times": [0, 10], "values": [1, 0.9]}
        factors.append("season")
    elif case.feature == "after":
        sections["time"]["after"] = 3
    elif case.feature == "draws":
        del sections["parameters"]["beta"]
        sections["draws"] = {"file": pd.DataFrame({"beta": _DRAWS})}
    elif case.feature == "max_change" and case.has_distancing:
        sections["controls"]["distancing"]["max_change"] = 0.3

    sections["flows"] = {
        "infection": f"S -> I: {' * '.join(factors)} * S * {total('I')} / {PEOPLE}",
        "recovery": f"I ->: {recovery}",
    }
    sections["objective"] = {"minimize": f"total({' + '.join(costs)})"}
    return ep.Problem(**{name: section for name, section in sections.items() if section})


def given(case):
    """Return the case with nothing left open, and the plan that `simulate` then needs."""
    problem, plan = problem_of(case), {}
    if case.has_doses:
        problem = problem.set({"decisions.cover": 0.1 if case.has_rule else 0.3})
    if case.form == "tiers":
        thresholds = {"up": [60, 130], "down": [40, 100]}
        problem = problem.set({"policy.distancing.tiers": _TIERS | thresholds})
    elif "a" in problem.decisions:
        problem = problem.set({"decisions.a": 0.1, "decisions.b": 0.04})
    elif case.form == "sees":
        rule = {"rule": "0.05 * log(1 + total(cases))", "baseline": [0.2, 0.1, 0, 0]}
        problem = problem.set({"policy.distancing": rule})
    if case.form == "rule+levels":
        plan = pd.DataFrame({"time": [0, 14], "masks": [0.1, 0]})
    elif case.has_masks:
        plan = pd.DataFrame({"time": [0, 7, 21], "masks": [0, 0.55, 0]})
    elif case.form == "plan":
        plan = pd.DataFrame({"time": [0, 14], "distancing": [0.35, 0.2]})
    return problem, plan if len(plan) else None


def replay(case, result, count=4000, *, effect=1.0, transmission=1.0):
    """Follow a result in fresh epidemics, and return each one's cost and its peak.

    The controls have only the share `effect` of their effect, and `transmission` is a factor.
    """
    rng = np.random.default_rng(11)
    groups, stages = 1 + (case.feature == "groups"), 1 + (case.feature == "wait")
    beta = rng.choice(_DRAWS, count) if case.feature == "draws" else rng.uniform(0.36, 0.48, count)
    susceptibility = np.array(_SUSCEPTIBILITY if groups > 1 else [1.0])[:, None]
    # The rows are the susceptible, then each stage of the infected.
    state = np.zeros((1 + stages, groups, count))
    state[0], state[1] = (PEOPLE - FIRST) // groups, FIRST // groups
    cover = 0.0
    if case.has_doses:
        cover = result.summary.get("decisions", {}).get("cover")
        cover = result.problem.sections["decisions"]["cover"] if cover is None else cover

    costs, peak, walk = np.zeros(count), np.full(count, float(FIRST)), np.zeros(count)
    reports, counted = np.zeros((count, 0)), state[0].sum(axis=0)
    for day in range(DAYS + 3 * (case.feature == "after")):
        if day % 7 == 0 and day:
            new, counted = counted - state[0].sum(axis=0), state[0].sum(axis=0)
            reports = np.column_stack([reports, rng.poisson(new)])
        if day % 7 == 0:
            levels = _levels(case, result, day, reports) if day < DAYS else {}
        distancing, masks = (levels.get(name, 0.0) for name in ("distancing", "masks"))
        if day < DAYS:
            costs += distancing**2 + 0.2 * masks + 0.5 * cover**2
        if case.feature == "event" and day == 10:
            state[1] += 8
            peak = np.maximum(peak, state[1:].sum(axis=(0, 1)))
        season = 0.9 if case.feature == "series" and day >= 10 else 1.0
        contacts = (1 - effect * distancing) * (1 - effect * masks) * (1 - cover)
        force = transmission * beta * season * contacts * susceptibility
        if case.dynamics == "people":
            _events_of_a_day(state, force, peak, rng)
            continue
        for _ in range(_STEPS_A_DAY):
            before = walk
            if case.dynamics == "drift":
                walk = walk + rng.normal(size=count) * np.sqrt(1 / _STEPS_A_DAY / 7)
            wander = np.exp(np.sqrt(np.log(1 + 0.08**2)) * (before + walk) / 2)
            state = _runge_kutta(state, force * wander, 1 / _STEPS_A_DAY)
            peak = np.maximum(peak, state[1:].sum(axis=(0, 1)))
    return costs, peak


def _levels(case, result, day, reports):
    row = result.plan[result.plan["time"] <= day].iloc[-1] if case.form != "decision" else {}
    levels = {name: row[name] for name in ("distancing", "masks") if name in row}
    return levels | (result.policy.act(day, {"cases": reports}) if case.has_rule else {})


def _rates(state, force):
    """Return the rate at which people leave each row of the state."""
    infection = force * state[0] * state[1:].sum(axis=(0, 1)) / PEOPLE
    return np.concatenate([infection[None], state[1:] * (len(state) - 1) / 5])


def _runge_kutta(state, force, step):
    def slope(x):
        leaving = _rates(x, force)
        return np.concatenate([-leaving[:1], leaving[:-1] - leaving[1:]])

    a = slope(state)
    b = slope(state + step / 2 * a)
    c = slope(state + step / 2 * b)
    return state + step / 6 * (a + 2 * b + 2 * c + slope(state + step * c))


def _events_of_a_day(state, force, peak, rng):
    """Advance the state and the peak in place, by Gillespie's direct method."""
    active, clock = np.arange(state.shape[2]), np.zeros(state.shape[2])
    while active.size:
        rates = _rates(state[..., active], force[:, active]).reshape(-1, active.size).cumsum(axis=0)
        clock[active] += rng.exponential(size=active.size) / (rates[-1] + 1e-300)
        going = clock[active] < 1
        active, rates = active[going], rates[:, going]
        chosen = (rates < rng.random(active.size) * rates[-1]).sum(axis=0)
        row, group = np.divmod(chosen, state.shape[1])
        state[row, group, active] -= 1
        stays = row + 1 < len(state)
        state[row[stays] + 1, group[stays], active[stays]] += 1
        peak[active] = np.maximum(peak[active], state[1:, :, active].sum(axis=(0, 1)))
