"""The flow diagram, laid out in layers from top to bottom so that it suits a narrow page.

Each arrow has a stop in every layer that it crosses, and its name takes up one of them, so
nothing is drawn over anything else (Sugiyama, Tagawa and Toda, doi:10.1109/TSMC.1981.4308636).
"""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from epiplan.reporting.charts.panel import Arrow, Box, Panel, shortened

# In points.
_LAYER, _BOX_HEIGHT, _NAME_HEIGHT, _GAP, _WIDEST = 33, 18, 10, 9, 330
_BOX_LETTER, _ARROW_LETTER, _BOX_PADDING, _NARROWEST_BOX = 7, 4.7, 12, 32
_WIDE_LETTER = 1.6  # times another
_LONGEST_BOX_NAME, _LONGEST_ARROW_NAME = 20, 22  # letters

_Route = tuple[str, str]  # the outside is a name that starts with a space


@dataclass(eq=False)
class _Stop:
    layer: int
    text: str = ""
    boxed: bool = False
    x: float = 0
    neighbours: list[_Stop] = field(default_factory=list)

    @property
    def width(self) -> float:
        letters = sum(
            _WIDE_LETTER if letter in "mwMW" or letter > "\u2fff" else 1 for letter in self.text
        )
        if self.boxed:
            return max(_BOX_LETTER * letters + _BOX_PADDING, _NARROWEST_BOX)
        return _ARROW_LETTER * letters

    @property
    def height(self) -> float:
        return _NAME_HEIGHT if self.layer % 2 else _BOX_HEIGHT


def flow_diagram(compartments: list[str], routes: dict[_Route, list[str]]) -> Panel:
    """Lay out the boxes and the arrows. The flows' names are dropped if they make it too wide."""
    names = {k: shortened(", ".join(flows), _LONGEST_ARROW_NAME) for k, flows in routes.items()}
    panel = _diagram(compartments, names)
    if panel.canvas and panel.canvas[0] > _WIDEST:
        return _diagram(compartments, dict.fromkeys(routes, ""))
    return panel


def _depths(compartments: list[str], routes: list[_Route]) -> dict[str, int]:
    """The longest path to each name, leaving out the routes that close a cycle."""
    inner = [(a, b) for a, b in routes if a in compartments and b in compartments]
    finished: list[str] = []
    seen: set[str] = set()

    def visit(name: str) -> None:
        if name not in seen:
            seen.add(name)
            for target in (b for a, b in inner if a == name):
                visit(target)
            finished.append(name)

    for name in compartments:
        visit(name)
    depths: dict[str, int] = {}
    for name in reversed(finished):
        depths[name] = max(
            (depths[a] + 1 for a, b in inner if b == name and a in depths), default=0
        )
    return depths


def _diagram(compartments: list[str], routes: dict[_Route, str]) -> Panel:
    depths = _depths(compartments, list(routes))
    boxes = {
        name: _Stop(2 * depths[name], shortened(name, _LONGEST_BOX_NAME), True)
        for name in compartments
    }
    chains = []
    for (source, target), name in routes.items():
        if source not in boxes:
            chain = [_Stop(boxes[target].layer - 1, name), boxes[target]]
        elif target not in boxes:
            chain = [boxes[source], _Stop(boxes[source].layer + 1, name)]
        else:
            first, last = boxes[source].layer, boxes[target].layer
            step = 1 if last > first else -1
            between = [_Stop(layer) for layer in range(first + step, last, step)]
            between[0].text = name
            chain = [boxes[source], *between, boxes[target]]
        for a, b in pairwise(chain):
            a.neighbours.append(b)
            b.neighbours.append(a)
        chains.append(chain)
    stops = list(dict.fromkeys([*boxes.values(), *(stop for chain in chains for stop in chain)]))
    _place(stops)
    for chain in chains * 2:
        _straighten(chain[1:-1], stops)

    left = min(stop.x - stop.width / 2 for stop in stops) - _GAP
    width = max(stop.x + stop.width / 2 for stop in stops) + _GAP - left
    top, bottom = min(stop.layer for stop in stops), max(stop.layer for stop in stops)

    def at(stop: _Stop, dx: float = 0, dy: float = 0) -> tuple[float, float]:
        return stop.x - left + dx, (bottom - stop.layer + 0.5) * _LAYER + dy

    panel = Panel("Flows", canvas=(width, (bottom - top + 1) * _LAYER))
    for chain in chains:
        points = []
        for a, b in pairwise(chain):
            down = b.layer - a.layer
            points += [at(a, _port(a, b), -down * a.height / 2)]
            points += [at(b, _port(b, a), down * b.height / 2)]
            if not b.text and b is not chain[-1]:  # straight past the names and boxes beside it
                points += [points[-1], at(b, 0, -down * b.height / 2)]
        panel.marks.append(Arrow(np.array(points)))
    for stop in (stop for stop in stops if stop.text):
        panel.marks.append(Box(*at(stop), stop.text, stop.width * stop.boxed, stop.height))
    return panel


