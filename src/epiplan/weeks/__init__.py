"""What a weekly update needs besides a fit and a plan: what was done, and what has changed."""
