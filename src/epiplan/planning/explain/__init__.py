"""What is said of a plan: its status, alternatives, prices, or why there is none."""
