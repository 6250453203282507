"""In these stages, Newton's method takes a plan from a first guess to within the tolerances."""
