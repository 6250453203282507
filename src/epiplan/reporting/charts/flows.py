"""This module lays out the flow diagram in layers, from top to bottom to suit a narrow page.

Each arrow has a node in every layer that it crosses, and its name takes up one of them, so
nothing is drawn over anything else (Sugiyama, Tagawa and Toda, doi:10.1109/TSMC.1981.4308636).
Boxes stand in the even layers. Lengths are in points.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from epiplan.reporting.charts.panel import Band, Label, Line, Mark, Panel, shortened
from epiplan.reporting.charts.style import BLUE, INK

ARROW_COLOUR = "#5b6570"
BOX_FILL = "#e3f0f8"
_LAYER = 33  # Layers lie this far apart, which leaves room for an arrow to bend.
_GAP = 9  # Neighbours in a layer stay this far apart.
_WIDEST = 330  # A wider diagram would be too small to read on a phone.
_ATTEMPTS = 6  # Each further random order may remove a crossing, and takes as long again.

_Route = tuple[str, str]  # An empty name stands for the outside.


@dataclass(eq=False)
class _Node:
    """A node is a box, an arrow's name, or an unseen point that an arrow passes."""

    layer: int
    text: str = ""
    boxed: bool = False
    x: float = 0
    neighbours: list[_Node] = field(default_factory=list)

    @property
    def width(self) -> float:
        letters = sum(1.6 if x in "mwMW" or x > "\u2fff" else 1 for x in self.text)
        return max(7 * letters + 12, 32) if self.boxed else 4.7 * letters

    @property
    def height(self) -> float:
        return 10 if self.layer % 2 else 18


def flow_diagram(compartments: list[str], routes: dict[_Route, list[str]]) -> Panel:
    """Lay out the boxes and the arrows. The flows' names are dropped if they make it too wide."""
    names = {route: shortened(", ".join(flows), 22) for route, flows in routes.items()}
    panel = _diagram(compartments, names)
    if panel.canvas and panel.canvas[0] > _WIDEST:
        return _diagram(compartments, dict.fromkeys(routes, ""))
    return panel


def _depths(compartments: list[str], routes: list[_Route]) -> dict[str, int]:
    """Return the length of the longest path to each compartment, leaving out any cycle."""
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
        above = [depths[a] for a, b in inner if b == name and a in depths]
        depths[name] = max(above, default=-1) + 1
    return depths


def _diagram(compartments: list[str], routes: dict[_Route, str]) -> Panel:
    depths = _depths(compartments, list(routes))
    boxes = {name: _Node(2 * depths[name], shortened(name, 20), True) for name in compartments}
    chains = []
    for (source, target), name in routes.items():
        start = boxes.get(source) or _Node(boxes[target].layer - 1, name)
        end = boxes.get(target) or _Node(start.layer + 1, name)
        step = 1 if end.layer > start.layer else -1
        layers = range(start.layer + step, end.layer, step)
        chains.append([start, *(_Node(k, name if k == layers[0] else "") for k in layers), end])
        for a, b in pairwise(chains[-1]):
            a.neighbours.append(b)
            b.neighbours.append(a)
    nodes = list(dict.fromkeys([*boxes.values(), *(node for chain in chains for node in chain)]))
    _place(nodes)
    for chain in chains * 2:
        _straighten(chain[1:-1], nodes)

    left = min(node.x - node.width / 2 for node in nodes) - _GAP
    width = max(node.x + node.width / 2 for node in nodes) + _GAP - left
    top, bottom = min(node.layer for node in nodes), max(node.layer for node in nodes)

    def at(node: _Node, dx: float = 0, dy: float = 0) -> tuple[float, float]:
        return node.x - left + dx, (bottom - node.layer + 0.5) * _LAYER + dy

    marks: list[Mark] = []
    for chain in chains:
        ends = []
        for a, b in pairwise(chain):
            down = b.layer - a.layer
            entry = at(b, _port(b, a), down * b.height / 2)
            ends.append([at(a, _port(a, b), -down * a.height / 2), entry])
            if not b.text and b is not chain[-1]:  # It runs straight past its neighbours.
                ends.append([entry, at(b, 0, -down * b.height / 2)])
        marks += _arrow(np.array(ends))
    for node in nodes:
        if node.boxed:
            marks += [*_box(node, *at(node)), Label(*at(node), node.text, 10, INK)]
        elif node.text:
            marks.append(Label(*at(node), node.text, 7.5, ARROW_COLOUR))
    return Panel("Flows", marks, canvas=(width, (bottom - top + 1) * _LAYER))


