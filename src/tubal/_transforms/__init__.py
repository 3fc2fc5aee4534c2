"""The transforms of the tube modes, ``M = diag(w) · Q``, and the slices that they give."""

from tubal._transforms.apply import Pick, forward, inverse
from tubal._transforms.frame import Frame
from tubal._transforms.mode import NAMES, Mode

__all__ = ["NAMES", "Frame", "Mode", "Pick", "forward", "inverse"]
