"""This package parses text into an expression tree, with errors that point into the text."""

from epiplan.expressions.parser import is_name, parse
from epiplan.expressions.tree import (
    Call,
    Chain,
    Comparison,
    Date,
    Expression,
    Index,
    Items,
    Logic,
    Name,
    Negation,
    Node,
    Number,
    Power,
    Text,
    listed,
    to_text,
    walk,
)
