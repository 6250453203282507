"""Expressions to machine code. It knows no differential equation."""
