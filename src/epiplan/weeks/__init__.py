"""This package keeps what was done between weekly updates, and finds what has changed."""
