"""Is a policy's risk kept, and what does it save? python -m benchmarks.policy_study [COUNT]

Each problem is generated from its number. The policy found is replayed through `policy.act` in the
numpy simulator below, which shares no code with epiplan and hands the rule nothing but reports.
"""

import sys
import time

import numpy as np

import epiplan as ep
from benchmarks.timing import header, row

EPIDEMICS, STEP = 20_000, 0.5
CONTACT = "R0 / 5 * (1 - effect * u) * S * I / N"
WARD = {"admission": "I -> H: severity * I / 5", "discharge": "H ->: H / stay"}
RECOVERY = {"recovery": "I -> R: (1 - severity) * I / 5"}
LATENT = {"infection": f"S -> E: {CONTACT}", "onset": "E -> I: E / 3", **RECOVERY, **WARD}
MODELS = {
    "SIR": {"infection": f"S -> I: {CONTACT}", **RECOVERY, **WARD},
    "SEIR": LATENT,
    "waning": LATENT | {"waning": "R -> S: R / 60", "imports": "S -> E: 2e-5 * S"},
    "seasonal": LATENT | {"infection": f"S -> E: (1 + 0.25 * sin(t / 25)) * {CONTACT}"},
    "two controls": LATENT | {"isolation": "I -> R: 0.15 * v * I"},
}
NOISES = (
    {"noise": "negative-binomial", "dispersion": 30},
    {"noise": "negative-binomial", "dispersion": 5},
    {"noise": "poisson"},
    {"noise": "log-normal", "sigma": 0.3},
)


def generated(number):
    """The kind of model, the problem's sections, and the uniform ranges of its inputs."""
    generator = np.random.default_rng([2024, number])
    kind, pick = list(MODELS)[number % len(MODELS)], lambda x: x[generator.integers(len(x))]
    low, people = generator.uniform(1.3, 1.8), pick([2e5, 1e6, 5e6])
    ranges = {
        "R0": (low, low + generator.uniform(0.4, 1)),
        "severity": (0.01, generator.uniform(0.02, 0.03)),
        "effect": (0.75, 1.0),
        "seed": (4e-5 * people, 3e-4 * people),
    }
    report = {"observes": "admission", "kind": "new", "every": 7, "delay": pick([0, 3, 7])}
    signals = {"admitted": report | pick(NOISES)}
    policy = {"sees": ["admitted"]}
    if number % 4 == 3 and kind != "two controls":
        policy = {"tiers": {"signal": "admitted", "levels": [0, 0.25, 0.5, 0.75], "hold": 14}}
    elif number % 3 == 0:
        other = pick([{"observes": "0.2 * infection", "kind": "new"}, {"observes": "H"}])
        signals["other"] = other | {"every": pick([1, 7]), "delay": pick([0, 7]), **pick(NOISES)}
        policy = {"sees": list(signals)}
    controls = ["u", "v"] if kind == "two controls" else ["u"]
    beds, risk = people * generator.uniform(8e-4, 1.5e-3), pick([0.02, 0.05, 0.05, 0.1, 0.1])
    known = {"N": people, "stay": generator.uniform(6, 12), "beds": beds}
    sections = {
        "time": {"end": pick([84, 98, 126])},
        "parameters": known | {name: f"Uniform({a}, {b})" for name, (a, b) in ranges.items()},
        "compartments": {"S": "N - seed", "E": 0, "I": "seed", "H": 0, "R": 0},
        "controls": {name: {"min": 0, "max": 0.8, "period": 7} for name in controls},
        "flows": MODELS[kind],
        "signals": signals,
        "policy": dict.fromkeys(controls, policy),
        "objective": {"minimize": f"total({' + '.join(f'{x}^2' for x in controls)})"},
        "constraints": {"capacity": f"P(peak(H) <= beds) >= {1 - risk}"},
    }
    return kind, sections, ranges


