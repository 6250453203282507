"""A transcription is a way to hand the finite problem to a solver."""
