"""This package has the rules and the feedback laws that set the controls."""
