"""The problem made finite: decisions, samples, and smooth estimators of its statistics."""
