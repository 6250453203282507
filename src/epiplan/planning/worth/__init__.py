"""The value of information: what it would save to know an uncertain input first."""
