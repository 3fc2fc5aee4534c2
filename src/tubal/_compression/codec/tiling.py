"""Cutting an array into tiles, which bound the memory of coding and the cost of a partial read."""

import math
from collections.abc import Collection, Sequence

# An array up to the first size is one tile. Coding takes about 70 bytes for each entry of a tile.
_WHOLE_ENTRIES = 2**23
_TILE_ENTRIES = 2**22
# Thin Dask chunks are joined, so that tiles span every mode, but only up to this many bytes.
_JOINED_BYTES = 2**27
_THICK = 64


def choose_tile(
    shape: Sequence[int], chunks: Sequence[int], itemsize: int, whole: Collection[int] = ()
) -> tuple[int, ...]:
    """Choose a tile that needs few ``chunks`` of the source, and cuts no axis in ``whole``."""
    shape = [max(length, 1) for length in shape]
    wide = -(-itemsize // 8)
    if math.prod(shape) * wide <= _WHOLE_ENTRIES:
        return tuple(shape)
    limit = max(_TILE_ENTRIES // wide, 1)
    tile = [n if axis in whole else max(chunks[axis], 1) for axis, n in enumerate(shape)]

    while growable := [axis for axis, length in enumerate(shape) if tile[axis] < length]:
        axis = min(growable, key=tile.__getitem__)
        grown = min(2 * tile[axis], shape[axis])
        size = math.prod(tile) // tile[axis] * grown
        if size > limit and (tile[axis] >= _THICK or size * itemsize > _JOINED_BYTES):
            break
        tile[axis] = grown

    joined, pieces = list(tile), [1] * len(tile)
    while math.prod(tile) > limit:
        axis = max(range(len(tile)), key=lambda axis: 0 if axis in whole else tile[axis])
        if axis in whole or tile[axis] == 1:
            break
        pieces[axis] = _more_pieces(joined[axis], pieces[axis], even=joined[axis] < shape[axis])
        tile[axis] = -(-joined[axis] // pieces[axis])
    return tuple(tile)


def _more_pieces(length: int, pieces: int, *, even: bool) -> int:
    """A tile that straddles two chunks keeps both in memory, so prefer to divide them evenly."""
    divisors = (n for n in range(pieces + 1, 2 * pieces + 2) if even and length % n == 0)
    return next(divisors, pieces + 1 + pieces // 8)
