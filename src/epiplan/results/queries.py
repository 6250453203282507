"""Questions about any output at any time."""

from epiplan.results.record import Record


class Queries(Record):
    pass
