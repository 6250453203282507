"""Plans and decisions for a stochastic model, by simulation of that model itself."""
