"""This module reads what feeds and what depletes each compartment from the signs of the slopes.

Only signs are used, and no slope is compared with another, so the compartments may be in any
units. A *kind* is a compartment, or one of its hidden stages, with all its groups.
"""

from __future__ import annotations

import copy

import casadi as ca
import numpy as np

from epiplan.engine import column, depends
from epiplan.engine.numeric import call, jacobian
from epiplan.model import Model, Transfer
from epiplan.model.events import between_events

# A true slope keeps its sign when the point is nudged by this share. Rounding error takes either
# sign, so it passes all the nudges about once in 128 times.
_NUDGES = 8
_NUDGE = 1e-6
# At most this many settings of the time and the inputs are tried, within that many operations. If
# all are, a term that acts in 2% of the settings is missed less than once in 100 times.
_MOST_SETTINGS = 256
_MOST_WORK = 30_000_000
# Every compartment gains about this share, so that no slope vanishes by a coincidence.
_SEEDING = 1e-3
_ROUNDING = 1e-13  # A sum of flows is rounded by less than this share of their sizes.
# The controls are put this share of the way from rest, so that the flows that they open are seen.
# Like the share of the horizon at which the rates are read, it is only meant to be no round number.
_SLIGHT_ACTION = 0.013
_ODD_SHARE = 0.382


