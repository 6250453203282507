"""Controls that follow the instantaneous feedback law of Albi, Pareschi and Zanella (2021)."""

from epiplan.control.feedback.closing import close_loop
from epiplan.control.feedback.law import Law, derive_laws
from epiplan.control.feedback.loop import Loop, Piece

__all__ = ["Law", "Loop", "Piece", "close_loop", "derive_laws"]
