"""This package scores the earlier forecasts, and learns a correction from how they fared."""