def _arrow(ends: np.ndarray) -> list[Mark]:
    """Return an arrow's line and its head. `ends`, shaped (curves, 2, 2), bounds each S-curve."""
    across, tip = ends[-1, 1]
    base = ends[-1, 1, 1] = tip + 5 * np.sign(ends[-1, 0, 1] - tip)
    # These are cubic Bezier curves that leave and arrive vertically. NaN parts one from the next.
    t = np.append(np.linspace(0, 1, 13), np.nan)
    shares = np.column_stack([t**2 * (3 - 2 * t), t * (1.5 - 1.5 * t + t**2)])
    x, y = (ends[:, :1] + shares * np.diff(ends, axis=1)).reshape(-1, 2).T
    head = across + np.array([-2.4, 0, 2.4]), np.array([base, tip, base]), np.full(3, base)
    return [Line(x, y, colour=ARROW_COLOUR, width=0.9), Band(*head, "", ARROW_COLOUR, 1)]


def _box(node: _Node, x: float, y: float, radius: float = 4) -> list[Mark]:
    """Return the fill and the outline of a box with round corners, centred on a point."""
    angles = np.linspace(0, np.pi / 2, 5)
    side = node.width / 2 - radius * (1 - np.cos(angles))
    rise = node.height / 2 - radius * (1 - np.sin(angles))
    side, rise = np.append(-side, side[::-1]), np.append(rise, rise[::-1])
    fill = Band(x + side, y - rise, y + rise, "", BOX_FILL, 1)
    (corners,) = fill.outlines
    outline = np.vstack([corners, corners[:1]]).T
    return [fill, Line(outline[0], outline[1], colour=BLUE, width=0.9)]


def _port(node: _Node, other: _Node) -> float:
    """Return how far from a box's middle the arrow from or to `other` meets its edge."""
    if not node.boxed:
        return 0
    side = sorted((n for n in node.neighbours if n.layer == other.layer), key=lambda n: n.x)
    return (side.index(other) + 0.5 - len(side) / 2) * min(_GAP, (node.width - 4) / len(side))


def _place(nodes: list[_Node]) -> None:
    """Order each layer by its neighbours' mean positions, and keep the order that crosses least."""
    layers = [[n for n in nodes if n.layer == k] for k in sorted({n.layer for n in nodes})]
    links = [(a, b) for a in nodes for b in a.neighbours if b.layer > a.layer]

    def crossings() -> int:
        layer, a, b = np.array([(a.layer, a.x, b.x) for a, b in links]).T
        return int(((layer == layer[:, None]) & (a < a[:, None]) & (b > b[:, None])).sum())

    def settle(layer: list[_Node], side: int) -> None:
        """Move nodes toward their neighbours above (-1) or below (1), or both in order (0)."""
        wish = {}
        for node in layer:
            near = [n.x for n in node.neighbours if side in (0, n.layer - node.layer)]
            wish[node] = sum(near) / len(near) if near else node.x
        layer.sort(key=lambda node: wish[node] if side else node.x)
        _spread(layer, np.array([wish[node] for node in layer]))

    fewest, best, generator = np.inf, [], np.random.default_rng(0)
    for attempt in range(_ATTEMPTS):
        for layer in layers:
            if attempt:
                layer[:] = [layer[k] for k in generator.permutation(len(layer))]
            _spread(layer, np.zeros(len(layer)))
        for side in (-1, 1, -1, 1):
            for layer in layers[::-side]:
                settle(layer, side)
            if (count := crossings()) < fewest:
                fewest, best = count, [node.x for node in nodes]
        if not fewest:
            break
    for node, x in zip(nodes, best, strict=True):
        node.x = x
    for layer in layers * 8:
        settle(layer, 0)


def _straighten(between: list[_Node], nodes: list[_Node]) -> None:
    """Line up as many of an arrow's nodes as have room to move."""
    lined: list[_Node] = []
    left, right = -np.inf, np.inf
    for node in between:
        beside = [(n.x, (n.width + node.width) / 2 + _GAP) for n in nodes if n.layer == node.layer]
        low = max((x + room for x, room in beside if x < node.x), default=-np.inf)
        high = min((x - room for x, room in beside if x > node.x), default=np.inf)
        if max(left, low) > min(right, high):
            lined, left, right = [], -np.inf, np.inf
        lined.append(node)
        left, right = max(left, low), min(right, high)
        middle = float(np.clip(np.mean([member.x for member in lined]), left, right))
        for member in lined:
            member.x = middle


def _spread(layer: list[_Node], wishes: np.ndarray) -> None:
    """Put the nodes near the wished positions, in order and clear of each other."""
    widths = np.array([node.width + _GAP for node in layer])
    packed = np.cumsum(widths) - widths / 2
    slack = wishes - packed
    shifts = (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2
    for node, x in zip(layer, packed + shifts, strict=True):
        node.x = float(x)
