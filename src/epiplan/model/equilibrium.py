"""This module starts each epidemic where x' = f(x) settles, for time.begin = "equilibrium".

Linearly implicit Euler steps, x += (I / h - J)^-1 f(x), follow the dynamics while h is short, and
become Newton's method as it grows (pseudo-transient continuation). A step that is long enough to
lead to an unstable state, such as the disease-free one, makes a compartment negative. So such a
step is refused, and h is cut. Totals that the flows conserve would make J singular, so the
largest compartment of each is pulled by the total's change. That is zero along the true path.

Some pilot epidemics are followed with short steps, and the stability of their ends is checked.
If those depend on uncertain inputs, a few long steps from the pilots' mean end are written into the
initial values as an expression, so every solver gets the equilibrium and its derivatives. Where
those steps do not converge, the initial values are not finite.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import casadi as ca
import numpy as np
from scipy import linalg

from epiplan.model.model import Model, forcing_values, symbols_of
from epiplan.model.symbols import column
from epiplan.model.values import Misuse

# These counts are plain choices. Larger ones refuse fewer models, and take longer to build one.
_PILOTS = 256  # So many epidemics choose the number of long steps.
_FOLLOWED = 32  # So many of them also take short steps, which check the long steps' result.
_MOST_SHORT_STEPS = 3000
_MOST_LONG_STEPS = 80
# A short step changes no compartment by more than this share, so that it follows the dynamics.
_MOST_CHANGE = 0.2
# A compartment under this share of the population counts as that large when its change is judged.
# Otherwise one that dies out would keep the steps short for ever.
_FEW = 1e-3
# This share of the population, just above its rounding, stays in case a compartment can grow back.
_TRACE = 1e-15
_ROUNDING = 1e-12  # A smaller relative size is put down to rounding in a linear solve.
# A long step that moves the state by less than this share has converged. Newton's method squares
# the error, so what is left is about `_ROUNDING`.
_SETTLED = 1e-6
# A step of this many times the fastest rate's time is Newton's, except for far slower rates.
_LONG = 1e6
_MOST_OPERATIONS = 500_000  # More would take minutes to compile.
_INSTEAD = "Or remove this key, and move time.start earlier so that the epidemic runs in."


def at_equilibrium(model: Model, deviations: Sequence[ca.SX]) -> Model:
    """Return the model that starts at equilibrium, with its processes' `deviations` taken as 0."""
    people, others = model.compartments, model.states[len(model.compartments) :]
    x, rates = column(symbols_of(people)), column(state.rate for state in people)
    known = [(model.constants, model.constant_values), *((z, 0) for z in deviations)]
    known += [(control.symbol, control.rest) for control in model.controls]
    rates = ca.substitute(rates, column(symbols_of(others)), column(s.initial for s in others))
    both = ca.substitute(
        ca.horzcat(rates, column(state.initial for state in people)),
        column(symbol for symbol, _ in known),
        column(ca.SX(ca.DM(value)) for _, value in known),
    )
    clock, found = column([model.time, *symbols_of(model.forcings)]), []
    # The rates are read long before the start, where no switch has acted. They are read at two
    # times, in a ratio that no season shares, to see whether they change.
    for back in (1.0, np.sqrt(2)):
        at = model.grid[:1] - back * np.ptp(model.grid)
        now = np.concatenate([at, *(forcing_values(x, at, at) for x in model.forcings)])
        found.append(ca.substitute(both, clock, ca.SX(now)))
    used = np.flatnonzero(ca.which_depends(ca.vec(found[0]), model.input_symbols, 1, False))
    inputs = column(model.input_symbols[k] for k in used.tolist())
    pilots = model.inputs.quasi_random(_PILOTS if used.size else 1, 0)[used]
    names = tuple(str(state.name) for state in people)
    system = ca.Function("f", [x, inputs], [found[0][:, 0], found[0][:, 1], found[1][:, 0]])
    starts = _solver(system.serialize(), pilots.tobytes(), names)(inputs).elements()
    settled = (replace(state, initial=y) for state, y in zip(people, starts, strict=True))
    return replace(model, states=(*settled, *others))


