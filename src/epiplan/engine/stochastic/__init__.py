"""Whole people: the flows as random events, exact for small counts and by leaps for large ones."""
