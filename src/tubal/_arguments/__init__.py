"""Arguments are checked and normalised here, once, into values that the inner code trusts."""

from tubal._arguments.arrays import admit
from tubal._arguments.operands import Operands, operands
from tubal._arguments.scalars import cutoffs, non_negative, positive_int, tolerance
from tubal._arguments.transforms import frame_for, matrix_axes

__all__ = [
    "Operands",
    "admit",
    "cutoffs",
    "frame_for",
    "matrix_axes",
    "non_negative",
    "operands",
    "positive_int",
    "tolerance",
]
