"""The live page of `epiplan serve`. Its sentences and charts are those of the report."""
