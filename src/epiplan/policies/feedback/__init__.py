"""This package sets controls by the feedback law of Albi, Pareschi and Zanella (2021)."""

from epiplan.policies.feedback.closing import close_loop
from epiplan.policies.feedback.law import Law, derive_laws
from epiplan.policies.feedback.loop import FeedbackLoop, Piece
