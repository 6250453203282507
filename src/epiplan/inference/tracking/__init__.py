"""This package follows parameters that drift through the data. See docs/tracking.md."""
