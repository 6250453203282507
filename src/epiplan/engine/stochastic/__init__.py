"""Move whole people by random events: exactly for small counts, and by leaps for large ones."""
