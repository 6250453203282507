"""Vectors and matrices from published tables, merged into the problem's groups."""

from __future__ import annotations

import numpy as np

from epiplan.problem.context import Context
from epiplan.problem.entry import Entry


def is_by_group(entry: Entry, context: Context) -> bool:
    return context.groups is not None


def read_by_group(entry: Entry, context: Context) -> np.ndarray:
    raise entry.error("tables by group are not read yet")
