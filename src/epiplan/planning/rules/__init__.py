"""Finding a policy: the numbers that it leaves open, chosen on simulated epidemics."""
