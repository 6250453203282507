"""Figures, pages and words."""
