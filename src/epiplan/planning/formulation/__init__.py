"""This package makes a problem finite, with variables, samples and smooth estimators."""
