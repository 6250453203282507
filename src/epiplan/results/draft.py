"""A plan that the search has reached, before anything has checked it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Draft:
    """It is unverified: it may break a limit, and its objective is the search's own estimate."""

    plan: pd.DataFrame  # like a result's
    objective: float
