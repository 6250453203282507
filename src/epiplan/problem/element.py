"""The name of one scalar of a grouped quantity, which knows what it is made of."""

from __future__ import annotations

from collections.abc import Iterable


class Element(str):
    """`I[old,north]`: the variable `I`, in one group of each of two groupings.

    It is the text that heads a column and keys a summary, so it serves wherever a name does.
    """

    variable: str
    groups: tuple[str, ...]
    stage: int  # above 0 for a hidden stage of a waiting time, which no output shows

    def __new__(cls, variable: str, groups: Iterable[str] = (), stage: int = 0) -> Element:
        groups = tuple(groups)
        text = variable + (f"[{','.join(groups)}]" if groups else "")
        self = super().__new__(cls, f"{text} (stage {stage})" if stage else text)
        self.variable, self.groups, self.stage = str(variable), groups, stage
        return self

    def __getnewargs__(self) -> tuple[str, tuple[str, ...], int]:  # type: ignore[override]
        return self.variable, self.groups, self.stage

    @classmethod
    def of(cls, name: str) -> Element:
        """Also reads a name that comes as plain text, from a user or from a stored table."""
        if isinstance(name, Element):
            return name
        variable, bracket, inside = name.rpartition("[")
        if not bracket or not inside.endswith("]"):
            return cls(name)
        return cls(variable, inside[:-1].split(","))

    @property
    def whole(self) -> Element:
        """The compartment that a hidden stage is part of."""
        return Element(self.variable, self.groups)

    def renamed(self, variable: str) -> Element:
        """Another variable in the same groups."""
        return Element(variable, self.groups)
