"""`Result`, its folder, its figures and its report."""

from epiplan.results.draft import Draft
from epiplan.results.result import Result, frame_of, load_result, make_result

__all__ = ["Draft", "Result", "frame_of", "load_result", "make_result"]
