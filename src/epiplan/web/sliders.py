"""This module finds the numbers of a problem that the page lets one move, and moves them."""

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
# These match a number or a name that is one whole side of a comparison.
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
_NOT_PLANNED_WITH = ("parameters", "data", "fit", "labels", "title", "source")
LARGEST = 1e15  # A float holds every whole number below this exactly.
_STEPS = 100  # A slider with this many steps moves by a few pixels at each.
_MOST_GROUPS = 8  # A longer list gets no sliders, as they would crowd out the rest.
_MOST_RISK = 0.3  # A risk's slider ends here, which leaves room for the usual small risks.
# The search for a change that makes a plan possible solves the problem at each value that it tries.
_MOST_SUSPECTS = 4  # Each further slider makes the reader wait for several more searches.
_HALVINGS = 3  # Three come within an eighth of the first move that worked.
_WORST_RISK = 0.5  # A limit that is broken more often than kept is no limit.
_CAP_FACTORS = (1.5, 3, 10, 100, 1000)  # Five searches then span three powers of ten.


class SliderKind(StrEnum):
    """A SliderKind says what a slider moves. The page shows the kinds in this order."""

    CAP = "cap"
    RISK = "risk"
    BOUND = "bound"
    DECISION = "decision"
    PARAMETER = "parameter"


@dataclass(frozen=True)
class Slider:
    """A Slider is one number of the problem file, with the range that the page offers for it."""

    label: str
    kind: SliderKind
    value: float  # This is the value in the file.
    low: float
    high: float
    step: float
    path: tuple[str | int, ...]  # These keys lead through the problem's sections to the value.
    span: tuple[int, int] | None = None  # If that value is a text, the number stands here in it.
    complement: bool = False  # If this is true, the file has one minus the slider's value.
    constraints: tuple[str, ...] = ()  # It is a cap or the risk of these limits.
    eases: int = 0  # This is 1 if raising it makes a plan easier to find, and -1 if lowering does.
    note: str = ""
    unit: str = ""  # The unit "%" shows 0.3 as 30%.


def sliders_of(problem: ep.Problem) -> list[Slider]:
    """Return a slider for each plain number that bears on the plan."""
    words, caps = Words(problem), caps_of(build_model(problem))
    found = {(x.path, x.span): x for x in (*_bounds(problem, words), *_parameters(problem, words))}
    for name, entry in problem.sections.get("constraints", {}).items():
        path = ("constraints", name) if isinstance(entry, str) else ("constraints", name, "require")
        text = entry if isinstance(entry, str) else entry["require"]
        capped = {x.variable for x in caps if Element.of(x.constraint).variable == name}
        units = {words.unit(name) or words.unit(variable) for variable in capped or [name]}
        unit = min(units) if len(units) == 1 else ""
        for match, kind, eases in _sides(text):
            term, is_risk = match["term"], kind is SliderKind.RISK
            if re.fullmatch(_NUMBER, term):
                complement = is_risk and eases < 0
                value, eases = (
                    (round(1 - float(term), 12), 1) if complement else (float(term), eases)
                )
                label = f"{words.opening(name)}, {'allowed risk' if is_risk else 'limit'}"
                x = _slider(label, value, path, unit, kind, span=match.span("term"))
                x = replace(x, complement=complement, constraints=(name,), eases=eases, note=text)
                found[path, x.span] = x
            # A parameter that is one side of a limit becomes that limit's slider.
            for key, x in list(found.items()):
                if x.path[:2] == ("parameters", term) and x.span is None:
                    ranged = _slider(x.label, x.value, x.path, x.unit, kind, eases=eases, note=text)
                    found[key] = replace(ranged, constraints=(*x.constraints, name))
    sliders = sorted(found.values(), key=lambda slider: list(SliderKind).index(slider.kind))
    return [_in_whole_people(problem, slider) for slider in sliders]


def _in_whole_people(problem: ep.Problem, slider: Slider) -> Slider:
    """Lengthen a step that would start a stochastic model's compartment with part of a person."""
    if not (problem.dynamics.stochastic and slider.kind is SliderKind.PARAMETER):
        return slider
    for step in (tidy(slider.step * k) for k in (1, 2, 4, 5, 10)):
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
    is_reversed = bool(chance and chance["relation"] == "<")  # The event is then the breach.
    if chance:
        yield chance, SliderKind.RISK, 1 if is_reversed != bool(chance["rest"]) else -1
    end = chance.start("relation") if chance else len(text)
    for pattern, roomier in ((_RIGHT, "<"), (_LEFT, ">")):
        for match in pattern.finditer(text, 0, end):
            yield match, SliderKind.CAP, 1 if (match["relation"] == roomier) != is_reversed else -1


