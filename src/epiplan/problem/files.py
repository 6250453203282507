"""The tables that a problem uses: read once and kept, so that the problem stands alone."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from epiplan.errors import InputError
from epiplan.expressions import suggestion
from epiplan.problem.entry import Entry

MAX_TABLE_BYTES = 500_000_000


def is_frame(value: Any) -> bool:
    return any(kind.__name__ == "DataFrame" for kind in type(value).__mro__)


def read_bytes(path: Path, limit: int, advice: str) -> bytes:
    try:
        with path.open("rb") as stream:
            content = b"" if path.stat().st_size > limit else stream.read(limit + 1)
        too_large = max(len(content), path.stat().st_size) > limit
    except FileNotFoundError:
        nearby = sorted(x.name for x in path.parent.glob(f"*{path.suffix}"))
        hint = suggestion(path.name, nearby) if nearby else "Check the path."
        raise InputError(f"there is no file {path}. {hint}") from None
    except (OSError, ValueError) as fault:
        reason = "it is a folder" if path.is_dir() else getattr(fault, "strerror", fault)
        raise InputError(f"cannot read {path}: {reason}") from None
    if too_large:
        raise InputError(f"{path} is over the limit of {limit / 1e6:g} MB. {advice}")
    return content


@dataclass
class Files:
    folder: Path  # relative paths start here
    contents: dict[str, bytes] = field(default_factory=dict)
    parsed: dict[str, Any] = field(default_factory=dict)

    def copy(self) -> Files:
        return Files(self.folder, dict(self.contents), dict(self.parsed))

    def read(self, entry: Entry, reader: Callable[..., Any], **options: Any) -> Any:
        """What `reader` makes of the path, the list of paths or the DataFrame in `entry`."""
        options = {key: value for key, value in options.items() if value is not None}
        if is_frame(entry.value):
            with entry.blamed():
                return reader(entry.value, **options)
        many = isinstance(entry.value, list) and reader.__name__ == "read_draws"
        for item in entry.items() if many else [entry]:
            if not isinstance(item.value, str):
                raise item.expected("a file's path in quotes, or a DataFrame")
        key = repr((reader.__name__, entry.value, options))
        if key not in self.parsed:
            with entry.blamed(), tempfile.TemporaryDirectory() as scratch:
                names = entry.value if many else [entry.value]
                paths = [self._path(x, Path(scratch) / str(k)) for k, x in enumerate(names)]
                self.parsed[key] = reader(paths if many else paths[0], **options)
        return self.parsed[key]

    def _path(self, name: str, scratch: Path) -> Path:
        if name not in self.contents:
            path = self.folder / Path(name).expanduser()
            advice = "Keep only the rows and columns that you need."
            self.contents[name] = read_bytes(path, MAX_TABLE_BYTES, advice)
            return path
        # The original may have changed or gone since.
        scratch.mkdir()
        path = scratch / Path(name).name
        path.write_bytes(self.contents[name])
        return path
