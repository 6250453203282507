"""This module joins the fits of separate regions into one fit of the whole model.

A region that could not be fitted borrows the others' draws, at its own size.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from epiplan.errors import InputError
from epiplan.expressions import listed
from epiplan.inference.posterior import Posterior
from epiplan.inference.predictive import PredictiveCheck
from epiplan.inference.tracking.paths import FilteredFit, Paths
from epiplan.inference.tracking.resuming import FilterState
from epiplan.inference.tracking.transition import Readout
from epiplan.outcomes.findings import Findings, Table, stacked
from epiplan.outcomes.fits import Sampling, Tracking
from epiplan.outcomes.forecasts import Region
from epiplan.outcomes.outcome import Outcome

PATHS = 200  # of each region, which leave five beyond each end of a 95% band


@dataclass(frozen=True, eq=False)
class RegionPart:
    """This holds what one region's fit found, in a form that can leave its process."""

    paths: Paths
    estimates: Findings
    comparison: PredictiveCheck
    sampling: Sampling
    doubts: tuple[str, ...]
    reports: dict[str, np.ndarray]
    integrator: str
    state: FilterState


class RegionalFit(FilteredFit):
    """This joins the fits of the regions. A doubt about one region stays with that region."""

    def __init__(
        self,
        posterior: Posterior,
        ahead: float,
        generator: np.random.Generator,
        parts: dict[str, RegionPart],
        borrowed: dict[str, str],
    ) -> None:
        """Join the `parts`. `borrowed` says why each of the other regions could not be fitted."""
        super().__init__(posterior, ahead, generator)
        self.parts, self.borrowed, self._for_paths = parts, borrowed, generator.spawn(1)[0]
        self.states = {label: x.state for label, x in parts.items()}

    @cached_property
    def paths(self) -> Paths:
        own = [x.paths for x in self.parts.values()]
        longest = max(own, key=lambda x: len(x.ahead))
        last, count = longest.last, PATHS + self.posterior.spec.draws

        def ahead(paths: Paths) -> np.ndarray:
            # A region with no correction goes on as it is.
            later = paths.whole[last:][: len(longest.ahead)].take(range(count), 2, mode="wrap")
            return paths.ahead if len(paths.ahead) else later

        drawn = self.model.inputs.sample(count, self._for_paths)
        whole, joined = self._joined([x.whole for x in own], drawn)
        self._add_totals(whole, joined, longest.times)

        def from_today(arrays: list[np.ndarray]) -> np.ndarray:
            found = self._joined(arrays, drawn)[0]
            totals = whole[last:][: len(found), ~joined]
            found[:, ~joined] = totals.take(range(found.shape[2]), 2, mode="wrap")
            return found

        return replace(
            longest,
            whole=whole,
            ends=from_today([x.ends for x in own]),
            ahead=from_today([*map(ahead, own)]),
            carried=frozenset(x for y in self.posterior.regions.values() for x in y.inputs.names),
            variance=float(np.median([x.variance for x in own])),
        )

    def _joined(
        self, arrays: Sequence[np.ndarray], drawn: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the parts' arrays (steps, rows, draws) as one, and a mask of the rows it holds.

        The inputs that no region reads are those `drawn` from their priors.
        """
        posterior, (steps, _, count) = self.posterior, arrays[0].shape
        inputs = {name: k for k, name in enumerate(self.model.inputs.names)}
        states = {x.name: k for k, x in enumerate(self.model.states, len(inputs))}
        whole = np.zeros((steps, len(inputs) + len(states), count), np.float32)
        whole[:, : len(inputs)] = drawn[:, :count]
        joined, sizes = np.arange(whole.shape[1]) < len(inputs), posterior.sizes
        fitted = dict(zip(self.parts, arrays, strict=True))
        for label, model in posterior.regions.items():
            people = [states[x.name] for x in model.states]
            rows = [*(inputs[name] for name in model.inputs.names), *people]
            joined[rows] = True
            if label in fitted:
                whole[:, rows] = fitted[label]
                continue
            if not (donors := [k for k, x in fitted.items() if x.shape[1] == len(rows)]):
                raise InputError(f"{self.borrowed[label]} No other region is like {label}.")
            for k, donor in enumerate(donors):
                lent = slice(k, None, len(donors))
                whole[:, rows, lent] = fitted[donor][..., lent]
                whole[:, people, lent] *= sizes[label] / sizes[donor]
        return whole, joined

    def _add_totals(self, whole: np.ndarray, joined: np.ndarray, times: np.ndarray) -> None:
        """Fill in the totals that read several regions, by the midpoint rule along the paths."""
        if joined.all():
            return
        totals = compress(self.model.states, ~joined[self.model.inputs.dimension :])
        read = Readout(self.model, [x.rate for x in totals])
        for step, length in enumerate(np.diff(times), 1):
            whole[step, ~joined] = whole[step - 1, ~joined]
            middle = whole[step - 1 : step + 1].mean(axis=0)
            whole[step, ~joined] += length * read(times[step] - length / 2, middle)

    @property
    def sampling(self) -> Sampling:
        each = [x.sampling for x in self.parts.values()]
        return replace(
            max(each, key=lambda x: x.rhat),
            method="a regularised particle filter and smoother in each region",
            converged=all(x.converged for x in each),
            evaluations=sum(x.evaluations for x in each),
            ess=min(x.ess for x in each),
        )

    @cached_property
    def comparison(self) -> PredictiveCheck:
        return PredictiveCheck(
            self._merged({k: x.comparison.findings for k, x in self.parts.items()}), ()
        )

    def findings(self) -> Findings:
        findings = self._merged({k: x.estimates for k, x in self.parts.items()})
        own = {k: y for k, x in self.parts.items() if (y := x.estimates.outcome.tracking)}
        tracking = Tracking(
            parameters={},
            particles=min(x.particles for x in own.values()),
            mended=max(x.mended for x in own.values()),
            surprises=tuple(sorted({time for x in own.values() for time in x.surprises})),
            resumed=min((x.resumed for x in own.values() if x.resumed is not None), default=None),
        )
        findings.add(self.tracked(tracking, next(iter(self.parts.values())).integrator))
        regions = {
            label: Region(R=own[label].R, doubts=self.parts[label].doubts or None)
            if label in own
            else Region(borrowed=self.borrowed[label])
            for label in self.posterior.regions
        }
        findings.add(Outcome(regions=regions))
        borrowing = {
            k: [f"{k} borrows from the other regions. {x}"] for k, x in self.borrowed.items()
        }
        doubts = {
            k: [f"The fit of {k} cannot be trusted. {x}" for x in part.doubts]
            for k, part in self.parts.items()
        }
        findings.warnings[:0] = [*folded(borrowing), *folded(doubts)]
        return findings

    def _merged(self, each: Mapping[str, Findings]) -> Findings:
        """Return the regions' findings as one, with their tables stacked."""
        merged, tables = Findings(), dict[str, list[Table]]()
        grouping = self.posterior.series[0].spec.by[0].name
        for label, findings in each.items():
            merged.add(findings.outcome)
            for name, table in findings.tables.items():
                named = {grouping: label} if name.startswith("reproduction") else {}
                tables.setdefault(name, []).append(named | table)
        for name, parts in tables.items():
            side_by_side = {key: x for part in parts for key, x in part.items()}
            merged.tables[name] = side_by_side if name == "draws" else stacked(parts)
        merged.warnings = list(folded({label: x.warnings for label, x in each.items()}))
        return merged

    def _faults(self) -> list[str]:
        return []

    @property
    def carried_doubts(self) -> tuple[str, ...]:
        """Return every region's doubts too, since a plan rests on every region."""
        return (*self.doubts, *folded({k: x.doubts for k, x in self.parts.items()}))

    def next_reports(self) -> dict[str, np.ndarray]:
        return {name: x for part in self.parts.values() for name, x in part.reports.items()}


def folded(warnings: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """Yield each kind of warning once, and name the other regions that have one like it."""
    kinds: dict[str, dict[str, str]] = {}
    for label, texts in warnings.items():
        for text in texts:
            words = re.findall(r"[^\W\d]+", text.replace(label, ""))
            kinds.setdefault(" ".join([*words[:6], *words[-4:]]), {}).setdefault(label, text)
    for alike in kinds.values():
        (_, first), *rest = alike.items()
        others = [label for label, text in rest if text != first]
        yield f"{first} Much the same holds in {listed(others, most=60)}." if others else first
