"""The numbers of a problem that the page lets one move, and the problem after they have moved."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import epiplan as ep
from epiplan.model import build_model
from epiplan.outcomes.plans import Infeasibility
from epiplan.outcomes.words import Words
from epiplan.problem import Element
from epiplan.reporting.run import caps_of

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
_NOT_PLANNED_WITH = ("parameters", "data", "fit", "labels", "title", "source")  # sections
# In looking for a change that makes a plan possible:
_MOST_SUSPECTS = 4
_HALVINGS = 3  # each is a whole search. Three come within an eighth of the first move that worked
_WORST_RISK = 0.5  # a limit that is broken more often than kept is no limit
_CAP_FACTORS = (1.5, 3, 10, 100, 1000)


class SliderKind(StrEnum):
    """What a slider moves, in the order of the page."""

    CAP = "cap"
    RISK = "risk"
    BOUND = "bound"
    DECISION = "decision"
    PARAMETER = "parameter"


@dataclass(frozen=True)
class Slider:
    """One number of the problem file, with the range that the page offers for it."""

    label: str
    kind: SliderKind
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
    unit: str = ""  # "%" shows 0.3 as 30%


def sliders_of(problem: ep.Problem) -> list[Slider]:
    """Return a slider for each plain number that bears on the plan."""
    words, caps = Words(problem), caps_of(build_model(problem))
    found = {(x.path, x.span): x for x in (*_bounds(problem, words), *_parameters(problem, words))}
    for name, entry in problem.sections.get("constraints", {}).items():
        path = ("constraints", name) if isinstance(entry, str) else ("constraints", name, "require")
        text = entry if isinstance(entry, str) else entry["require"]
        for match, kind, eases in _sides(text):
            term, complement = match["term"], kind is SliderKind.RISK and eases < 0
            role: dict[str, Any] = {"kind": kind, "eases": eases, "note": text}
            if re.fullmatch(_NUMBER, term):
                value = round(1 - float(term), 12) if complement else float(term)
                what = "allowed risk" if kind is SliderKind.RISK else "limit"
                label = f"{words.opening(name)}, {what}"
                capped = {x.variable for x in caps if Element.of(x.constraint).variable == name}
                units = {words.unit(name) or words.unit(variable) for variable in capped or [name]}
                unit = units.pop() if len(units) == 1 else ""
                slider = _slider(label, kind, value, path, unit, match.span("term"))
                role |= {"complement": complement, "eases": 1 if complement else eases}
                found[path, slider.span] = replace(slider, constraints=(name,), **role)
                continue
            for key, x in list(found.items()):
                if x.path[:2] == ("parameters", term) and x.span is None:
                    ranged = _slider(x.label, kind, x.value, x.path, x.unit)
                    found[key] = replace(ranged, constraints=(*x.constraints, name), **role)
    sliders = sorted(found.values(), key=lambda slider: list(SliderKind).index(slider.kind))
    return (
        [_in_whole_people(problem, x) for x in sliders] if problem.dynamics.stochastic else sliders
    )


def _in_whole_people(problem: ep.Problem, slider: Slider) -> Slider:
    """Lengthen a step that would start a compartment with part of a person."""
    for step in (
        tidy(slider.step * k) for k in (1, 2, 4, 5, 10) if slider.kind is SliderKind.PARAMETER
    ):
        try:
            build_model(moved(problem, {slider: slider.value + step}))
        except ep.InputError:
            continue
        reach = step * math.floor((slider.value - slider.low) / step + 1e-9)
        return replace(slider, low=tidy(slider.value - reach), step=step)
    return slider


def _sides(text: str) -> Iterator[tuple[re.Match[str], SliderKind, int]]:
    """Yield each term that bounds something in a constraint, and which way eases it."""
    chance = _CHANCE.fullmatch(text)
    is_reversed = bool(chance and chance["relation"] == "<")  # the event is the breach
    if chance:
        yield chance, SliderKind.RISK, 1 if is_reversed != bool(chance["rest"]) else -1
    end = chance.start("relation") if chance else len(text)
    for pattern, roomier in ((_RIGHT, "<"), (_LEFT, ">")):
        for match in pattern.finditer(text, 0, end):
            yield match, SliderKind.CAP, 1 if (match["relation"] == roomier) != is_reversed else -1


def _bounds(problem: ep.Problem, words: Words) -> Iterator[Slider]:
    for name, entry in problem.sections.get("controls", {}).items():
        least, most = entry.get("min", 0), entry.get("max")
        for key, told, eases in (
            ("max", "at most", 1),
            ("min", "at least", -1),
            ("max_change", "largest change", 1),
        ):
            # A control with one level has no bound that could move alone.
            if (
                not _is_number(value := entry.get(key))
                or least == most
                or (key, value) == ("min", 0)
            ):
                continue
            label, path = f"{words.opening(name)}, {told}", ("controls", name, key)
            slider = _slider(label, SliderKind.BOUND, value, path, words.unit(name))
            low, high = slider.low, slider.high
            if _is_number(most) and 0 < most <= 1:  # it is most often a share
                high = min(high, 1)
            if key == "max" and _is_number(least) and least > low:
                low = tidy(low + slider.step * math.ceil((least - low) / slider.step))
            if key == "min" and _is_number(most):
                high = min(high, most)
            yield replace(slider, low=low, high=high, eases=eases)
    for name, spec in problem.decisions.items():
        label, unit = words.opening(name), words.unit(name)
        slider = _slider(label, SliderKind.PARAMETER, spec.current, ("decisions", name), unit)
        if spec.is_open:
            step = 1 if spec.integer else _round_step(spec.high - spec.low)
            slider = replace(
                slider, kind=SliderKind.DECISION, low=spec.low, high=spec.high, step=step
            )
        yield slider


def _parameters(problem: ep.Problem, words: Words) -> Iterator[Slider]:
    groupings = list(problem.sections.get("groups", {}).values())
    used = _used_parameters(problem)
    for name, value in problem.sections.get("parameters", {}).items():
        path, label, unit = ("parameters", name), words.opening(name), words.unit(name)
        if name not in used:
            continue
        if _is_number(value):
            yield _slider(label, SliderKind.PARAMETER, value, path, unit)
        elif isinstance(value, str):
            yield from _arguments(name, value, words)
        elif isinstance(value, tuple | list) and len(value) <= _MOST_GROUPS and len(groupings) == 1:
            groups = groupings[0] if isinstance(groupings[0], tuple | list) else ()
            for index, (group, item) in enumerate(zip(groups, value, strict=False)):
                if _is_number(item):
                    yield _slider(
                        f"{label}, {group}", SliderKind.PARAMETER, item, (*path, index), unit
                    )


def _used_parameters(problem: ep.Problem) -> set[str]:
    """Return the parameters whose values in the file bear on a plan, directly or through others."""
    drawn = {Element.of(name).variable for name in problem.draws}
    unseen = {k: x for k, x in problem.sections.get("parameters", {}).items() if k not in drawn}
    used: set[str] = set()
    users = [x for name, x in problem.sections.items() if name not in _NOT_PLANNED_WITH]
    while names := unseen.keys() & set(re.findall(r"\w+", " ".join(_texts(users)))):
        used |= names
        users = [unseen.pop(name) for name in names]
    return used


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)


def _arguments(name: str, text: str, words: Words) -> Iterator[Slider]:
    """Yield a slider for each number that a distribution is written with."""
    call = _DISTRIBUTION.fullmatch(text)
    if not call or call[1] not in _POSITIONAL:
        return
    for match in _ARGUMENT.finditer(text):
        place, names = text.count(",", 0, match.start() + 1), _POSITIONAL[call[1]]
        key = match["name"] or (names[place] if place < len(names) else f"number {place + 1}")
        unit = words.unit(name) if key in ("low", "high", "mode", "mean", "median", "std") else ""
        label, value = f"{words.opening(name)}, {key}", float(match["term"])
        slider = _slider(
            label, SliderKind.PARAMETER, value, ("parameters", name), unit, match.span("term")
        )
        yield replace(slider, note=f"Uncertain: {call[1]}")


def _slider(
    label: str,
    kind: SliderKind,
    value: float,
    path: tuple[str | int, ...],
    unit: str,
    span: tuple[int, int] | None = None,
) -> Slider:
    """Return a slider from near nothing to twice the value. A share stops at 100%."""
    if kind is SliderKind.RISK and 0 < value < 1:
        step = min(0.005, value, 1 - value)
        low, high = (step, max(_MOST_RISK, value)) if value <= 0.5 else (0.5, 1 - step)
        return Slider(label, kind, value, low, high, step, path, span, unit="%")
    step = _round_step(2 * abs(value) or 1)
    # The steps are counted from the value, so that it is one of them.
    reach = step * (math.ceil(abs(value) / step - 1e-9) - 1)
    low, high = (value - reach, value + reach + step) if value else (0, 1)
    high = min(high, 1) if unit == "%" and value <= 1 else high
    return Slider(label, kind, value, tidy(low), tidy(high), step, path, span, unit=unit)


def _round_step(width: float) -> float:
    power = 10.0 ** math.floor(math.log10(width / _STEPS))
    return tidy(max(x * power for x in (1, 2, 5) if x * power <= 1.001 * width / _STEPS))


def tidy(value: float) -> float:
    """Remove the dust that sums of decimal fractions leave."""
    return float(f"{value:.12g}")


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def moved(problem: ep.Problem, values: Mapping[Slider, float]) -> ep.Problem:
    """Return the problem with the sliders' numbers replaced by these values."""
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