@lru_cache(maxsize=16)  # A run builds the same model many times.
def _solver(text: str, pilot_bytes: bytes, names: tuple[str, ...]) -> ca.Function:
    """Return the equilibrium as a function of the inputs.

    `text` is a serialised function of the compartments and the inputs. It gives the rates, the
    initial values, and the rates at another time. The pilots are shaped (inputs, pilots).
    """
    system = ca.Function.deserialize(text)
    p, count = ca.SX.sym("p", system.size1_in(1)), len(names)
    pilots = np.frombuffer(pilot_bytes).reshape(p.numel(), _PILOTS if p.numel() else 1)
    starts = system(np.zeros(count), pilots)[1].full()
    live, pull = _structure(system, np.abs(starts).mean(axis=1), pilots)

    y, x = ca.SX.sym("y", len(live)), ca.SX(count, 1)
    x[live] = y
    rates, first, _ = (part[live] for part in system(x, p))
    slopes = ca.Function("slopes", [y, p], [ca.jacobian(rates, y)])
    fastest = np.abs(slopes(starts[live, 0], pilots[:, 0]).full()).max() or 1.0
    rates = rates / fastest - ca.mtimes(ca.sparsify(ca.DM(pull), _ROUNDING), y - first)
    linear = ca.Function("linear", [y, p], [rates, ca.jacobian(rates, y)])
    followed = slice(_FOLLOWED)
    ends = _followed(linear, starts[live, followed], pilots[:, followed], [names[k] for k in live])
    x[live] = _long_steps(linear, ends, pilots, p) if p.numel() else ca.DM(ends)
    return ca.Function("equilibrium", [p], [ca.densify(x)])


def _structure(
    system: ca.Function, start: np.ndarray, pilots: np.ndarray
) -> tuple[list[int], np.ndarray]:
    """Return the indices of the compartments that ever hold anyone, and the matrix of the pull."""
    count, size, is_live = start.size, start.sum(), start > 0
    states = np.random.default_rng(0).uniform(0.1, 1, (count, 2 * count + 8)) * size / count
    inputs = pilots[:, np.arange(states.shape[1]) % pilots.shape[1]]
    while True:
        rates, _, earlier = (part.full() for part in system(states * is_live[:, None], inputs))
        if not (rates.any(axis=1) & ~is_live).any():
            break
        is_live = is_live | rates.any(axis=1)
    if not (is_live.any() and np.isfinite(rates).all()):
        raise Misuse("the compartments are empty, or their rates are not finite numbers.")
    if np.abs(rates - earlier).max() > _SETTLED * np.abs(rates).max():
        raise Misuse(
            "the rates change with time, as seasons do, so the epidemic cycles or moves on and has "
            f"no equilibrium. Let the change begin at the start, as in (t >= 0) * ... {_INSTEAD}"
        )
    # A total is conserved if it is orthogonal to the rates at all of those random states.
    directions, sizes, _ = np.linalg.svd(rates[is_live], full_matrices=False)
    totals, pull = directions[:, sizes <= _ROUNDING * sizes[0]].T, np.zeros(directions.shape)
    largest = linalg.qr(totals * (start[is_live] + _FEW * size), pivoting=True)[2][: len(totals)]
    pull[largest] = np.linalg.solve(totals[:, largest], totals)
    return np.flatnonzero(is_live).tolist(), pull