def _bounds(problem: ep.Problem, words: Words) -> Iterator[Slider]:
    """Yield a slider for each control's bounds, and for each decision."""
    for name, entry in problem.sections.get("controls", {}).items():
        least, most = entry.get("min", 0), entry.get("max")
        for key, what in {
            "max": "at most",
            "min": "at least",
            "max_change": "largest change",
        }.items():
            value = entry.get(key)
            # A control with one level has no bound that could move alone.
            if not _is_number(value) or least == most or (key, value) == ("min", 0):
                continue
            label, path = f"{words.opening(name)}, {what}", ("controls", name, key)
            slider = _slider(label, value, path, words.unit(name), SliderKind.BOUND)
            low, high = slider.low, slider.high
            if _is_number(most) and 0 < most <= 1:  # It is most often a share.
                high = min(high, 1)
            if key == "max" and _is_number(least) and least > low:
                low = tidy(low + slider.step * math.ceil((least - low) / slider.step))
            if key == "min" and _is_number(most):
                high = min(high, most)
            yield replace(slider, low=low, high=high, eases=-1 if key == "min" else 1)
    for name, spec in problem.decisions.items():
        x = _slider(words.opening(name), spec.current, ("decisions", name), words.unit(name))
        if spec.is_open:
            step = 1 if spec.integer else _round_step(spec.high - spec.low)
            x = replace(x, kind=SliderKind.DECISION, low=spec.low, high=spec.high, step=step)
        yield x


def _parameters(problem: ep.Problem, words: Words) -> Iterator[Slider]:
    """Yield a slider for each number in [parameters] that bears on the plan."""
    groupings, used = list(problem.sections.get("groups", {}).values()), _used_parameters(problem)
    groups = groupings[0] if len(groupings) == 1 and isinstance(groupings[0], tuple | list) else ()
    for name, value in problem.sections.get("parameters", {}).items():
        path, label, unit = ("parameters", name), words.opening(name), words.unit(name)
        if name not in used:
            continue
        if _is_number(value):
            yield _slider(label, value, path, unit)
        elif isinstance(value, str):
            yield from _arguments(name, value, words)
        elif isinstance(value, tuple | list) and len(value) <= _MOST_GROUPS:
            for index, (group, item) in enumerate(zip(groups, value, strict=False)):
                if _is_number(item):
                    yield _slider(f"{label}, {group}", item, (*path, index), unit)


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
        span, note = match.span("term"), f"Uncertain: {call[1]}"
        yield _slider(label, value, ("parameters", name), unit, span=span, note=note)


def _slider(
    label: str,
    value: float,
    path: tuple,
    unit: str,
    kind: SliderKind = SliderKind.PARAMETER,
    **more: Any,
) -> Slider:
    """Return a slider from near nothing to twice the value. A share stops at 100%."""
    if kind is SliderKind.RISK and 0 < value < 1:
        step = min(0.005, value, 1 - value)
        low, high = (step, max(_MOST_RISK, value)) if value <= 0.5 else (0.5, 1 - step)
        return Slider(label, kind, value, low, high, step, path, unit="%", **more)
    step = _round_step(2 * abs(value) or 1)
    # The steps are counted from the value, so that it is one of them.
    reach = step * (math.ceil(abs(value) / step - 1e-9) - 1)
    low, high = (value - reach, value + reach + step) if value else (0, 1)
    high = min(high, 1) if unit == "%" and value <= 1 else high
    return Slider(label, kind, value, tidy(low), tidy(high), step, path, unit=unit, **more)


def _round_step(width: float) -> float:
    """Return the largest round step that goes at least `_STEPS` times into a width."""
    power = 10.0 ** math.floor(math.log10(width / _STEPS))
    return tidy(max(x * power for x in (1, 2, 5) if x * power <= 1.001 * width / _STEPS))


def tidy(value: float) -> float:
    """Remove the rounding error that sums of decimal fractions leave."""
    return float(f"{value:.12g}")


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def moved(problem: ep.Problem, values: Mapping[Slider, float]) -> ep.Problem:
    """Return the problem with the sliders' numbers replaced by these values."""
    sections: dict[str, Any] = {}
    # From the right, so that the spans of a text's other numbers stay true.
    for slider in sorted(values, key=lambda x: x.span or (0, 0), reverse=True):
        value = tidy(1 - values[slider] if slider.complement else values[slider])
        written = int(value) if value.is_integer() and abs(value) < LARGEST else value
        section = str(slider.path[0])
        before = sections.get(section, problem.sections[section])
        sections[section] = _with(before, slider.path[1:], slider.span, written)
    return problem.set(sections) if sections else problem


def _with(old: Any, path: tuple[str | int, ...], span: tuple[int, int] | None, value: float) -> Any:
    """Return a copy of nested tables, with the value at `path`, or a span of its text, replaced."""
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
