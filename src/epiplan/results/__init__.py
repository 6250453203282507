"""This package holds `Result`, with its questions and its folder."""

from epiplan.results.result import Draft, Result, frame_of, load_result, make_result
