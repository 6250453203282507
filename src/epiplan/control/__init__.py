"""Finding a plan: transcriptions, chance reformulations, correction, diagnosis and feedback."""
