"""A small problem with a signal, and a simulator of it that shares no code with epiplan."""

import numpy as np

import epiplan as ep

WEEKS, BEDS, N = 12, 400, 2e5
SIGNAL = {"observes": "admission", "kind": "new", "every": 7, "dispersion": 20}
TIERS = {"signal": "admitted", "levels": [0, 0.3, 0.7], "hold": 14}
GIVEN_TIERS = {"tiers": TIERS | {"up": [30, 120], "down": [20, 90]}}
FORMULA = "0.25 * log(1 + admitted) - 0.15 * log(1 + previous(admitted)) + 0.3 * previous(u) - 0.2"


def wards(policy, signal=None, **changes):
    problem = ep.Problem(
        time={"end": 7 * WEEKS},
        parameters={"N": N, "R0": "Uniform(1.5, 2.5)", "beds": BEDS},
        compartments={"S": "N - 200", "I": 200, "H": 0},
        controls={"u": {"min": 0, "max": 0.8, "period": 7}},
        flows={
            "infection": "S -> I: R0 / 6 * (1 - u) * S * I / N",
            "recovery": "I ->: 0.95 * I / 6",
            "admission": "I -> H: 0.05 * I / 6",
            "discharge": "H ->: H / 10",
        },
        signals={"admitted": signal or SIGNAL},
        policy={"u": policy},
        objective={"minimize": "total(u^2)"},
        constraints={"capacity": "P(peak(H) <= beds) >= 0.9"},
        solver={"samples": 20_000},
    )
    return problem.set(changes)


def replayed(act, count, *, late=0, counted=1.0, seed=0):
    """The cost and the peak of each epidemic. `act` is given the reports alone."""
    generator = np.random.default_rng(seed)
    r0, step = generator.uniform(1.5, 2.5, count), 0.5
    state = np.repeat([[N - 200], [200], [0], [0]], count, axis=1)
    reports, cost, peak = np.empty((count, 0)), np.zeros(count), np.zeros(count)

    def rate(x, u):
        infection, admission = r0 / 6 * (1 - u) * x[0] * x[1] / N, 0.05 * x[1] / 6
        return np.array([-infection, infection - x[1] / 6, admission - x[2] / 10, admission])

    for week in range(WEEKS):
        u = act(7 * week, {"admitted": reports[:, : max(week - late, 0)]})["u"]
        cost, before = cost + 7 * u**2, state[3]
        for _ in range(14):
            k1 = rate(state, u)
            k2 = rate(state + step / 2 * k1, u)
            k3 = rate(state + step / 2 * k2, u)
            state = state + step / 6 * (k1 + 2 * k2 + 2 * k3 + rate(state + step * k3, u))
            peak = np.maximum(peak, state[2])
        mean = counted * (state[3] - before)
        reports = np.column_stack([reports, generator.negative_binomial(20, 20 / (20 + mean))])
    return cost, peak


def agrees(objective, risk, samples, cost, peak):
    """Within four standard errors of the two samples."""
    own = np.mean(peak > BEDS)
    noise = np.sqrt(max(own * (1 - own), 1e-4) * (1 / peak.size + 1 / samples))
    cost_noise = cost.std() * np.sqrt(1 / cost.size + 1 / 4096)
    return abs(risk - own) < 4 * noise and abs(objective - cost.mean()) < 4 * cost_noise + 1e-9
