"""What a plan leads to: statistics, measured risk and numerical error."""
