"""This module reads the [draws] section, and decides which input each column gives."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epiplan.expressions import listed
from epiplan.problem.context import Context
from epiplan.problem.entry import Entry
from epiplan.problem.kinds import FLAG, POSITIVE, TEXT
from epiplan.problem.quantities import RandomProcess, TimeSeries
from epiplan.problem.samples import WeightedKeys
from epiplan.problem.schema import by_name, key, list_of, unchecked
from epiplan.spelling import nearest, suggestion

# Samplers write an element as q[2], C[1,2] or q[old]; as q.2, C.1.2 or R's q.2.; or as C__0_1.
_ELEMENT = re.compile(
    r"(?P<stem>.+?)(?:\[(?P<square>[^]]+)\]|\.(?P<dots>\d+(?:\.\d+)*)\.?|__(?P<bars>\d+(?:_\d+)*))"
)
# An unused column is refused if its name is within one letter in five of an input that has no
# draws. A refusal stops a run, so this asks for a closer match than a suggestion does.
_SIMILAR = 0.8


class DrawsKeys(WeightedKeys):
    """These are the keys of the [draws] section."""

    columns: Mapping[str, str] = key(
        by_name(TEXT),
        'The columns whose names differ from their inputs\', as in `{ beta = "sir:beta" }`.',
        {},
    )
    ignore: Sequence[str] = key(
        list_of(TEXT, empty=True),
        "Parameters that keep their value from `[parameters]`, and columns to leave unused.",
        (),
    )
    overrule: bool = key(
        FLAG,
        'If `false`, columns replace only the values that are written `"from draws"`.',
        True,
    )
    effective: float | None = key(POSITIVE, "How many independent draws the rows are worth.")
    exhaustive: bool = key(
        FLAG,
        "`true` says that the rows are all that can happen, and no sample. They then add no "
        "sampling error to a risk.",
        False,
    )
    doubts: tuple[str, ...] = key(
        list_of(TEXT, empty=True), "Why the fit that made the draws cannot be trusted.", ()
    )
    track_record: Mapping[str, Any] | None = key(
        unchecked("table", {"type": "object"}),
        "How the fit's earlier forecasts fared, which every result made from the draws repeats.",
    )


@dataclass(frozen=True, eq=False)
class JointDraws(Mapping[str, np.ndarray]):
    """A `JointDraws` maps each input to its draws. Without `weights`, all are equally likely.

    The other fields are the `DrawsKeys` of the same names. Exhaustive draws are worth infinitely
    many, so their `effective` is infinite.
    """

    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    weights: np.ndarray | None = None
    overrule: bool = True
    effective: float | None = None
    doubts: tuple[str, ...] = ()
    track_record: Mapping[str, Any] | None = None

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)


def stem_of(name: str) -> str:
    """Return the parameter or compartment that `q[old]`, `beta.2` or `I(0)` belongs to."""
    return re.split(r"[\[.(]", name)[0]


def read_draws(entry: Entry, context: Context, undefined: Collection[str]) -> JointDraws:
    """Read the columns that name a parameter, an initial value, an `undefined` name or the past."""
    keys = DrawsKeys.read(entry, context)
    parameters, compartments = context.sections["parameters"], context.sections["compartments"]
    known = [*parameters, *(f"{name}(0)" for name in compartments), *sorted(undefined)]
    known += context.sections["past"].drawn
    ignored, header = keys.ignore, keys.header(context, [*known, *keys.columns.values()])
    numbered = {k for k, x in parameters.items() if isinstance(x, TimeSeries | RandomProcess)}
    pairs = _matches(entry, header, known, undefined)
    sources: dict[str, str] = {}
    for name, column in _label_elements(entry, context, pairs, numbered):
        if name in sources and sources[name] != column:
            raise entry.error(
                f"columns {sources[name]!r} and {column!r} both give {name}. Remove one."
            )
        if not {stem_of(name), name, column} & {*ignored}:
            sources[name] = column
    taken = {*(column for _, column in pairs), *entry["where"].entries(), *ignored}
    spare = [column for column in header if not {column, _split(column)[0]} & taken]
    weighting = keys.weighting(spare, adopt=True)
    spare = [column for column in spare if not weighting or column != weighting.column]
    if not sources and not ignored:
        first = next(iter(parameters), "beta")
        raise entry.error(
            f'no column names a parameter. Say which is which, as in columns = {{ {first} = "its '
            f'column" }}. For {first!r}: {suggestion(first, header)}'
        )
    drawn = {_split(name)[0] for name, _ in pairs}
    if keys.overrule:
        _check_unused(entry, context, spare, [name for name in known if name not in drawn])
    if not sources:
        return JointDraws(doubts=keys.doubts)
    used = {*sources.values(), *entry["where"].entries(), weighting and weighting.column}
    draws = keys.draws(context, sources, weighting, [x for x in header if x not in used])
    columns = {name: draws.columns[x] for name, x in sources.items()}
    effective = np.inf if keys.exhaustive else keys.effective
    return JointDraws(
        columns, draws.weights, keys.overrule, effective, keys.doubts, keys.track_record
    )


def _split(name: str) -> tuple[str, tuple[str, ...]]:
    """Split the name of an element, such as `C[1,2]`, into its stem and its indices."""
    match = _ELEMENT.fullmatch(name)
    if not match:
        return name, ()
    if match["square"]:
        return match["stem"], tuple(x.strip(" '\"") for x in match["square"].split(","))
    return match["stem"], tuple(re.split("[._]", match["dots"] or match["bars"]))


def _matches(
    entry: Entry, header: Sequence[str], known: Sequence[str], undefined: Collection[str]
) -> list[tuple[str, str]]:
    """Return pairs of an input and its column. The inputs' indices are still the file's."""
    pairs = []
    for name, given in entry["columns"].entries().items():
        if _split(name)[0] not in known and stem_of(name) not in known:
            raise given.error(f"{name!r} is no parameter. {suggestion(name, known)}")
        column = given.text()
        own = [x for x in header if x == column] or [x for x in header if _split(x)[0] == column]
        if not own:
            raise given.error(f"the table has no column {column!r}. {suggestion(column, header)}")
        pairs += [(name + x.removeprefix(column), x) for x in own]
    names, columns = entry["columns"].entries().keys(), {column for _, column in pairs}
    for column in header:
        stem = column if column in known else _split(column)[0]
        if column not in columns and not {stem, column} & names:
            is_element = stem in known and stem not in undefined
            if column in known or is_element or ("." in column and stem_of(column) in known):
                pairs.append((column, column))
    return pairs


def _label_elements(
    entry: Entry, context: Context, pairs: list[tuple[str, str]], numbered: Collection[str]
) -> Iterator[tuple[str, str]]:
    """Replace the numbers that samplers give to groups, from 0 or from 1, by their names.

    The terms of the `numbered` parameters, processes and time series, keep their numbers.
    """
    labels = tuple(label for axis in context.axes for label in axis.labels)
    indices: dict[str, set[str]] = {}
    for name, _ in pairs:
        stem, own = _split(name)
        if labels and own and stem not in numbered and all(map(str.isdecimal, own)):
            indices.setdefault(stem, set()).update(own)
    # Numbers in brackets that are all labels, such as ages, name groups and are no positions.
    named = {_split(name)[0] for name, _ in pairs if name.endswith("]")}
    positions = {
        stem: {int(index) for index in own}
        for stem, own in indices.items()
        if not (stem in named and own <= {*labels})
    }
    if positions and len(context.axes) > 1:
        stem = next(iter(positions))
        raise entry.error(
            f"the columns of {stem} are numbered, and with several groupings a number does not say "
            f'which group is meant. Name them, as in columns = {{ "{stem}[{labels[0]}]" = "..." }}.'
        )
    from_stan = all("." in name for name, _ in pairs if _split(name)[0] in positions)
    first = _first_index(entry, positions, labels, from_stan)
    for name, column in pairs:
        stem, own = _split(name)
        if stem in positions and all(x.isdecimal() and int(x) - first < len(labels) for x in own):
            own = tuple(labels[int(index) - first] for index in own)
        is_element = own and stem not in numbered and {*own} <= {*labels}
        yield f"{stem}[{','.join(own)}]" if is_element else name, column


def _first_index(
    entry: Entry, positions: Mapping[str, set[int]], labels: Sequence[str], from_stan: bool
) -> int:
    """Return whether the `positions` of each stem count from 0 or from 1.

    One sampler wrote the table, so all count alike. Stan, which writes `q.1`, counts from 1.
    """
    from_zero = [stem for stem, own in positions.items() if 0 in own]
    from_one = [stem for stem, own in positions.items() if max(own) >= len(labels)]
    if not positions or (from_one and not from_zero):
        return 1
    example = f'columns = {{ "{next(iter(positions))}[{labels[0]}]" = "..." }}'
    if from_one:
        raise entry.error(
            f"{from_zero[0]} is numbered from 0 and {from_one[0]} up to "
            f"{max(positions[from_one[0]])}, but there are {len(labels)} groups. Say which column "
            f"is which group's, as in {example}, and list the others in `ignore`."
        )
    if not from_zero and not from_stan:
        raise entry.error(
            f"the columns of {listed(list(positions))} leave out some groups, so they could count "
            f"from 0 or from 1. Say which is which, as in {example}."
        )
    return 0 if from_zero else 1


def _check_unused(entry: Entry, context: Context, columns: list[str], undrawn: list[str]) -> None:
    """Warn of the unused `columns`, and refuse one that resembles an input that is `undrawn`."""
    others = []
    for stem in dict.fromkeys(_split(column)[0] for column in columns):
        if name := _resembled(stem, undrawn):
            quoted = name if name.isidentifier() and name.isascii() else f'"{name}"'
            raise entry.error(
                f"column {stem!r} is unused, and {name} is not drawn. If they are the same, add "
                f'columns = {{ {quoted} = "{stem}" }}; if not, list the column in `ignore`.'
            )
        others.append(repr(stem))
    if others:
        noun = "columns" if len(others) > 1 else "column"
        context.warn(
            entry,
            f"no parameter uses the {noun} {listed(others, most=8)}. "
            "Name each in `columns` or as `weights`, or list it in `ignore`.",
        )


def _resembled(column: str, names: list[str]) -> str | None:
    """Return the name that differs only in spelling, or by a model's prefix as in `sir:beta`."""

    def bare(text: str) -> str:
        """Return only the letters and digits, in lower case, with Greek letters spelt out."""
        spelt = (unicodedata.name(x, x).split()[-1] if "α" <= x <= "ω" else x for x in text)
        return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", "".join(spelt))).casefold()

    by_spelling = {bare(name): name for name in names if name != "R(0)"}  # R0 is another thing.
    last_word = re.split(r"[:./]", column)[-1]
    close = nearest(bare(last_word), by_spelling, _SIMILAR)
    return by_spelling.get(bare(column)) or (by_spelling[close] if close else None)
