"""This package serves the live page, whose sentences and charts are those of the report."""