class Structure:
    """This probes a model's rates near its initial state. Its masks are shaped (kinds,)."""

    def __init__(self, model: Model) -> None:
        self.model = model = between_events(model)
        self.compartments = model.compartments
        kinds = dict.fromkeys((x.name.variable, x.name.stage) for x in self.compartments)
        self._kinds = {kind: k for k, kind in enumerate(kinds)}
        self.names = [variable for variable, _ in kinds]
        self.count = len(self.names)
        self.groups = len(self.compartments) // self.count
        self.symbols = column([state.symbol for state in self.compartments])
        self.rates = column([state.rate for state in self.compartments])
        known = []  # This pairs each symbol that is no compartment with the value that it takes.
        for control in model.controls:
            far = max(control.low, control.high, key=lambda bound: abs(bound - control.rest))
            known.append((control.symbol, control.rest + _SLIGHT_ACTION * (far - control.rest)))
        for forcing in model.forcings:
            mean = float(np.mean(forcing.values))
            rest = mean if forcing.rest is None else forcing.rest
            known.append((forcing.symbol, rest + _SLIGHT_ACTION * (mean - rest)))
        known += [(state.symbol, 0.0) for state in model.states if not state.is_compartment]
        known.append((model.time, model.grid[0] + _ODD_SHARE * np.ptp(model.grid)))
        self.others = column([model.constants, model.input_symbols, *(s for s, _ in known)])
        self.values = np.hstack([model.constant_values, model.inputs.mean, [v for _, v in known]])
        self.start = column([state.initial for state in self.compartments])
        initial = self.evaluate(self.start)
        self.sizes = initial.reshape(self.count, -1).sum(axis=1)
        # An empty compartment gets what is little in the units of any other.
        generator, little = np.random.default_rng(0), initial[initial > 0].min(initial=1.0)
        noise = _SEEDING * generator.uniform(1, 2, initial.size)
        self.point = initial + noise * np.maximum(initial, little)
        self._nudges = generator.uniform(1 - _NUDGE, 1 + _NUDGE, (_NUDGES, initial.size))
        self._jacobian = self._slopes_function(self.rates)
        self._slopes: dict[bytes, np.ndarray] = {}
        self._settings = self._telling_settings()
        self.explained = self._explained()

    def dominated_by(self, kind: int) -> Structure:
        """Return the same structure, read in a state where every other kind is nearly empty."""
        other = copy.copy(self)
        other.point = self.point * np.where(np.repeat(self.only(kind), self.groups), 1, _SEEDING)
        other._slopes = {}
        return other

    def members(self, kinds: np.ndarray) -> np.ndarray:
        """Return the rows of the compartments of these kinds."""
        return np.flatnonzero(np.repeat(kinds, self.groups))

    def kinds_of(self, states: np.ndarray) -> np.ndarray:
        """Return the mask of the kinds that hold any of these compartments."""
        return np.asarray(states.reshape(self.count, -1).any(axis=1))

    def only(self, kind: int) -> np.ndarray:
        """Return the mask of one kind."""
        return np.asarray(np.arange(self.count) == kind)

    def named(self, kinds: np.ndarray) -> list[str]:
        """Return the names of these kinds, each once."""
        return list(dict.fromkeys(self.names[kind] for kind in np.flatnonzero(kinds)))

    def largest(self, kinds: np.ndarray) -> int:
        """Return the one of these kinds that starts with the most in it."""
        return int(np.where(kinds, self.sizes, -1).argmax())

    def evaluate(self, expression: ca.SX) -> np.ndarray:
        """Return the values of an expression that reads no compartment, at the mean inputs."""
        return call(ca.Function("probe", [self.others], [ca.densify(expression)]), self.values)[0]

    def over_time(self, expression: ca.SX, state: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return a scalar expression's value in a fixed state, at each of the times."""
        function = ca.Function("probe", [self.symbols, self.others], [ca.densify(expression)])
        return np.hstack([call(function, state, np.append(self.values[:-1], t))[0] for t in times])

    def slopes_of(self, expression: ca.SX, empty: np.ndarray) -> np.ndarray:
        """Return an expression's Jacobian by the compartments, with the `empty` kinds emptied."""
        return self._evaluated(self._slopes_function(expression), empty)

    def slopes(self, empty: np.ndarray) -> np.ndarray:
        """Return the Jacobian of the rates where the `empty` kinds hold nobody."""
        if (key := empty.tobytes()) not in self._slopes:
            self._slopes[key] = self._evaluated(self._jacobian, empty)
        return self._slopes[key]

    def gains(self, empty: np.ndarray, sign: int = 1) -> np.ndarray:
        """Return whether the row's rate rises (falls, for sign -1) with the column's kind."""
        clear = sign * self.slopes(empty) > 0
        blocks = clear.reshape(self.count, self.groups, self.count, self.groups)
        # The stages of a wait all feed each other, even those that few inputs use, and crowding
        # among them is no contact.
        feeds = np.where(np.equal.outer(self.names, self.names), sign > 0, blocks.any(axis=(1, 3)))
        return np.asarray(feeds & ~np.eye(self.count, dtype=bool))

    def depleted_by_contact(self) -> np.ndarray:
        """Return the kinds that another empties, but only while they have someone in them."""
        depleted = np.asarray(self.gains(np.zeros(self.count, bool), -1).any(axis=1))
        for kind in np.flatnonzero(depleted).tolist():
            depleted[kind] = not self.gains(self.only(kind), -1)[kind].any()
        return depleted

    def ends(self, transfer: Transfer) -> tuple[int | None, int | None]:
        """Return the kinds that a flow leaves and enters. None is the outside."""
        source, target = (
            self._kinds[end.variable, end.stage] if end else None
            for end in (transfer.source, transfer.target)
        )
        return source, target

    def _explained(self) -> np.ndarray:
        """Return the kinds whose rates come from [flows] alone."""
        both = ca.densify(column([self.rates, *self.model.flows.values()]))
        function = ca.Function("probe", [self.symbols, self.others], [both])
        values = np.sum([call(function, self.point, x)[0] for x in self._settings], axis=0)
        left, amounts = np.split(values, [len(self.compartments)])
        turnover = np.zeros(left.size)
        rows = {state.name: row for row, state in enumerate(self.compartments)}
        for transfer, amount in zip(self.model.transfers, amounts, strict=True):
            for end, sign in ((transfer.source, 1), (transfer.target, -1)):
                if end:
                    left[rows[end]] += sign * amount
                    turnover[rows[end]] += abs(amount)
        return ~self.kinds_of(~(np.abs(left) <= _ROUNDING * turnover))

    def _telling_settings(self) -> list[np.ndarray]:
        """Return values of `others` that between them switch on every term of the rates.

        A term may act at only some times, or for only some values of the inputs, as in one of
        several rival models. Most models need just the first setting, which has the mean inputs.
        """
        model, grid = self.model, self.model.grid
        timed = bool(depends(self.rates, [model.time]).any())
        count = int(np.clip(_MOST_WORK // (1 + self._jacobian.n_instructions()), 1, _MOST_SETTINGS))
        if not (timed or model.inputs.dimension):
            return [self.values]
        settings, first = np.tile(self.values, (1 + count, 1)), model.constants.numel()
        samples = model.inputs.sample(count, np.random.default_rng(0))
        settings[1:, first : first + len(samples)] = samples.T
        settings[1:, -1] = grid[0] + (np.arange(count) + 1 - _ODD_SHARE) / count * np.ptp(grid)
        active = np.array([np.abs(call(self._jacobian, self.point, x)[0]) > 0 for x in settings])
        chosen = [int(active.sum(axis=1).argmax())]
        while (unseen := active & ~active[chosen].any(axis=0)).any():
            chosen.append(int(unseen.sum(axis=1).argmax()))
        return list(settings[chosen])

    def _slopes_function(self, expression: ca.SX) -> ca.Function:
        """Return the function that gives an expression's Jacobian by the compartments."""
        slopes = jacobian(expression, self.symbols)
        return ca.Function("slopes", [self.symbols, self.others], [slopes])

    def _evaluated(self, function: ca.Function, empty: np.ndarray) -> np.ndarray:
        """Return such a Jacobian, with 0 for each slope whose sign is only rounding."""
        point = np.where(np.repeat(empty, self.groups), 0, self.point)
        slopes = np.zeros(function.nnz_out(0))
        for values in self._settings:
            trials = np.array([call(function, point * x, values)[0] for x in self._nudges])
            is_true = ((trials > 0).all(axis=0) | (trials < 0).all(axis=0)) & np.isfinite(trials[0])
            slopes = np.where(is_true & (slopes == 0), trials[0], slopes)
        found = np.zeros(function.size_out(0))
        found[tuple(function.sparsity_out(0).get_triplet())] = slopes
        return found


def reached(edges: np.ndarray, start: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Return the mask of where `start` leads along edges, which run from column to row."""
    while True:
        grown = start | (edges[:, start].any(axis=1) & within)
        if (grown == start).all():
            return start
        start = grown


def reachable(edges: np.ndarray) -> np.ndarray:
    """Return whether a path of edges, which may be empty, leads from the column to the row."""
    everywhere = np.ones(len(edges), bool)
    return np.array([reached(edges, x, everywhere) for x in np.eye(len(edges), dtype=bool)]).T


def components(edges: np.ndarray, among: np.ndarray) -> list[np.ndarray]:
    """Split the indices `among` into sets that no edge joins, in either direction."""
    labels, (rows, columns) = np.arange(among.size), np.nonzero(edges[np.ix_(among, among)])
    while (labels[rows] != labels[columns]).any():
        np.minimum.at(labels, rows, labels[columns])
        np.minimum.at(labels, columns, labels[rows])
    return [among[labels == label] for label in np.unique(labels)]