def suspects(sliders: list[Slider], diagnosis: Infeasibility) -> list[Slider]:
    """Return the caps and risks of the limits to blame, and the bounds that may be in the way."""
    blamed = {Element.of(name).variable for name in diagnosis.conflict}
    named = {(Element.of(x.control).variable, x.bound) for x in diagnosis.bounds}
    return [
        slider
        for slider in sliders
        if blamed.intersection(slider.constraints)
        or (slider.kind is SliderKind.BOUND and slider.path[1:] in named)
    ][:_MOST_SUSPECTS]


def remedy(slider: Slider, now: float, has_plan: Callable[[float], bool]) -> float | None:
    """Return a value near `now` at which `has_plan` is true, by ever larger moves and bisection."""
    fails = now
    for works in _moves(slider, now):
        if has_plan(works):
            break
        fails = works
    else:
        return None
    for _ in range(_HALVINGS):
        middle = _on_a_step(slider, (fails + works) / 2)
        if not min(fails, works) < middle < max(fails, works):
            break
        fails, works = (fails, middle) if has_plan(middle) else (middle, works)
    return works


def _moves(slider: Slider, now: float) -> list[float]:
    """Return values ever further in the direction that eases the problem. The file's is one."""
    ends = [slider.high if slider.eases > 0 else slider.low]
    if slider.kind is SliderKind.RISK:
        ends = [_WORST_RISK]
    elif slider.kind is SliderKind.CAP and now:
        grows = (slider.eases > 0) == (now > 0)
        ends = [_on_a_step(slider, now * x if grows else now / x) for x in _CAP_FACTORS]
    onward = {end for end in (*ends, slider.value) if (end - now) * slider.eases > 0}
    return sorted(onward, key=lambda end: end * slider.eases)


def _on_a_step(slider: Slider, value: float) -> float:
    return tidy(slider.low + round((value - slider.low) / slider.step) * slider.step)
