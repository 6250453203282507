"""The tables that a problem uses: read once and kept, so that the problem stands alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from epiplan.problem.entry import Entry
from epiplan.tables import Source


def is_frame(value: Any) -> bool:
    """Return whether this is a DataFrame, without importing pandas."""
    return any(kind.__name__ == "DataFrame" for kind in type(value).__mro__)


@dataclass
class Files:
    """The bytes of each table by the name that the problem gives it, and what was parsed."""

    folder: Path  # relative paths start here
    contents: dict[str, bytes] = field(default_factory=dict)
    parsed: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()  # about the problem file itself
    # Those of a result folder, which must open even if this release would refuse one of them.
    stored: bool = False

    def copy(self) -> Files:
        """Return a copy to which tables can be added without changing this one."""
        return replace(self, contents=dict(self.contents), parsed=dict(self.parsed))

    def read(self, entry: Entry, reader: Callable[..., Any], **options: Any) -> Any:
        """Return what `reader` makes of the path or the DataFrame in `entry`."""
        return self._parse(entry, self._source(entry), reader, options)

    def read_all(self, entry: Entry, reader: Callable[..., Any], **options: Any) -> Any:
        """Return what a reader of several tables makes of those that `entry` lists."""
        return self._parse(entry, [self._source(x) for x in entry.one_or_more()], reader, options)

    def _parse(
        self, entry: Entry, source: Any, reader: Callable[..., Any], options: dict[str, Any]
    ) -> Any:
        options = {key: value for key, value in options.items() if value is not None}
        with entry.blamed():
            if any(map(is_frame, source if isinstance(source, list) else [source])):
                return reader(source, **options)
            key = repr((reader.__name__, entry.value, options))
            if key not in self.parsed:
                self.parsed[key] = reader(source, **options)
        return self.parsed[key]

    def _source(self, entry: Entry) -> Any:
        name = entry.value
        if is_frame(name):
            return name
        if not isinstance(name, str):
            raise entry.expected("a file's path in quotes, or a DataFrame")
        if name not in self.contents:
            as_written = name.startswith(("~", "http:", "https:"))
            with entry.blamed():
                self.contents[name] = Source.open(name if as_written else self._find(name)).content
        return Source(name, self.contents[name])

    def _find(self, name: str) -> Path:
        path = self.folder / name
        # A path that was written on Windows.
        return self.folder / name.replace("\\", "/") if "\\" in name and not path.exists() else path
