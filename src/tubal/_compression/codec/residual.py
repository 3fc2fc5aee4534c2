"""What the components leave of a tile, rounded entry by entry."""

import math
from dataclasses import replace

import numpy as np

from tubal._arrays import Host
from tubal._compression.codec.reference import Reference
from tubal._compression.codec.scale import parts
from tubal._compression.codec.tile import Corrections, Tile

FINEST_STEP = 2.0**-49
# A narrow dead zone: unlike a bound on each entry, a mean error allows one.
_ROUNDING = 0.42


class Residual:
    def __init__(self, reference: Reference, tile: Tile) -> None:
        self._reference, self._tile, self.numbers = reference, tile, tile.numbers()
        self._residual = parts(reference.numbers())
        self._residual -= parts(self.numbers)
        # What is left once the decoder has clipped to the tile's range, which often is nothing.
        scale = reference.scale
        left = np.clip(parts(self.numbers), scale.low - scale.offset, scale.high - scale.offset)
        left -= parts(self.numbers)
        left -= self._residual
        self._distance = np.abs(left, out=left)
        if reference.missing is not None:
            self._distance.reshape(*tile.shape, -1)[reference.missing] = 0

    def rounded(self, step: float, rounding: float = _ROUNDING) -> Tile:
        """The tile with corrections in multiples of ``step``."""
        multiples = self._residual / step
        multiples += np.copysign(rounding, multiples)
        multiples *= self._distance > (1 - rounding) * step
        dtype, shape = self._tile.scheme.dtype, self._tile.shape
        whole = multiples.astype(np.int64).reshape((*shape, 2) if dtype.kind == "c" else shape)
        corrections = Corrections(step, whole, np.zeros(0, int), np.zeros(0, dtype))
        return replace(self._tile, corrections=corrections)

    def bounded(self, bound: float) -> Tile | None:
        """The tile with every entry within ``bound`` on any decoder, unless that is too fine."""
        dtype, scale, slack = self._tile.scheme.dtype, self._reference.scale, self._tile.slack
        if dtype.kind in "iu":
            reach = (math.floor(bound) + 0.499) / scale.unit
        else:
            # The margin covers a user who subtracts in the array's own precision.
            eps = float(np.finfo(dtype).eps)
            bound *= 1 - 2 * eps
            reach = bound / scale.unit / (math.sqrt(2) if dtype.kind == "c" else 1)
            reach = max(reach - eps * max(-scale.low, scale.high), reach / 2)
        reach = min(reach, 2.0**30) - 2 * slack
        if reach < max(slack, FINEST_STEP):
            return None

        tile = self.rounded(2 * reach, 0.5)
        assert tile.corrections
        beyond: list[Host] = []

        def note(span: slice, error: Host) -> None:
            beyond.append(np.flatnonzero(~(error <= bound)) + span.start)

        shift = tile.corrections.shift((), self.numbers.dtype)
        self._reference.each_error(self.numbers, shift, slack, note)
        places = np.sort(np.concatenate(beyond))
        if not (len(places) or tile.corrections.multiples.any()):
            return self._tile
        exact = self._reference.block.ravel()[places]
        return replace(tile, corrections=replace(tile.corrections, places=places, exact=exact))
