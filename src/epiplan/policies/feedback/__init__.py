"""Controls that follow the instantaneous feedback law of Albi, Pareschi and Zanella (2021)."""

from epiplan.policies.feedback.closing import close_loop
from epiplan.policies.feedback.law import Law, derive_laws
from epiplan.policies.feedback.loop import FeedbackLoop, Piece

__all__ = ["FeedbackLoop", "Law", "Piece", "close_loop", "derive_laws"]
