"""Parameters that drift, followed through the data. See docs/tracking.md."""
