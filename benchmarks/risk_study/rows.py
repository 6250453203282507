"""The outcome of one trial, and the log of them as JSON lines."""

import json
from dataclasses import asdict, dataclass


@dataclass(frozen=True)
class Row:
    seed: int
    method: str
    family: str
    days: int
    inputs: int
    risk: float
    status: str
    seconds: float
    iterations: int | None = None
    cost: float | None = None
    ratio: float | None = None  # true risk over the risk asked for, of the tightest chance limit
    within: bool | None = None
    message: str = ""
    kind: str = "fixed"

    @property
    def key(self):
        return self.seed, self.kind, self.method

    @classmethod
    def of(cls, case, method, status, seconds, **found):
        outline = case.family.name, case.days, case.inputs, case.limits[0].risk
        return cls(case.seed, method, *outline, status, seconds, kind=case.kind, **found)

    def __str__(self):
        parts = [
            f"{self.seed:3} {self.kind} {self.family:8} {self.days:4} days, {self.inputs} inputs",
            f"risk {self.risk:5.1%}, {self.method}: {self.status} in {self.seconds:.1f} s",
        ]
        if self.iterations is not None:
            parts.append(f"{self.iterations} iterations")
        if self.cost is not None:
            parts.append(f"cost {self.cost:.5g}")
        if self.ratio is not None:
            parts.append(f"true/asked {self.ratio:.3f}" + ("" if self.within else " OVER"))
        return ", ".join(parts) + (f" ({self.message})" if self.message else "")


def read_log(path):
    """Return the rows by key. A line that was cut short is skipped, and so is run again."""
    lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    rows = [Row(**json.loads(line)) for line in lines if line.endswith("}")]
    return {row.key: row for row in rows}


def append_log(path, row):
    with path.open("a+", encoding="utf-8") as file:
        file.seek(0)
        cut_short = file.read()[-1:] not in ("", "\n")
        file.write("\n" * cut_short + json.dumps(asdict(row)) + "\n")
