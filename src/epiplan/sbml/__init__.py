"""This package turns SBML models into problem files. See docs/sbml.md."""

from epiplan.sbml.document import import_sbml

__all__ = ["import_sbml"]
