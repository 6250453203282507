"""The study's models. Populations are fractions, and times are days."""

from dataclasses import dataclass

# A year of whole weeks. In a flow, `wave` is a cosine with this period.
YEAR = 364


@dataclass(frozen=True)
class Family:
    name: str
    horizons: tuple[int, ...]
    # The range of each parameter's central value. The first is always uncertain.
    parameters: dict[str, tuple[float, float]]
    compartments: dict[str, str]
    flows: dict[str, str]
    # The upper bounds of the main control and of an optional second, which drives `optional_flow`.
    controls: dict[str, float]
    optional_flow: str
    # The two compartments that may be capped.
    watched: tuple[str, str]

    @property
    def seasonal(self):
        return any("wave" in flow for flow in self.flows.values())


_SIR = {"R0": (1.7, 2.8), "infectious": (4, 8), "seeded": (3e-4, 3e-3)}
_SEIR = _SIR | {"latent": (2.5, 6)}
_WARD = {"severe": (0.01, 0.05), "stay": (6, 12)}
_WANING = {"immunity": (150, 500), "imports": (1e-6, 1e-5)}
_VACCINATION = "S -> R: vaccination * S"
_ISOLATION = "I -> R: isolation * I"
_INFECTION = "S -> E: (1 - distancing) * R0 / infectious * S * I"
_ADMISSION = {
    "onset": "E -> I: E / latent",
    "recovery": "I -> R: (1 - severe) * I / infectious",
    "admission": "I -> H: severe * I / infectious",
}

FAMILIES = (
    Family(
        "sir",
        horizons=(60, 90, 120, 180),
        parameters=_SIR,
        compartments={"S": "1 - seeded", "I": "seeded", "R": "0"},
        flows={
            "infection": "S -> I: (1 - distancing) * R0 / infectious * S * I",
            "recovery": "I -> R: I / infectious",
        },
        controls={"distancing": 0.7, "isolation": 0.1},
        optional_flow=_ISOLATION,
        watched=("I", "R"),
    ),
    Family(
        "seir",
        horizons=(90, 120, 180, 364),
        parameters=_SEIR,
        compartments={"S": "1 - 2 * seeded", "E": "seeded", "I": "seeded", "R": "0"},
        flows={
            "infection": _INFECTION,
            "onset": "E -> I: E / latent",
            "recovery": "I -> R: I / infectious",
        },
        controls={"distancing": 0.7, "vaccination": 0.005},
        optional_flow=_VACCINATION,
        watched=("I", "E"),
    ),
    Family(
        "hospital",
        horizons=(90, 120, 180, 270, 364),
        parameters=_SEIR | _WARD | {"critical": (0.1, 0.3), "icu_stay": (7, 16)},
        compartments={"S": "1 - 2 * seeded", "E": "seeded", "I": "seeded"}
        | dict.fromkeys(("H", "ICU", "R"), "0"),
        flows={
            "infection": _INFECTION,
            **_ADMISSION,
            "discharge": "H -> R: (1 - critical) * H / stay",
            "worsening": "H -> ICU: critical * H / stay",
            "leaving": "ICU -> R: ICU / icu_stay",
        },
        controls={"distancing": 0.75, "vaccination": 0.005},
        optional_flow=_VACCINATION,
        watched=("H", "ICU"),
    ),
    Family(
        "waning",
        horizons=(270, 364, 546, 728, 1092),
        parameters=_SEIR | _WANING,
        compartments={"S": "0.9 - 2 * seeded", "E": "seeded", "I": "seeded", "R": "0.1"},
        flows={
            "infection": "S -> E: ((1 - distancing) * R0 / infectious * I + imports) * S",
            "onset": "E -> I: E / latent",
            "recovery": "I -> R: I / infectious",
            "waning": "R -> S: R / immunity",
        },
        controls={"distancing": 0.7, "isolation": 0.1},
        optional_flow=_ISOLATION,
        watched=("I", "E"),
    ),
    Family(
        "seasonal",
        horizons=(364, 546, 728, 1092),
        parameters=_SEIR | _WARD | _WANING | {"season": (0.1, 0.3)},
        compartments={"S": "0.8 - 2 * seeded", "E": "seeded", "I": "seeded", "H": "0", "R": "0.2"},
        flows={
            "infection": "S -> E: ((1 - distancing) * R0 / infectious * (1 + season * wave) * I"
            " + imports) * S",
            **_ADMISSION,
            "discharge": "H -> R: H / stay",
            "waning": "R -> S: R / immunity",
        },
        controls={"distancing": 0.75, "vaccination": 0.004},
        optional_flow=_VACCINATION,
        watched=("H", "I"),
    ),
    Family(
        "vector",
        horizons=(180, 364, 728, 1092),
        parameters={
            "bites": (0.38, 0.55),
            "density": (1.5, 2.5),
            "lifespan": (10, 14),
            "extrinsic": (8, 12),
            "latent": (4.5, 6.5),
            "infectious": (4.5, 6.5),
            "rains": (0.25, 0.45),
            "imports": (1e-6, 1e-5),
        },
        compartments={"S": "0.6999", "E": "0", "I": "0.0001", "R": "0.3"}
        | {"Sv": "density", "Ev": "0", "Iv": "0"},
        flows={
            "infection": "S -> E: (0.45 * bites * Iv + imports) * S",
            "onset": "E -> I: E / latent",
            "recovery": "I -> R: I / infectious",
            "hatching": "-> Sv: density / lifespan * (1 + rains * wave)",
            "uptake": "Sv -> Ev: 0.45 * bites * Sv * I",
            "incubation": "Ev -> Iv: Ev / extrinsic",
            **{
                f"death_{x}": f"{x} ->: (1 / lifespan + spraying) * {x}" for x in ("Sv", "Ev", "Iv")
            },
        },
        controls={"spraying": 0.15, "vaccination": 0.002},
        optional_flow=_VACCINATION,
        watched=("I", "Iv"),
    ),
)
