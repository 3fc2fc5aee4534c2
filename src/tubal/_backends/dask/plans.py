"""Choose how a stack is chunked for the work at hand.

*Many slices*: each chunk holds whole slices. *Many samples*: each chunk holds the whole shorter
side and a range of the longer one, and a tree joins them.
"""

from __future__ import annotations

import math

from tubal._arrays import Array
from tubal._backends.dask import cluster
from tubal._backends.dask.chunks import (
    Chunks,
    Sizes,
    chunk_limit,
    fitted,
    largest,
    made_whole,
    merged,
    split,
)

_LONG = 4
"""A chunk must be this many times wider than tall for its square factor to be worth forming."""
_WIDE = 32
"""Narrow chunks are joined up to this ratio: the factors are held between the passes."""


def _room(*stacks: Array) -> int:
    """The entries that a chunk may have: Dask's limit, or the user's own larger chunks."""
    return max(chunk_limit() // int(stacks[0].itemsize), *(largest(x.chunks) for x in stacks))


def by_slices(x: Array, weight: float = 1) -> Chunks:
    """Chunks of whole slices, for a kernel whose result is ``weight`` times its input."""
    size = math.prod(x.shape[1:]) * x.itemsize
    cluster.require_fits(f"one slice, of shape {x.shape[1:]},", size, "choose other axes")
    return made_whole(x.chunks, range(1, x.ndim), x.itemsize, weight)


def by_samples(x: Array) -> Chunks | None:
    """The chunks of the many-samples plan for a stack no taller than wide, if it is the better."""
    count, short, long = x.shape
    room, size = _room(x), short * long * x.itemsize
    if long >= _LONG * short and len(x.chunks[2]) > 1 and _LONG * count * short**2 <= room:
        batches: Sizes = (count,)  # No shuffle.
    elif size > cluster.task_limit(size) or (short * long > room and long >= _LONG * short):
        what = f"the square factor of a slice of shape {x.shape[1:]}"
        cluster.require_fits(what, 2 * short**2 * x.itemsize, "choose other axes")
        batches = split((count,), room // (short * min(long, _WIDE * short)))
    else:
        return None
    most = max(room // (max(batches) * short), 2 * short)
    return batches, (short,), merged(split(x.chunks[2], most), min(most, _WIDE * short, long // 8))


def for_product(x: Array, y: Array) -> Chunks:
    """The chunks of the slices, rows, inner axis and columns of a product."""
    count, lengths = x.shape[0], (*x.shape[1:], y.shape[2])
    given = (x.chunks[1], max(x.chunks[2], y.chunks[1], key=len), y.chunks[2])
    short, middle, long = sorted(lengths)
    axis, room = lengths.index(long), _room(x, y)
    whole: list[Sizes] = [(n,) for n in lengths]
    if long >= 2 * middle and _LONG * count * short * middle <= room:
        # One long axis: the operand without it is small, and goes to every chunk.
        whole[axis] = split(given[axis], room // (count * middle))
        return (count,), *whole
    if middle * long <= room:
        batches = min(
            (by_slices(s, middle * long / math.prod(s.shape[1:]))[0] for s in (x, y)), key=max
        )
        return batches, *whole
    side = max(math.isqrt(room), room // middle)
    return (1,) * count, *(split(sizes, side) for sizes in whole)


def for_composing(batches: Sizes, rows: Sizes, columns: Sizes, itemsize: int) -> Chunks:
    """The chunks of the stack that factors with these chunks multiply to."""
    chunks, room = [batches, rows, columns], chunk_limit() // itemsize
    short, long = (1, 2) if sum(rows) <= sum(columns) else (2, 1)
    count, height = sum(batches), sum(chunks[short])
    if len(chunks[long]) > 1 and _LONG * count * height**2 <= room:
        # Whole tubes, so that the way back needs no shuffle.
        chunks[0], chunks[short] = (count,), (height,)
        return fitted(chunks, max(room, min(2 * room, largest(chunks))), [long])
    return fitted(chunks, room, [0, long, short])
