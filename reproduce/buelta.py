"""Buelta, Olivares and Staffetti (2024), doi:10.1016/j.compbiomed.2024.109283.

The printed formulas are used in corrected form. Equation 8 is a mean + k |a| std <= b, and the root
in equation 11 holds the square of the skewness. With the margin as bound minus output, the
requirement is Phi(-beta) <= risk. The coefficient in A.3 is a power of -1, and the Edgeworth
correction has the normal density as a factor. SIDARTHE follows Giordano et al. (2020).
"""

from __future__ import annotations

from functools import partial
from pathlib import Path

import epiplan as ep
from reproduce import figures
from reproduce.cases import Case, Value, first_order, objective, probability, series, tabulate

EXAMPLE = "covid-testing"
_CANTELLI = {"constraints.cap.method": "cantelli"}


def _highest(variable: str, stds: int, result: ep.Result) -> float:
    table = series(result, variable)
    return (table["mean"] + stds * table["std"]).max()


def _envelopes(reference: str, published: str = "") -> list[Value]:
    columns = zip(
        ("E", "Is", "Ia", "Q"), reference.split(), published.split() or [""] * 4, strict=True
    )
    return [
        Value(f"largest mean + 2 std of {name}", partial(_highest, name, 2), ours, theirs)
        for name, ours, theirs in columns
    ]


def _risk(condition: str, result: ep.Result) -> float:
    """On the worst day, whether or not the problem limits it."""
    variable, bound = condition.split(" > ")
    days = series(result, variable).index
    return (result.samples(variable, at=days) > float(bound)).mean().max()


def _daily(condition: str, reference: str, published: str = "") -> Value:
    return probability(
        f"worst day's P({condition})", partial(_risk, condition), reference, published
    )


def _ever(variable: str, bound: float, reference: str) -> Value:
    event = f"peak({variable}) > {bound}"
    return probability(f"P({event})", lambda result: result.probability(event), reference)


NO_CAP = Case(
    "A, no cap",
    EXAMPLE,
    {"constraints.cap": None},
    [
        objective("0.080126"),
        *_envelopes("0.0393 0.00109 0.00871 0.0228", "0.0391 0.0011 0.0087 0.0226"),
        _daily("Ia > 0.006", "0.97"),
        _ever("Ia", 0.006, "0.97"),
    ],
)
CANTELLI = Case(
    "A, Cantelli",
    EXAMPLE,
    _CANTELLI,
    [
        objective("0.082837"),
        *_envelopes("0.0254 0.00070 0.00494 0.0167", "0.0254 0.0007 0.0013 0.0167"),
        _daily("Ia > 0.006", "0.0001"),
        _ever("Ia", 0.006, "0.0002"),
    ],
)
A = Case(
    "A, fourth moment",
    EXAMPLE,
    {},
    [
        objective("0.081088"),
        *_envelopes("0.0303 0.00084 0.00617 0.0190", "0.0300 0.0008 0.0061 0.0188"),
        _daily("Ia > 0.006", "0.050", "0.0546"),
        _ever("Ia", 0.006, "0.063"),
        first_order("Ia", "theta", 40, "0.92"),
        first_order("Ia", "waning", 150, "0.97"),
    ],
)
B = Case(
    "B, fourth moment",
    EXAMPLE,
    {"constraints.cap.require": "P(Is <= 0.0006 and Ia <= limit) >= 1 - risk"},
    [
        objective("0.083996"),
        *_envelopes("0.0214 0.00060 0.00495 0.0140"),
        _daily("Is > 0.0006", "0.025"),
        _daily("Ia > 0.006", "0.0002"),
    ],
)
C = Case(
    "C, nine inputs",
    "sidarthe-nine",
    {},
    [
        objective("0.036315"),
        Value("nodes", lambda result: result.summary["numerics"]["nodes"], "1177", tolerance=0),
        Value("largest mean of T", partial(_highest, "T", 0), "0.1810"),
    ],
)
D = Case(
    "D, fourth moment",
    "sidarthe",
    {},
    [
        objective("0.055446"),
        Value("largest mean + 2 std of T", partial(_highest, "T", 2), "0.154"),
        _daily("T > 0.15", "0.05"),
        _ever("T", 0.15, "0.12"),
    ],
)
A_WHOLE = Case(
    "A, whole horizon",
    EXAMPLE,
    {"constraints.cap": "P(peak(Ia) <= limit) >= 1 - risk"},
    [objective("0.08116"), _ever("Ia", 0.006, "")],
)
# The reference solver only showed that a plan exists at 0.0581, so there is no value to match.
D_WHOLE = Case(
    "D, whole horizon",
    "sidarthe",
    {"constraints.cap": "P(peak(T) <= 0.15) >= 0.95"},
    [objective(""), _ever("T", 0.15, "")],
)
CASES = [
    NO_CAP,
    CANTELLI,
    A,
    Case("A, Cantelli, risk 1e-5", EXAMPLE, _CANTELLI | {"risk": 1e-5}, status="infeasible"),
    Case(
        "A, fourth moment, risk 1e-5",
        EXAMPLE,
        {"risk": 1e-5},
        [objective("0.083682")],
        status="unverified",
    ),
    B,
    C,
    D,
    A_WHOLE,
    D_WHOLE,
]


def run(folder: Path, data: Path | None = None) -> str:
    results, table = tabulate(CASES, folder / "buelta.csv")

    def of(*cases: Case) -> dict[str, ep.Result]:
        return {case.name: results[case.name] for case in cases}

    covid, sidarthe = ["S", "E", "Is", "Ia", "Q", "R"], ["S", "I", "D", "R", "T", "E"]
    figures.states(folder / "buelta-fig03-states.png", of(NO_CAP, CANTELLI, A), covid)
    figures.plans(folder / "buelta-fig04-plans.png", of(NO_CAP, CANTELLI, A))
    figures.sobol(folder / "buelta-fig08-sobol.png", results[A.name], covid)
    figures.states(folder / "buelta-fig09-joint.png", of(A, B), ["Is", "Ia"])
    figures.plans(folder / "buelta-fig10-plans.png", of(A, B))
    figures.sobol(folder / "buelta-fig12-sobol.png", results[C.name], sidarthe)
    figures.states(folder / "buelta-fig13-states.png", of(C, D, D_WHOLE), sidarthe)
    figures.plans(folder / "buelta-fig14-plans.png", of(C, D, D_WHOLE))
    return f"## Buelta, Olivares and Staffetti (2024)\n\n{table}{figures.gallery(folder, 'buelta')}"