def _followed(linear: ca.Function, x: np.ndarray, p: np.ndarray, names: list[str]) -> np.ndarray:
    """Return where the states `x`, shaped (compartments, pilots), settle under the inputs `p`.

    `linear` gives the rates and their Jacobian. An end that is not stable is refused.
    """
    (count, pilots), size = x.shape, np.abs(x).sum(axis=0)
    steps, at_once = np.full(pilots, _MOST_CHANGE), linear.map(pilots)
    x = x.clip(floor := _TRACE * size)
    for _ in range(_MOST_SHORT_STEPS):
        rates, slopes = (part.full() for part in at_once(x, p))
        slopes = slopes.reshape(count, pilots, count).transpose(1, 0, 2)
        matrix = np.eye(count) / steps[:, None, None] - slopes
        move = np.linalg.solve(matrix, rates.T[..., None])[..., 0].T
        is_taken = ((np.abs(move) < _MOST_CHANGE * (x + _FEW * size)) & (move > -x)).all(axis=0)
        x = np.where(is_taken, (x + move).clip(floor), x)
        steps = np.where(is_taken, 1.5 * steps, steps / 3).clip(max=_LONG / _FEW)
        if (x > size / _SETTLED).any():
            raise Misuse(
                f"{names[x.max(axis=1).argmax()]} grows without end, so there is no equilibrium. "
                "If it only counts people, write total(...) in [derived] in its place."
            )
        if is_settled := (steps > _LONG).all() and (np.abs(move) <= _ROUNDING * size).all():
            break
    modes = np.linalg.eigvals(slopes)
    slowest = modes[np.arange(pilots), modes.real.argmax(axis=1)]
    if (unstable := slowest[slowest.real > -_ROUNDING]).size or not is_settled:
        if is_settled and (np.abs(unstable) < _SETTLED).all():
            raise Misuse(
                "there is no single equilibrium: the epidemic burns out, and where it stops "
                "depends on its path. An endemic infection needs births, or immunity that wanes."
            )
        raise Misuse(
            "the epidemic cycles, or never settles, for some values of the parameters. So it has "
            f"no equilibrium to start from. Narrow them. {_INSTEAD}"
        )
    return np.where(x > floor, x, 0)


def _long_steps(linear: ca.Function, ends: np.ndarray, pilots: np.ndarray, p: ca.SX) -> ca.SX:
    """Return the equilibrium as an expression of the inputs `p`, given the first pilots' `ends`."""
    guess = ends.mean(axis=1).clip(_SETTLED * ends.max())
    y, h, scale = ca.SX.sym("y", guess.size), ca.SX.sym("h"), ca.diag(ca.DM(guess))
    rates, slopes = linear(y * guess, p)
    matrix = ca.SX.eye(guess.size) / h - ca.mtimes([ca.inv(scale), slopes, scale])
    move = ca.solve(matrix, rates / guess)
    is_taken = ca.mmin(y + move) > -_ROUNDING
    is_done = ca.logic_and(ca.norm_1(move) < _SETTLED * (1 + ca.norm_1(y)), h >= _LONG)
    after = ca.if_else(is_taken, ca.fmax(y + move, 0), y), ca.if_else(is_taken, 10 * h, h / 30)
    step = ca.Function("step", [y, h, p], [after[0], ca.fmin(after[1], _LONG), is_done])

    def run(inputs: ca.SX | np.ndarray, count: int) -> tuple[ca.SX, ca.SX]:
        state, length = ca.DM.ones(guess.size), _LONG
        for _ in range(count):
            state, length, done = step(state, length, inputs)
        return state, done

    count = 4
    while not (found := run(pilots, count))[1].full().all() and count < _MOST_LONG_STEPS:
        count += count // 2
    reached = found[0].full()[:, : ends.shape[1]]
    if not found[1].full().all() or np.abs(reached - ends / guess[:, None]).max() > _FEW:
        raise Misuse(
            "the equilibrium jumps as the parameters vary, as it does if there are several. "
            f"Narrow the parameters. {_INSTEAD}"
        )
    count += count // 2  # Some samples will be harder than any pilot.
    if count * step.n_instructions() > _MOST_OPERATIONS:
        raise Misuse(
            f"{guess.size} compartments are too many for an equilibrium that differs between "
            f"epidemics. Merge groups, or fix the parameters that bear on it. {_INSTEAD}"
        )
    state, done = run(p, count)
    return state * guess / done
