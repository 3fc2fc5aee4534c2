"""Change an array's chunks, or select from it, with no assumption about the chunks' library."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np

from tubal import _arrays as arrays
from tubal._arrays import Array, Host
from tubal._backends.dask import cluster
from tubal._backends.dask.chunks import (
    Chunks,
    Overlap,
    chunk_limit,
    largest,
    overlaps,
    ranges,
    reach,
    starts_of,
)
from tubal._backends.dask.graph import Call, block, build, joined
from tubal._backends.dask.staging import staged


def rechunked(x: Array, chunks: Chunks) -> Array:
    """``x`` in other chunks, in bounded memory however far its entries move."""
    chunks = tuple(chunks)
    if chunks == x.chunks:
        return x
    # Misaligned boundaries alone make a new chunk touch a few old ones: that is still local.
    local = max(chunk_limit() // x.itemsize, 4 * largest(x.chunks), 4 * largest(chunks))
    if reach(x.chunks, chunks) <= local:
        return _from_neighbours(x, chunks)
    return x.rechunk(chunks, method="p2p") if cluster.client() else staged(x, chunks)


def _from_neighbours(x: Array, chunks: Chunks) -> Array:
    cuts = [
        [overlaps(starts, span) for span in ranges(new)]
        for starts, new in zip(map(starts_of, x.chunks), chunks, strict=True)
    ]

    def call(*index: int) -> Call:
        own = [axis[i] for axis, i in zip(cuts, index, strict=True)]
        return _gather, own, *(block(x, *(o.chunk for o in piece)) for piece in product(*own))

    return build("rechunk", chunks, x.dtype, [x], call)


def _gather(cuts: Sequence[Sequence[Overlap]], *blocks: Array) -> Array:
    pieces = zip(blocks, product(*cuts), strict=True)
    return joined([len(c) for c in cuts], [b[tuple(o.range for o in p)] for b, p in pieces])


def taken(x: Array, index: Host, axis: int) -> Array:
    """The entries at ``index``. Each run of them from one chunk becomes a chunk."""
    starts = np.array(starts_of(x.chunks[axis]))
    owners = np.searchsorted(starts, index, side="right") - 1
    breaks = np.flatnonzero(np.diff(owners)) + 1
    runs = np.split(index - starts[owners], breaks)
    sources = owners[[0, *breaks]].tolist() if len(index) else [0]

    def call(*i: int) -> Call:
        source = block(x, *i[:axis], sources[i[axis]], *i[axis + 1 :])
        return arrays.take, source, runs[i[axis]], axis

    chunks = (*x.chunks[:axis], tuple(map(len, runs)), *x.chunks[axis + 1 :])
    return build("take", chunks, x.dtype, [x], call)


def permuted(x: Array, order: Sequence[int]) -> Array:
    """``x`` with its axes reordered."""
    back = np.argsort(order).tolist()
    chunks = tuple(x.chunks[axis] for axis in order)

    def call(*i: int) -> Call:
        return _permute, block(x, *(i[axis] for axis in back)), tuple(order)

    return build("permute", chunks, x.dtype, [x], call)


def _permute(x: Array, order: tuple[int, ...]) -> Array:
    return arrays.namespace(x).permute_dims(x, order)