def _port(stop: _Stop, other: _Stop) -> float:
    """Where along a box's edge the arrow from or to `other` meets it."""
    if not stop.boxed:
        return 0
    side = sorted((n for n in stop.neighbours if n.layer == other.layer), key=lambda n: n.x)
    return (side.index(other) + 0.5 - len(side) / 2) * min(_GAP, (stop.width - 4) / len(side))


def _place(stops: list[_Stop]) -> None:
    """Order each layer by its neighbours' positions, and keep the order that crosses least."""
    layers = [[s for s in stops if s.layer == k] for k in sorted({s.layer for s in stops})]
    links = [(a, b) for a in stops for b in a.neighbours if b.layer > a.layer]

    def crossings() -> int:
        layer, a, b = np.array([(a.layer, a.x, b.x) for a, b in links]).T
        return int(((layer == layer[:, None]) & (a < a[:, None]) & (b > b[:, None])).sum())

    def settle(layer: list[_Stop], side: int, reorder: bool) -> None:
        wish = {}
        for stop in layer:
            near = [n.x for n in stop.neighbours if side in (0, n.layer - stop.layer)]
            wish[stop] = sum(near) / len(near) if near else stop.x
        layer.sort(key=lambda stop: wish[stop] if reorder else stop.x)
        _spread(layer, np.array([wish[stop] for stop in layer]))

    attempts: list[tuple[int, int, list[float]]] = []
    generator = np.random.default_rng(0)
    for attempt in range(6):
        for layer in layers:
            if attempt:
                layer[:] = [layer[k] for k in generator.permutation(len(layer))]
            _spread(layer, np.zeros(len(layer)))
        for side in (-1, 1, -1, 1):
            for layer in layers[::-side]:
                settle(layer, side, reorder=True)
            attempts.append((crossings(), len(attempts), [stop.x for stop in stops]))
        if not min(attempts)[0]:
            break
    for stop, x in zip(stops, min(attempts)[2], strict=True):
        stop.x = x
    for layer in layers * 8:
        settle(layer, 0, reorder=False)


def _straighten(between: list[_Stop], stops: list[_Stop]) -> None:
    """Line up as many of an arrow's stops as have room to move."""
    lined: list[_Stop] = []
    left, right = -np.inf, np.inf
    for stop in between:
        beside = [(s.x, (s.width + stop.width) / 2 + _GAP) for s in stops if s.layer == stop.layer]
        low = max((x + room for x, room in beside if x < stop.x), default=-np.inf)
        high = min((x - room for x, room in beside if x > stop.x), default=np.inf)
        if max(left, low) > min(right, high):
            lined, left, right = [], -np.inf, np.inf
        lined, left, right = [*lined, stop], max(left, low), min(right, high)
        middle = float(np.clip(np.mean([member.x for member in lined]), left, right))
        for member in lined:
            member.x = middle


def _spread(layer: list[_Stop], wishes: np.ndarray) -> None:
    """Put the stops near their wishes, in order and clear of each other."""
    widths = np.array([stop.width + _GAP for stop in layer])
    packed = np.cumsum(widths) - widths / 2
    slack = wishes - packed
    shifts = (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2
    for stop, x in zip(layer, packed + shifts, strict=True):
        stop.x = float(x)
