"""Simulates the data of the `outbreak` example with scipy, and prints them as TOML.

python -m benchmarks.outbreak_data
"""

from __future__ import annotations

import textwrap

import numpy as np
from scipy.integrate import solve_ivp

TRUTH = {"R0": 1.9, "infectious": 5.0, "seeded": 30.0, "admitted": 0.04}
PEOPLE, LATENT, STAY, REPORTED, DAYS = 500_000, 3.0, 8.0, 0.4, 42


def simulate() -> dict[str, np.ndarray]:
    """Daily reported cases, and the hospital's census every seventh day."""
    reproduction, infectious, seeded, admitted = TRUTH.values()

    def rates(_: float, state: np.ndarray) -> list[float]:
        susceptible, exposed, ill, hospital, _ = state
        infection = reproduction / infectious * susceptible * ill / PEOPLE
        onset, removal = exposed / LATENT, ill / infectious
        beds = admitted * removal - hospital / STAY
        return [-infection, infection - onset, onset - removal, beds, onset]

    start = [PEOPLE - 2 * seeded, seeded, seeded, 0, 0]
    path = solve_ivp(rates, (0, DAYS), start, t_eval=np.arange(DAYS + 1), rtol=1e-10, atol=1e-10).y
    generator, expected = np.random.default_rng(2025), REPORTED * np.diff(path[4])
    return {
        "cases": generator.negative_binomial(25, 25 / (25 + expected)),
        "beds": generator.poisson(path[3, 7::7]),
    }


def main() -> None:
    for name, values in simulate().items():
        print(f"[data.{name}]")
        print(textwrap.fill(f"values = {values.tolist()}", 96, subsequent_indent="    "))


if __name__ == "__main__":
    main()
