"""What sets the controls."""