def noisy(signal, mean, generator):
    if signal["noise"] == "log-normal":
        return mean * generator.lognormal(0, signal["sigma"], mean.size)
    if signal["noise"] == "poisson":
        return generator.poisson(mean)
    return generator.negative_binomial(signal["dispersion"], 1 / (1 + mean / signal["dispersion"]))


def replayed(sections, ranges, act, generator):
    """The mean cost and the risk."""
    names = sections["parameters"] | {"sin": np.sin}
    names |= {name: generator.uniform(*ends, EPIDEMICS) for name, ends in ranges.items()}
    rows, signals, flows = [*sections["compartments"]], sections["signals"], []
    for name, text in sections["flows"].items():
        route, amount = text.split(":")
        flows.append(
            (name, *map(str.strip, route.split("->")), compile(amount.strip(), "", "eval"))
        )

    def rate(t, x):
        """The last rows add up what each signal observes."""
        names.update(zip(rows, x, strict=False), t=t)
        slopes = np.zeros(x.shape)
        for name, source, target, amount in flows:
            names[name] = eval(amount, names)
            slopes[rows.index(source)] -= names[name]
            if target:
                slopes[rows.index(target)] += names[name]
        slopes[len(rows) :] = [eval(signal["observes"], names) for signal in signals.values()]
        return slopes

    x = np.zeros((len(rows) + len(signals), EPIDEMICS))
    x[0], x[2] = names["N"] - names["seed"], names["seed"]
    made, cost, peak = {name: [] for name in signals}, 0.0, np.zeros(EPIDEMICS)
    for day in range(sections["time"]["end"]):
        if day % 7 == 0:
            known = {
                name: np.reshape([y for due, y in reports if due <= day], (-1, EPIDEMICS)).T
                for name, reports in made.items()
            }
            names |= (levels := act(day, known))
            cost += 7 * sum(np.mean(level**2) for level in levels.values())
        for t in day + np.arange(0, 1, STEP):
            k1 = rate(t, x)
            k2 = rate(t + STEP / 2, x + STEP / 2 * k1)
            k3 = rate(t + STEP / 2, x + STEP / 2 * k2)
            x += STEP / 6 * (k1 + 2 * (k2 + k3) + rate(t + STEP, x + STEP * k3))
            peak = np.maximum(peak, x[rows.index("H")])
        for k, (name, signal) in enumerate(signals.items(), len(rows)):
            if (day + 1) % signal["every"] == 0:
                mean = x[k] if "kind" in signal else x[rows.index(signal["observes"])]
                made[name].append((day + 1 + signal["delay"], noisy(signal, mean, generator)))
                x[k] = 0
    return cost, np.mean(peak > names["beds"])


def main(count=20, first=0):
    header(
        *("Problem", "Model", "Form", "Signals", "Status", "Allowed", "Verified", "Replayed"),
        *("Cost", "Replayed cost", "Fixed plan", "Saving", "Perfect information", "CPU seconds"),
    )
    for number in range(first, first + count):
        (kind, sections, ranges), started = generated(number), time.process_time()
        try:
            result = ep.optimize(ep.Problem(**sections))
        except ep.NoPlanError as error:
            result = error.result
        seconds, limit = time.process_time() - started, result.constraints["capacity"]
        cost, risk = replayed(sections, ranges, result.policy.act, np.random.default_rng(number))
        others = {name: x["objective"] for name, x in result.summary["alternatives"].items()}
        signals = ", ".join(f"{x['noise']} +{x['delay']}" for x in sections["signals"].values())
        row(
            *(number, kind, next(iter(sections["policy"]["u"])), signals, result.status),
            *(f"{x:.2%}" for x in (limit["allowed_risk"], limit["risk"], risk)),
            *(result.objective, float(cost), others["fixed plan"]),
            f"{1 - result.objective / others['fixed plan']:.0%}",
            *(others.get("perfect information", "-"), seconds),
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
