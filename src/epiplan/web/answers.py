"""A question with its result."""

from __future__ import annotations

from dataclasses import dataclass

import epiplan as ep
from epiplan.web.questions import Question


@dataclass(frozen=True, eq=False)
class Answer:
    number: int  # by which its files are asked for
    question: Question
    problem: ep.Problem  # as it was asked
    result: ep.Result
