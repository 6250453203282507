"""This module holds the failures that users are meant to read."""

from __future__ import annotations

from typing import Any


class EpiplanError(Exception):
    """Something failed, and the message names the place, the cause and what to try."""


class InputError(EpiplanError):
    """The problem, a data file or an argument is at fault."""


class NoPlanError(EpiplanError):
    """No acceptable plan was found. `result` holds the closest one and can be saved."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended a search early. `result` holds its best plan so far, verified."""

    def __init__(self, result: Any) -> None:
        super().__init__(result)
        self.result = result


class Cancelled(EpiplanError):
    """The caller's `cancel` was set, so the run was dropped."""


class InfeasibleError(NoPlanError):
    """No plan keeps the constraints."""

    @property
    def diagnosis(self) -> dict[str, Any]:
        """Return the constraints that conflict, when and by how much, and the bounds in the way."""
        return dict(self.result.summary["diagnosis"])
