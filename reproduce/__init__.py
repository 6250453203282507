"""The tables and main figures of the papers behind epiplan, computed afresh."""
