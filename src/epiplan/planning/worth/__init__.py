"""The value of information is what it would save to know an uncertain input first."""
