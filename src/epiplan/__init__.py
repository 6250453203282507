"""Verified intervention plans for uncertain epidemics."""
