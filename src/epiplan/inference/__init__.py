"""Parameters from data. See docs/fitting.md."""
