"""The stages from a first guess to a plan within the tolerances."""
