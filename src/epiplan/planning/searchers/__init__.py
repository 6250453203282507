"""This package lists the methods of search. A new method is one more entry in `SEARCHERS`."""

from __future__ import annotations

from dataclasses import replace

from epiplan.planning.searcher import Found, Request, Searcher, WarmStart
from epiplan.planning.searchers import given, newton, rules, surfaces
from epiplan.planning.searchers.levels import Levels
from epiplan.planning.searchers.outer import Outer
from epiplan.planning.space import Space


def search(space: Space, request: Request, start: WarmStart | None = None) -> Found:
    """Return the best strategy that the first searcher to accept the space finds, unverified."""
    found = searcher_for(space).search(space, request, start)
    return replace(found, unfinished=request.stop.reason) if request.stop.reached else found


def searcher_for(space: Space) -> Searcher:
    """Return the first searcher that accepts the space."""
    return next(searcher for searcher in SEARCHERS if searcher.accepts(space))


# `Outer` and `Levels` each settle one part of a space, and hand the rest back to `search`.
SEARCHERS: list[Searcher] = [surfaces, Outer(search), Levels(search), rules, newton, given]
