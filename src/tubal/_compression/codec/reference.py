"""A tile's original values, against which every candidate is measured as it would come back."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tubal._arrays import Host
from tubal._backends.eager import spans
from tubal._backends.numpy.threads import run
from tubal._compression.codec.mask import Mask, fill_smoothly, find_missing
from tubal._compression.codec.quantised import Quantised
from tubal._compression.codec.scale import parts
from tubal._compression.codec.survey import Summary
from tubal._compression.codec.tile import Corrections, Scheme, Tile

_PIECE = 2**16


class Errors(NamedTuple):
    squared: float = 0.0
    """Summed, in the tile's unit."""
    largest: float = 0.0


class Reference:
    def __init__(self, block: Host, scheme: Scheme) -> None:
        self.block, self.scheme = np.ascontiguousarray(block, scheme.dtype), scheme
        self.missing = find_missing(self.block, scheme.fills)
        self.summary = Summary.of(self.block, self.missing)
        self.scale = self.summary.scale
        mask = None if self.missing is None else Mask.of(self.block, self.missing)
        nothing = Quantised.nothing(scheme.frame(block.shape), scheme.sides(block.shape))
        #: The tile with no component, which gives back the mean.
        self.bare = Tile(scheme, block.shape, self.scale, nothing, mask)

    def numbers(self) -> Host:
        """The values as the codec sees them, with zeros in the gaps."""
        with np.errstate(all="ignore"):
            numbers = self.block.astype(self.scheme.working)
            flat = parts(numbers)
            flat /= self.scale.unit
            flat -= self.scale.offset
        if self.missing is not None:
            numbers[self.missing] = 0
        return numbers

    def filled(self) -> Host:
        if self.missing is None:
            return self.numbers()
        return fill_smoothly(self.numbers(), (~self.missing).astype(np.float32))

    def errors(self, tile: Tile, *, anywhere: bool = False) -> Errors:
        """Measure here, or else bound for a decoder ``anywhere``, whose rounding may differ."""
        numbers = tile.numbers()
        shift = tile.corrections.shift((), numbers.dtype) if tile.corrections else None
        exact = tile.corrections.places if tile.corrections else np.zeros(0, int)
        found: list[Errors] = []

        def add(span: slice, error: Host) -> None:
            first, last = np.searchsorted(exact, [span.start, span.stop])
            error[exact[first:last] - span.start] = 0
            largest = float(error.max())
            error /= self.scale.unit
            found.append(Errors(float(error @ error), largest))

        self._each_error(numbers, shift, tile.slack if anywhere else 0, add)
        return Errors(math.fsum(e.squared for e in found), max(e.largest for e in found))

    def corrected(self, tile: Tile, bound: float) -> Tile | None:
        """Add what brings every entry within ``bound`` anywhere, unless that is too fine."""
        dtype, unit, slack = self.scheme.dtype, self.scale.unit, tile.slack
        if dtype.kind in "iu":
            reach = (math.floor(bound) + 0.499) / unit
        else:
            # The margin covers a user who subtracts in the array's own precision.
            eps = float(np.finfo(dtype).eps)
            bound *= 1 - 2 * eps
            reach = bound / unit / (math.sqrt(2) if dtype.kind == "c" else 1)
            reach = max(reach - eps * max(-self.scale.low, self.scale.high), reach / 2)
        reach = min(reach, 2.0**30) - 2 * slack
        if reach < max(slack, 2.0**-50):
            return None

        numbers, step = tile.numbers(), 2 * reach
        residual = parts(self.numbers())
        # Where clipping alone brings an entry within reach, it needs no correction.
        low, high = (limit - self.scale.offset for limit in (self.scale.low, self.scale.high))
        needed = np.abs(residual - np.clip(parts(numbers), low, high)) > reach
        residual -= parts(numbers)
        multiples = (np.rint(residual / step) * needed).astype(np.int64)
        multiples = multiples.reshape((*tile.shape, 2) if dtype.kind == "c" else tile.shape)
        if self.missing is not None:
            multiples[self.missing] = 0
        corrections = Corrections(step, multiples, np.zeros(0, int), np.zeros(0, dtype))

        beyond: list[Host] = []

        def note(span: slice, error: Host) -> None:
            beyond.append(np.flatnonzero(~(error <= bound)) + span.start)

        self._each_error(numbers, corrections.shift((), numbers.dtype), slack, note)
        places = np.sort(np.concatenate(beyond))
        if not (len(places) or multiples.any()):
            return tile
        exact = self.block.ravel()[places]
        return replace(tile, corrections=replace(corrections, places=places, exact=exact))

    def _each_error(
        self, numbers: Host, shift: Host | None, slack: float, use: Callable[[slice, Host], None]
    ) -> None:
        """Pass on, piece by piece, each entry's worst error if its number moves by ``slack``."""
        working, original, flat = numbers.dtype, self.block.ravel(), numbers.ravel()

        def work(span: slice) -> None:
            wanted, worst = parts(original[span].astype(working)), np.zeros(1)
            # Restoring is monotonic, so the two ends bound all that lies between.
            for move in {-slack, slack}:
                moved = (parts(flat[span]) + move).view(working)
                if shift is not None:
                    moved += shift.ravel()[span]
                found = self.scale.restore(moved, self.scheme.dtype, self.scheme.fills)
                worst = np.maximum(worst, np.abs(parts(found.astype(working)) - wanted))
            error = np.hypot(worst[::2], worst[1::2]) if working.kind == "c" else worst
            if self.missing is not None:
                error[self.missing.ravel()[span]] = 0
            use(span, error)

        run(work, spans(len(flat), _PIECE))
