"""`Result`, its folder, its figures and its report."""

from epiplan.results.result import Result, load_result, make_result

__all__ = ["Result", "load_result", "make_result"]
