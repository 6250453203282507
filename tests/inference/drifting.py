"""Problems with a drifting parameter, and what a Kalman filter and plain numpy make of them."""

import numpy as np
from scipy.integrate import solve_ivp

import epiplan as ep

MEAN, STD, TIME, DECAY, SIGMA = 1.0, 0.8, 8.0, 0.2, 0.5


def linear(times, values, process="exponential", sigma=SIGMA, **changes):
    """X' = inflow - DECAY X, observed with normal noise. Its mean inflow is unknown."""
    inflow = {"process": process, "mean": f"Normal({MEAN}, 0.5)", "std": STD}
    return ep.Problem(
        time={"end": times[-1] + 10},
        parameters={"inflow": inflow | {"correlation_time": TIME} | changes},
        compartments={"X": "Normal(0, 1)"},
        equations={"X": f"inflow - {DECAY} * X"},
        data={
            "y": {
                "times": times,
                "values": values,
                "observes": "X",
                "noise": "normal",
                "sigma": sigma,
            }
        },
        fit={"estimate": ["inflow"]},
    )


def kalman(values, process="exponential", sigma=SIGMA, std=STD):
    """Smoothed means and covariances of (mean, inflow, X) by day, and the log evidence.

    `values` are by day from 0, NaN where there is none. The inflow is linear within a day.
    """
    a = np.exp(-1 / TIME) if process == "exponential" else 1.0
    shock = std * np.sqrt(1 - a**2 if a < 1 else 1 / TIME)
    kept = np.exp(-DECAY)
    late = (1 - (1 - kept) / DECAY) / DECAY
    early = (1 - kept) / DECAY - late
    move = np.array([[1, 0, 0], [1 - a, a, 0], [late * (1 - a), early + late * a, kept]])
    noise = np.outer(*2 * [shock * np.array([0, 1, late])])
    mean = np.array([MEAN, MEAN, 0])
    covariance = np.array([[0.25, 0.25, 0], [0.25, 0.25 + std**2 * (a < 1), 0], [0, 0, 1]])
    filtered, evidence = [], 0.0
    for day, value in enumerate(values):
        if day:
            mean, covariance = move @ mean, move @ covariance @ move.T + noise
        if not np.isnan(value):
            spread, miss = covariance[2, 2] + sigma**2, value - mean[2]
            evidence -= (miss**2 / spread + np.log(spread)) / 2
            gain = covariance[2] / spread
            mean, covariance = mean + gain * miss, covariance - np.outer(gain, gain) * spread
        filtered.append((mean, covariance))
    smoothed = [filtered[-1]]
    for mean, covariance in filtered[-2::-1]:
        ahead = move @ covariance @ move.T + noise
        gain = covariance @ move.T @ np.linalg.pinv(ahead)
        later, spread = smoothed[-1]
        smoothed.append(
            (mean + gain @ (later - move @ mean), covariance + gain @ (spread - ahead) @ gain.T)
        )
    means, covariances = map(np.array, zip(*smoothed[::-1], strict=True))
    return means, np.sqrt(np.einsum("tii->ti", covariances)), evidence


def linear_data(days, seed, sigma=SIGMA):
    random, inflow, x, values = np.random.default_rng(seed), MEAN, 0.0, [np.nan]
    for _ in range(days):
        inflow += (MEAN - inflow) / TIME + STD * np.sqrt(2 / TIME) * random.normal()
        x += inflow - DECAY * x
        values.append(x + sigma * random.normal())
    return np.array(values)


PEOPLE = 1_000_000
PRIORS = {"mean": (0.28, 0.15), "std": (0.06, 0.4), "share": (0.3, 0.3), "seeded": (200, 0.7)}


def outbreak(seed, days=70, every=1, noise="negative-binomial", ahead=14):
    """A problem, and the simulated truth behind it, whose parameters come from the priors."""
    random = np.random.default_rng(seed)
    truth = {k: x * np.exp(sigma * random.normal()) for k, (x, sigma) in PRIORS.items()}
    truth["dispersion"] = abs(random.normal()) ** -2 if noise == "unknown" else 50
    variance, kept = np.log1p((truth["std"] / truth["mean"]) ** 2), np.exp(-1 / 20)
    z = [random.normal()]
    for _ in range(days + ahead):
        z.append(kept * z[-1] + np.sqrt(1 - kept**2) * random.normal())
    logs = np.log(truth["mean"]) + np.sqrt(variance) * np.array(z) - variance / 2

    def rates(t, y):
        infection = np.exp(np.interp(t, np.arange(len(z)), logs)) * y[0] * y[1] / PEOPLE
        return [-infection, infection - 0.2 * y[1]]

    first, span = [PEOPLE - truth["seeded"], truth["seeded"]], (0, days + ahead)
    s, i = solve_ivp(rates, span, first, t_eval=np.arange(len(z)), max_step=0.5).y
    expected = -truth["share"] * np.diff(s[::every])
    if noise != "poisson":
        expected *= random.gamma(truth["dispersion"], 1 / truth["dispersion"], expected.size)
    counts, seen = random.poisson(expected), days // every
    priors = {k: f"LogNormal(median={x}, sigma={sigma})" for k, (x, sigma) in PRIORS.items()}
    beta = {"process": "exponential", "correlation_time": 20, "log": True}
    data = {"observes": "share * infection", "kind": "new"}
    data |= {"unknown": {}, "poisson": {"noise": noise}}.get(noise, {"dispersion": 50})
    problem = ep.Problem(
        time={"end": days + ahead},
        parameters={"beta": beta | {k: priors.pop(k) for k in ("mean", "std")}, **priors},
        compartments={"S": f"{PEOPLE} - seeded", "I": "seeded", "R": 0},
        flows={"infection": f"S -> I: beta * S * I / {PEOPLE}", "recovery": "I -> R: 0.2 * I"},
        data={"cases": data | {"times": every * np.arange(1, seen + 1), "values": counts[:seen]}},
        fit={"estimate": ["beta", "share", "seeded"]},
    )
    paths = {"beta": np.exp(logs), "I": i, "R": np.exp(logs) * s / PEOPLE / 0.2}
    return problem, truth | paths | {"future": counts[seen:]}
