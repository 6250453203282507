"""The numbers of a problem that the page lets one move, and the problem after they have moved."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import epiplan as ep

_NUMBER = r"-?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TERM = rf"(?P<term>{_NUMBER}|[^\W\d]\w*)"
_RELATION = r"(?P<relation>[<>])=?"
_CHANCE = re.compile(rf"\s*P\s*\(.*\)\s*{_RELATION}\s*(?P<rest>1\s*-\s*)?{_TERM}\s*", re.DOTALL)
# A number or a name that is one whole side of a comparison.
_RIGHT = re.compile(rf"{_RELATION}\s*{_TERM}(?=\s*(?:$|[)<>]|and\b|or\b))")
_LEFT = re.compile(rf"(?:^|\(|\band\b|\bor\b)\s*{_TERM}\s*{_RELATION}")
_ARGUMENT = re.compile(rf"[(,]\s*(?:(?P<name>\w+)\s*=\s*)?(?P<term>{_NUMBER})(?=\s*[,)])")
_DISTRIBUTION = re.compile(r"\s*(\w+)\s*\([^()\[\]]*\)\s*")
_POSITIONAL = {
    "Uniform": ("low", "high"),
    "Normal": ("mean", "std"),
    "Triangular": ("low", "mode", "high"),
    "Beta": ("a", "b"),
    "Poisson": ("mean",),
    "Gamma": (),
    "LogNormal": (),
}
_STEPS = 100  # along a slider, about
_MOST_GROUPS = 8  # a longer list gets no sliders
_MOST_RISK = 0.3  # at the slider's end


class Kind(StrEnum):
    """In the order of the page."""

    CAP = "cap"
    RISK = "risk"
    BOUND = "bound"
    DECISION = "decision"
    PARAMETER = "parameter"


@dataclass(frozen=True)
class Slider:
    label: str
    kind: Kind
    value: float  # as in the file
    low: float
    high: float
    step: float
    path: tuple[str | int, ...]  # to the value, through the problem's sections
    span: tuple[int, int] | None = None  # of the number, if that value is a text
    complement: bool = False  # the file has one minus the slider's value
    constraints: tuple[str, ...] = ()  # those that it is a cap or the risk of
    eases: int = 0  # 1 if raising it makes a plan easier to find, -1 if lowering does
    note: str = ""


def sliders_of(problem: ep.Problem) -> list[Slider]:
    found = {(x.path, x.span): x for x in (*_bounds(problem), *_parameters(problem))}
    for name, entry in problem.sections.get("constraints", {}).items():
        path = ("constraints", name) if isinstance(entry, str) else ("constraints", name, "require")
        text = entry if isinstance(entry, str) else entry["require"]
        for match, kind, eases in _sides(text):
            term, complement = match["term"], kind is Kind.RISK and eases < 0
            role: dict[str, Any] = {"kind": kind, "eases": eases, "note": text}
            if re.fullmatch(_NUMBER, term):
                value = round(1 - float(term), 12) if complement else float(term)
                label = f"{name}: allowed risk" if kind is Kind.RISK else f"{name}: limit"
                slider = _slider(label, kind, value, path, span=match.span("term"))
                role |= {"complement": complement, "eases": 1 if complement else eases}
                found[path, slider.span] = replace(slider, constraints=(name,), **role)
                continue
            for key, x in list(found.items()):
                if x.path[:2] == ("parameters", term) and x.span is None:
                    ranged = _slider(x.label, kind, x.value, x.path)
                    found[key] = replace(ranged, constraints=(*x.constraints, name), **role)
    return sorted(found.values(), key=lambda slider: list(Kind).index(slider.kind))


def _sides(text: str) -> Iterator[tuple[re.Match[str], Kind, int]]:
    """Each term that bounds something in a constraint, and which way it eases the constraint."""
    chance = _CHANCE.fullmatch(text)
    is_reversed = bool(chance and chance["relation"] == "<")  # the event is the breach
    if chance:
        yield chance, Kind.RISK, 1 if is_reversed != bool(chance["rest"]) else -1
    end = chance.start("relation") if chance else len(text)
    for pattern, roomier in ((_RIGHT, "<"), (_LEFT, ">")):
        for match in pattern.finditer(text, 0, end):
            yield match, Kind.CAP, 1 if (match["relation"] == roomier) != is_reversed else -1


def _bounds(problem: ep.Problem) -> Iterator[Slider]:
    for name, entry in problem.sections.get("controls", {}).items():
        for key, words, eases in (
            ("max", "at most", 1),
            ("min", "at least", -1),
            ("max_change", "largest change", 1),
        ):
            value, top = entry.get(key), entry.get("max")
            if _is_number(value) and (value or key != "min"):
                slider = _slider(f"{name}: {words}", Kind.BOUND, value, ("controls", name, key))
                # A control that stays within 1 is most often a share.
                high = min(slider.high, 1) if _is_number(top) and 0 < top <= 1 else slider.high
                yield replace(slider, high=high, eases=eases)
    for name, spec in problem.decisions.items():
        if not spec.is_open:
            yield _slider(name, Kind.PARAMETER, spec.current, ("decisions", name))
            continue
        step = 1 if spec.integer else _round_step(spec.high - spec.low)
        yield Slider(
            name, Kind.DECISION, spec.current, spec.low, spec.high, step, ("decisions", name)
        )


def _parameters(problem: ep.Problem) -> Iterator[Slider]:
    drawn = {name.partition("[")[0] for name in problem.draws}
    groupings = list(problem.sections.get("groups", {}).values())
    for name, value in problem.sections.get("parameters", {}).items():
        path = ("parameters", name)
        if name in drawn:
            continue  # the draws give it, and the file's value is not used
        if _is_number(value):
            yield _slider(name, Kind.PARAMETER, value, path)
        elif isinstance(value, str):
            yield from _arguments(name, value)
        elif isinstance(value, tuple | list) and len(value) <= _MOST_GROUPS and len(groupings) == 1:
            labels = groupings[0] if isinstance(groupings[0], tuple | list) else ()
            for index, (label, item) in enumerate(zip(labels, value, strict=False)):
                if _is_number(item):
                    yield _slider(f"{name}: {label}", Kind.PARAMETER, item, (*path, index))


def _arguments(name: str, text: str) -> Iterator[Slider]:
    """The numbers that a distribution is written with."""
    call = _DISTRIBUTION.fullmatch(text)
    if not call or call[1] not in _POSITIONAL:
        return
    for match in _ARGUMENT.finditer(text):
        place, names = text.count(",", 0, match.start() + 1), _POSITIONAL[call[1]]
        key = match["name"] or (names[place] if place < len(names) else f"number {place + 1}")
        value, span = float(match["term"]), match.span("term")
        slider = _slider(f"{name}: {key}", Kind.PARAMETER, value, ("parameters", name), span=span)
        yield replace(slider, note=f"Uncertain: {call[1]}")


def _slider(
    label: str,
    kind: Kind,
    value: float,
    path: tuple[str | int, ...],
    span: tuple[int, int] | None = None,
) -> Slider:
    """From near nothing to twice the value."""
    if kind is Kind.RISK and 0 < value < 1:
        step = min(0.005, value, 1 - value)
        low, high = (step, max(_MOST_RISK, value)) if value <= 0.5 else (0.5, 1 - step)
        return Slider(label, kind, value, low, high, step, path, span)
    step = _round_step(2 * abs(value) or 1)
    # The steps are counted from the value, so that it is one of them.
    reach = step * (math.ceil(abs(value) / step - 1e-9) - 1)
    low, high = (value - reach, value + reach + step) if value else (0, 1)
    return Slider(label, kind, value, tidy(low), tidy(high), step, path, span)


def _round_step(width: float) -> float:
    power = 10.0 ** math.floor(math.log10(width / _STEPS))
    return tidy(max(x * power for x in (1, 2, 5) if x * power <= 1.001 * width / _STEPS))


def tidy(value: float) -> float:
    """Without the dust that sums of decimal fractions leave."""
    return float(f"{value:.12g}")


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def moved(problem: ep.Problem, values: Mapping[Slider, float]) -> ep.Problem:
    sections: dict[str, Any] = {}
    # From the right, so that the spans of a text's other numbers stay true.
    for slider in sorted(values, key=lambda x: x.span or (0, 0), reverse=True):
        value = tidy(1 - values[slider] if slider.complement else values[slider])
        written = int(value) if value.is_integer() and abs(value) < 1e15 else value
        section = str(slider.path[0])
        before = sections.get(section, problem.sections[section])
        sections[section] = _with(before, slider.path[1:], slider.span, written)
    return problem.set(sections) if sections else problem


def _with(old: Any, path: tuple[str | int, ...], span: tuple[int, int] | None, value: float) -> Any:
    if not path:
        return value if span is None else f"{old[: span[0]]}{value!r}{old[span[1] :]}"
    new: Any = dict(old) if isinstance(old, Mapping) else list(old)
    new[path[0]] = _with(old[path[0]], path[1:], span, value)
    return new
