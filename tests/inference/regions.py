"""Simulated weekly reports from several regions, by plain numpy, and a problem that reads them."""

import numpy as np
import pandas as pd

import epiplan as ep

START = pd.Timestamp("2024-01-06")
SIZES = {"01": 2e6, "02": 5e5, "06": 4e6, "08": 1e6, "09": 3e6, "10": 8e5}


def counts(weeks, seed, wander=0.08, together=0.0, sizes=SIZES):
    """Reports of an endemic infection, shaped (regions, weeks). Transmission drifts."""
    random, people = np.random.default_rng(seed), np.array([*sizes.values()])

    def shock():
        own = random.normal(size=people.size)
        return np.sqrt(together) * random.normal() + np.sqrt(1 - together) * own

    s, i, z, kept, found = 0.75 * people, 0.005 * people, shock(), np.exp(-7 / 30), []
    spread = np.sqrt(np.log1p(wander**2))
    for _ in range(weeks):
        before, z, cases = z, kept * z + np.sqrt(1 - kept**2) * shock(), 0
        for share in (np.arange(140) + 0.5) / 140:
            r = 1.35 * np.exp(spread * (before + share * (z - before)) - spread**2 / 2)
            new = 0.05 * s * (r * i / 4 / people + 1e-5)
            s, i, cases = (
                s - new + 0.05 * (people - s - i) / 200,
                i + new - 0.05 * i / 4,
                cases + new,
            )
        found.append(random.poisson(0.02 * cases * random.gamma(100, 0.01, people.size)))
    return np.transpose(found)


def table(reports, first_vintage=None, sizes=SIZES):
    """The reports as a long table with a total. In a vintage, the last row is 10% too low."""
    weeks, parts = reports.shape[1], []
    for known in range(first_vintage or weeks, weeks + 1):
        seen = reports[:, :known].astype(float)
        seen[:, -1] = (seen[:, -1] * (0.9 if first_vintage else 1)).round()
        dates = START + pd.to_timedelta(7 * np.arange(1, known + 1), "D")
        parts += [
            pd.DataFrame({"as_of": dates[-1], "date": dates, "location": label, "value": row})
            for label, row in zip([*sizes, "US"], [*seen, seen.sum(axis=0)], strict=True)
        ]
    return pd.concat(parts, ignore_index=True)


def problem(rows, sizes=SIZES, name="cases", wander=0.08, **sections):
    drift = {"process": "exponential", "correlation_time": 30, "log": True, "by": "location"}
    series = {"file": rows, "time": "date", "column": "value", "as_of": "as_of", "kind": "new"}
    series |= {"by": "location", "total": "US", "observes": "0.02 * infection", "dispersion": 100}
    return ep.Problem(
        time={"start": START, "end": rows["date"].max() + pd.Timedelta(weeks=10), "step": 7},
        groups={"location": list(sizes)},
        parameters={
            "N": list(sizes.values()),
            "typical": "LogNormal(median=1.35, sigma=0.05)",
            "own": {"each": "LogNormal(median=typical, sigma=0.01)", "by": "location"},
            "R": drift | {"mean": "own", "std": f"{wander} * own"},
        },
        compartments={"S": "0.75 * N", "I": "0.005 * N", "P": "0.245 * N"},
        flows={
            "infection": "S -> I: (R * I / 4 / N + 1e-5) * S",
            "recovery": "I -> P: I / 4",
            "waning": "P -> S: P / 200",
        },
        data={name: series},
        fit={"draws": 500},
        **sections,
    )


def quantile(result, level, **where):
    rows = result.tables["forecast"]
    for column, value in {"output_type_id": level, **where}.items():
        rows = rows[rows[column] == value]
    return rows["value"].to_numpy()
