"""This module joins a problem's data, priors and model into one density over its unknowns x:

    log p(x | data) = log prior(x) + sum over observations of log noise(y_k | m_k(x)) + constant,

where m_k is what the model expects. With J = dm/dx and W the noise's Fisher information, J'WJ is
the Gauss-Newton curvature.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from epiplan.errors import InputError
from epiplan.inference.history import as_it_ran, earliest_grid, followed_levels
from epiplan.inference.priors import Priors
from epiplan.model import Model, build_model
from epiplan.model.regions import regions_of
from epiplan.observation.likelihood import Likelihood, likelihoods_of
from epiplan.observation.observations import select
from epiplan.observation.observed import interpret, label_of
from epiplan.observation.predictor import Predictor
from epiplan.observation.series import Observations
from epiplan.policies.signals import label, watched_text
from epiplan.problem import DataSpec, Element, FitSpec, Problem, Quantity, RandomProcess
from epiplan.problem.quantities import ByGroups
from epiplan.problem.vintages import series_at
from epiplan.simulation.faults import initial_states
from epiplan.spelling import suggestion

_STEP = 1e-4  # A second difference is best at the fourth root of the rounding error.
# An input's influence is tested at this many samples of the prior. More would find one that matters
# only in a corner of it, and take longer.
_PROBES = 64


class Posterior:
    """A posterior scores points, shaped (unknowns, samples), against a problem's data.

    The unknowns are the inputs that [fit] asks for, any others that the data bear on, and the noise
    levels. `Priors` says how a *point* gives their *values*. `model` is the model as the epidemic
    ran, and `outputs` are those of its outputs that the problem itself names.

    `series` holds the rows that are fitted, and the last of them ends at `last_time`. A forecast
    counts from `today`, and the controls' levels are facts before `known_until`.

    If the data are by region and the regions do not mix, `regions` holds each one's model. The
    unknowns are then left to `region`, which gives each a posterior of its own. `unread` says why a
    group's rows could not be used.
    """

    estimated: tuple[str, ...]  # The user asked for these inputs, or else they are `parameters`.
    influential: list[str]  # The expected reports depend on these inputs.
    parameters: tuple[str, ...] = ()  # These inputs are the fixed unknowns, but for noise levels.
    shared: tuple[str, ...] = ()  # All the regions have these fixed unknowns in common.

    def __init__(self, problem: Problem) -> None:
        if not problem.data:
            raise InputError(
                f"{problem.place()}: there is nothing to fit to. Add a [data.NAME] section, as in "
                "`epiplan examples outbreak`."
            )
        self.problem, self.spec = problem, problem.fit or FitSpec()
        self._read(_steppable(problem))
        self.regions = self._regions()
        if self.regions:
            return
        self._probe()
        # A drift needs a filter only if the data depend on it. Otherwise the sampler does better.
        drifts, is_seen = self.model.drifts, self._moving & {*self.estimated, *self.influential}
        if drifts and not (is_seen or self.model.chance) and all(x.reverts for x in drifts):
            self._read(())
            self._probe()
        self._set_priors()

    def region(self, label: str) -> Posterior:
        """Return the posterior of one region, given its own data alone."""
        part = copy(self)
        part.model, part.regions = self.regions[label], {}
        part.series = [x for x in self.series if x.spec.group == label]
        if not part.series:
            raise InputError(self.unread.get(label, "It has no rows that can be read."))
        part.outputs = {name: x for name, x in self.outputs.items() if name in part.model.outputs}
        part.estimated = tuple(x for x in self.estimated if x in part.model.inputs.names)
        part._probe()
        part._set_priors()
        return part

    @cached_property
    def sizes(self) -> dict[str, float]:
        """Return the number of people at the start in each group that the data are by."""
        model, axis = self.model, next(x for spec in self.problem.data.values() for x in spec.by)
        found = dict.fromkeys(axis.labels, 0.0)
        initial = initial_states(model, model.inputs.mean)
        for state, people in zip(model.compartments, initial, strict=False):
            found[state.name.groups[axis.position]] += people
        return found

    def known_at(self, origin: float) -> Posterior:
        """Return the posterior of the same unknowns, given what was known at an earlier time."""
        then, problem = copy(self), self.problem
        then.series = [self._selected(series_at(problem, x.spec, origin)) for x in self.series]
        then.noises, then.today = likelihoods_of(then.series), origin
        then.last_time = max(float(x.ends[-1]) for x in then.series)
        return then

    def _read(self, tracked: tuple[str, ...]) -> None:
        """Read the data and the model, in which a filter moves the `tracked` processes."""
        problem, specs, self.tracked = self.problem, list(self.problem.data.values()), tracked
        sections = {label_of(x).variable: x for x in specs}  # a section's groups are all alike
        # A signal's quantity is followed too, so that a policy can go on from the fit.
        written = {name: x.observes.text.strip() for name, x in sections.items()}
        written |= {label(x): x.observes.text for x in problem.signals.values()}
        model = build_model(problem, written, tracked)
        meant = {name: interpret(problem, x, model) for name, x in sections.items()}
        self.observed = {x.name: meant[label_of(x).variable] for x in specs}
        texts = {name: x.text for name, x in meant.items()}
        texts |= {label(x): watched_text(problem, x, model) for x in problem.signals.values()}
        model = model if texts == written else build_model(problem, texts, tracked)
        self._earliest = earliest_grid(problem, model)[0]
        self.series, self.unread = list[Observations](), dict[str, str]()
        for spec in specs:
            try:
                self.series.append(self._selected(spec))
            except InputError as fault:
                if spec.group is None or (spec is specs[-1] and not self.series):
                    raise
                self.unread[spec.group] = str(fault)
        self.last_time = max(float(x.ends[-1]) for x in self.series)
        self.today = max(_today(problem, x) for x in self.series)
        # A followed plan's later rows are only foreseen, unless `plan_from` vouches for them.
        wish = self.spec.plan_from if isinstance(self.spec.plan_from, float) else -np.inf
        self.known_until = max(self.today, self.last_time, wish)
        self.controls = model.controls
        self.followed = followed_levels(problem, model, self.known_until)
        self.model = as_it_ran(problem, model, self.followed)
        outputs = self.model.outputs.items()
        self.outputs = {k: x for k, x in outputs if Element.of(k).variable not in texts}
        self.estimated = _estimated(problem, self.spec, model)

    def _selected(self, spec: DataSpec) -> Observations:
        return select(self.problem, spec, self.observed[spec.name], self._earliest)

    def _regions(self) -> dict[str, Model]:
        """Return each region's model, if a filter can follow the regions one by one."""
        model, groupings = self.model, {x.spec.by for x in self.series}
        if len(groupings) > 1 or not (by := groupings.pop()) or model.chance or not model.drifts:
            return {}
        labels = {label_of(x.spec).variable for x in self.series}
        observed = {
            group: [model.outputs[Element(x, [group])] for x in labels] for group in by[0].labels
        }
        regions = regions_of(model, by[0], observed)
        users = Counter(name for x in regions.values() for name in x.inputs.names)
        shared = [name for name, count in users.items() if count > 1]
        # The regions are joined again by what all share, which must be independent of the rest.
        if any(users[x] < len(regions) for x in shared) or {*model.inputs.draws} - {*shared}:
            return {}
        self.shared = tuple(shared)
        return regions

    def _probe(self) -> None:
        """Find the inputs that the data bear on."""
        inputs, self.noises = self.model.inputs, likelihoods_of(self.series)
        # A model of whole people is probed by its mean rates.
        self.predictor = Predictor(replace(self.model, chance=None), self.series)
        spread = inputs.sample(_PROBES, np.random.default_rng(0))
        self._typical = np.median(spread, axis=1, keepdims=True)
        self.predictor.prepare(self._typical, spread[:, :16])
        self.influential = influential(self.predictor, inputs.names, spread)

    @property
    def _moving(self) -> set[str]:
        """Return the inputs that are the deviations of drifts, and so are not fixed."""
        return {f"{drift.name}.deviation" for drift in self.model.drifts}

    def _set_priors(self) -> None:
        """Settle which inputs are the fixed unknowns, and their priors."""
        inputs, moving = self.model.inputs, self._moving
        unknown = {*self.estimated, *self.influential, *self.shared}
        if not self.influential:
            raise InputError(
                f"{self.problem.place('fit')}: the observations do not depend on any uncertain "
                "parameter. Check `observes`, and that the initial values let the epidemic start."
            )
        self.influential = [name for name in self.influential if name not in moving]
        self.estimated = tuple(name for name in self.estimated if name not in moving)
        self.priors = Priors(
            {name: law for name, law in inputs.marginals.items() if name in unknown - moving},
            inputs.draws if unknown & inputs.draws.keys() else {},
            {noise.name: noise.prior for noise in self.noises if noise.prior},
        )
        self.parameters = tuple(name for name in self.priors.names if name in inputs.names)
        self.estimated = self.estimated or self.parameters
        self.rows = [inputs.names.index(name) for name in self.parameters]

    def inputs(self, points: np.ndarray) -> np.ndarray:
        """Return all the model's inputs at some points. Those that are no unknowns are typical."""
        return self.inputs_at(self.priors.values(points))

    def reported(self, points: np.ndarray) -> np.ndarray:
        """Return the unknowns on the scales that users give them."""
        values = self.priors.values(points)
        for noise, level in self.levels(values):
            if noise.prior:
                values[self.priors.names.index(noise.name)] = noise.reported(level)
        return values

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """Return each point's log likelihood, or minus infinity where the model breaks down."""
        values = self.priors.values(points)
        return self._log_likelihood(self.predictor(self.inputs_at(values)), values)

    def scoring(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log likelihood's gradient (samples, d) and curvature (samples, d, d)."""
        (size, count), used = points.shape, len(self.rows)
        values = self.priors.values(points)
        inputs = self.inputs_at(values)
        directions = np.zeros((len(inputs), used, count))
        directions[self.rows] = self.priors.slopes(points)[:used, :used]
        expected = self.predictor(inputs)
        slopes = self.predictor.sensitivities(inputs, directions).transpose(2, 1, 0)
        score, information = np.empty((2, *expected.shape))
        gradient, matrix = np.zeros((count, size)), np.zeros((count, size, size))
        with np.errstate(all="ignore"):
            for noise, level in self.levels(values):
                score[noise.rows], information[noise.rows] = noise.scoring(
                    expected[noise.rows], level
                )
            gradient[:, :used] = (slopes @ score.T[..., None])[..., 0]
            matrix[:, :used, :used] = (slopes * information.T[:, None]) @ slopes.transpose(0, 2, 1)
            for k in range(used, size):  # the noise levels have no effect on `expected`
                step = _STEP * np.eye(size)[:, [k]]
                below, here, above = (
                    self._log_likelihood(expected, self.priors.values(points + sign * step))
                    for sign in (-1, 0, 1)
                )
                gradient[:, k] = (above - below) / (2 * _STEP)
                bend = np.abs(above - 2 * here + below) / _STEP**2
                matrix[:, k, k] = np.maximum(bend, np.abs(gradient[:, k]))
        return gradient, matrix

    def inputs_at(self, values: np.ndarray) -> np.ndarray:
        """Return all the model's inputs, from the values of the unknowns."""
        inputs = np.repeat(self._typical, values.shape[1], axis=1)
        inputs[self.rows] = values[: len(self.rows)]
        return inputs

    def levels(self, values: np.ndarray) -> Iterator[tuple[Likelihood, np.ndarray]]:
        """Yield each likelihood with its noise level in each draw."""
        unknown = iter(values[len(self.rows) :])
        for noise in self.noises:
            yield noise, next(unknown) if noise.prior else np.full(values.shape[1], noise.level)

    def _log_likelihood(self, expected: np.ndarray, values: np.ndarray) -> np.ndarray:
        total = np.zeros(values.shape[1])
        with np.errstate(all="ignore"):
            for noise, level in self.levels(values):
                total += noise.log_likelihood(expected[noise.rows], level)
        return np.where(np.isfinite(total), total, -np.inf)


def last_row(problem: Problem, spec: DataSpec) -> float:
    """Return the date of the last row that has come, though `skip` may keep it from the fit."""
    rows, during = spec.rows, problem.fit.during if problem.fit else None
    end = min(problem.time.end, during[1] if during else np.inf) + problem.time.slack
    return float(rows.dates[~np.isnan(rows.values) & (rows.dates <= end)].max())


def _today(problem: Problem, series: Observations) -> float:
    """Return the date of the vintage, or of the last row if a window leaves later ones out."""
    last, rows, spec = last_row(problem, series.spec), series.spec.rows, series.spec
    if spec.until is not None:
        return spec.until
    is_latest = last >= rows.dates[~np.isnan(rows.values)][-1]
    return max(spec.as_of, last) if spec.as_of is not None and is_latest else last


def kernels_in(quantity: Quantity) -> set[str]:
    """Return the kinds of random process that a parameter holds, in any of its groups."""
    if isinstance(quantity, ByGroups):
        return kernels_in(quantity.values)
    if isinstance(quantity, tuple):
        return {kernel for item in quantity for kernel in kernels_in(item)}
    return {quantity.kernel} if isinstance(quantity, RandomProcess) else set()


def _steppable(problem: Problem) -> tuple[str, ...]:
    """Return the parameters that hold a process which a filter can step: any but a gaussian."""
    return tuple(name for name, x in problem.parameters.items() if kernels_in(x) - {"gaussian"})


def influential(
    function: Callable[[np.ndarray], np.ndarray], names: tuple[str, ...], samples: np.ndarray
) -> list[str]:
    """Return the inputs whose change, at any of the samples, changes what `function` gives."""
    base, found = function(samples), []
    for row, name in enumerate(names):
        changed = samples.copy()
        changed[row] = np.roll(samples[row], 1)
        if not np.array_equal(function(changed), base, equal_nan=True):
            found.append(name)
    return found


def _estimated(problem: Problem, spec: FitSpec, model: Model) -> tuple[str, ...]:
    """Return the inputs that `estimate` names, whole or by element."""
    found = []
    for item in (*spec.estimate, *([spec.start] if spec.start else [])):
        stem, bracket, rest = item.replace('"', "").replace("'", "").partition("[")
        name = (f"{stem}(0)" if stem in problem.compartments else stem) + bracket + rest
        parts = (f"{name}[", f"{name}.")
        matches = [x for x in model.inputs.names if x == name or x.startswith(parts)]
        if not matches:
            advice = f'Give it one as its prior, as in {stem} = "Uniform(low, high)".'
            if bracket or "." in name:
                advice = suggestion(name, model.inputs.names)
            elif stem.removesuffix("(0)") in problem.compartments:
                advice = "Give its initial value one, or estimate a parameter that it uses."
            raise InputError(
                f"{problem.place('fit', 'estimate')}: {item} has no distribution of its own, so "
                f"it cannot be estimated. {advice}"
            )
        found += matches
    return tuple(dict.fromkeys(found))
