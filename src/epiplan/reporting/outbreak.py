"""The fate of an outbreak in a stochastic model, in words, for the terminal and the report."""

from __future__ import annotations

from epiplan.outcomes.formatting import number, percent
from epiplan.outcomes.outbreak import Outbreak, Size

# An outbreak that is over in at least this share of epidemics has its final size.
_NEARLY_ALWAYS = 0.999


def outbreak_sentences(outbreak: Outbreak | None) -> list[str]:
    if outbreak is None:
        return []
    low, high = map(percent, outbreak.dies_out_interval)
    sentences = [
        f"It dies out early, with at most {outbreak.minor_up_to:,} cases, with chance "
        f"{percent(outbreak.dies_out)} (95% interval {low} to {high}).",
        f"Its size, counting the first cases, is {_size(outbreak.size)}.",
    ]
    if outbreak.size_otherwise and outbreak.dies_out:
        sentences.append(f"If it does not die out early, it is {_size(outbreak.size_otherwise)}.")
    if outbreak.over < _NEARLY_ALWAYS:
        sentences.append(
            f"In {percent(1 - outbreak.over)} of epidemics it is not over at the last time, so "
            "those may grow further."
        )
    return sentences


def _size(size: Size) -> str:
    low, median, high = (f"{x:,.0f}" for x in (size.interval[0], size.median, size.interval[1]))
    return f"{number(size.mean)} on average (median {median}; 95% range {low} to {high})"
