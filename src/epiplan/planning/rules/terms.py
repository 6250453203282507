"""These are the terms among which `sees` chooses a rule.

The rule is a level for each period, which alone would be a fixed plan, plus a weighted sum of these
terms. Logarithms of the last reports give the epidemic's size and growth, and with the levels that
were in force they give how strongly it responds. The report itself matters near a limit, and the
sum of all reports stands for immunity. What a report is worth differs while there are few of them
and when little time is left, so some terms come again with a weight that fades.
"""

from __future__ import annotations

import json
from collections.abc import Sequence

from epiplan.policies.signals import Signal
from epiplan.problem import Element

# The weights of the first reports and of the last ones fade over so many periods. They were chosen
# on hospital-alerts, and the policy study scores them on other problems.
_EARLY = 3
_LATE = 4


def reference(element: Element) -> str:
    """Return an element's name as an expression writes it."""
    groups = ", ".join(json.dumps(group, ensure_ascii=False) for group in element.groups)
    return f"{element.variable}[{groups}]" if groups else element.variable


def signal_terms(
    signal: Signal, floor: str, period: float, window: tuple[float, float], *, brief: bool
) -> list[str]:
    """Return the terms that read one signal. `floor` is added inside logarithms.

    Reports that come more often than `period` are summed.
    """
    name, spec = reference(signal.name), signal.spec
    step = max(round(period / spec.every), 1)
    running = name if spec.kind == "cumulative" else f"total({name})"

    def back(text: str, reports: int) -> str:
        return f"previous({text}{f', {reports}' * (reports > 1)})" if reports else text

    def report(periods: int) -> str:
        if step == 1 and spec.kind != "cumulative":
            return back(name, periods)
        return f"({back(running, periods * step)} - {back(running, (periods + 1) * step)})"

    def log(periods: int) -> str:
        may_be_negative = spec.noise in ("normal", "none")
        return (
            f"log({floor} + {f'max({report(periods)}, 0)' if may_be_negative else report(periods)})"
        )

    if brief:
        return [log(0), log(1), report(0)]
    first = max(signal.start + spec.every + signal.delay, window[0])
    early = f"exp(min({first:g} - t, 0) / {_EARLY * step * spec.every:g})"
    late = f"exp((t - {window[1]:g}) / {_LATE * period + spec.delay:g})"
    fading = [f"{weight} * {log(periods)}" for weight in (early, late) for periods in (0, 1)]
    return [log(0), log(1), log(2), report(0), running, *fading]


def level_terms(controls: Sequence[Element], own: Element, *, brief: bool) -> list[str]:
    """Return the terms that read each control's last level, and this one's earlier levels."""
    earlier = [] if brief else [f"previous({reference(own)}, {back})" for back in (2, 3)]
    return [*(f"previous({reference(control)})" for control in controls), *earlier]
