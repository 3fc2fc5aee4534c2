"""Packed components in chunks that begin and end with whole slices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tubal._arrays import Array, DType, cast, precision, real_part
from tubal._backends import eager_backend_for
from tubal._backends.dask import plans
from tubal._backends.dask.chunks import Sizes, chunk_limit, fitted, ranges, starts_of
from tubal._backends.dask.graph import Call, block, build, build_many
from tubal._backends.dask.moving import rechunked
from tubal._backends.eager import unpacked
from tubal._kernels.components import Components, packed
from tubal._kernels.direct import Triplets
from tubal._kernels.packing import Packing
from tubal._kernels.svd import Solver


def row_chunks(packing: Packing, batches: Sizes) -> Sizes:
    """The number of packed rows in each batch of slices."""
    return tuple(np.diff(packing.offsets[starts_of(batches)]).tolist())


def _parts(packing: Packing, batches: Sizes) -> list[Packing]:
    return [packing[span] for span in ranges(batches)]


def _batches(packing: Packing, rows: Sizes) -> Sizes:
    """The batches of slices whose packed rows come nearest to the given chunks."""
    inner = np.searchsorted(packing.offsets, starts_of(rows)[1:-1])
    return tuple(np.diff(np.unique([0, *inner, len(packing.ranks)])).tolist())


def _aligned(x: Array, packing: Packing, batches: Sizes, lengths: Sequence[Sizes] = ()) -> Array:
    own = packing if x.ndim == 2 else packing.scalars
    return rechunked(x, (row_chunks(own, batches), *lengths))


def factor(x: Array, packing: Packing, solver: Solver) -> tuple[Components, Array]:
    """`Backend.factor` for chunks of whole slices."""
    batches, rows, columns = x.chunks
    parts, dtype = _parts(packing, batches), real_part(precision(x))
    vectors, values = row_chunks(packing, batches), row_chunks(packing.scalars, batches)
    results = [(c, dtype) for c in ((vectors, rows), (values,), (vectors, columns), (batches,))]
    left, sigma, right, tails = build_many(
        "svd",
        [len(batches)],
        results,
        [x],
        lambda n: (_factor, block(x, n, 0, 0), parts[n], solver),
    )
    return Components(left, sigma, right), tails


def _factor(x: Array, packing: Packing, solver: Solver) -> tuple[Array, ...]:
    components, tails = eager_backend_for(x).factor(x, packing, solver)
    return *components, tails


def pack(x: Array, packing: Packing) -> Array:
    """From ``(slices, width, length)``, chunked in any way but along the width, to rows."""
    parts = _parts(packing, x.chunks[0])
    chunks = (row_chunks(packing, x.chunks[0]), x.chunks[2])
    dtype = real_part(precision(x))
    return build(
        "pack", chunks, dtype, [x], lambda n, j: (Packing.pack, parts[n], block(x, n, 0, j))
    )


def pack_root(found: Triplets, packing: Packing, dtype: DType) -> list[Array]:
    """The packed left vectors, singular values and tails of a tree's root."""
    batches, _, rows = found.left.chunks
    parts = _parts(packing, batches)
    chunks = (
        (row_chunks(packing, batches), rows),
        (row_chunks(packing.scalars, batches),),
        (batches,),
    )

    def call(n: int) -> Call:
        return _pack_root, parts[n], dtype, *(block(x, n, *[0] * (x.ndim - 1)) for x in found)

    return build_many("pack", [len(batches)], [(c, dtype) for c in chunks], found, call)


def _pack_root(packing: Packing, dtype: DType, *found: Array) -> tuple[Array, ...]:
    left, sigma, _, tail = packed(Triplets(*found), packing)
    return cast(left, dtype), cast(sigma, dtype), cast(tail, dtype)


def unpack(x: Array, packing: Packing, dtype: DType) -> Array:
    """`Backend.unpack`."""
    width = packing.width
    batches = _batches(packing if x.ndim == 2 else packing.scalars, x.chunks[0])
    room = 2 * chunk_limit() // dtype.itemsize
    chunks = fitted((batches, (width,), *x.chunks[1:]), room, [0])
    x, parts = _aligned(x, packing, chunks[0], chunks[2:]), _parts(packing, chunks[0])

    def call(n: int, _: int, *j: int) -> Call:
        return unpacked, block(x, n, *j), parts[n], width, dtype

    return build("unpack", chunks, dtype, [x], call)


def compose(components: Components, packing: Packing, dtype: DType) -> Array:
    """`Backend.compose`."""
    left, sigma, right = components
    given = _batches(packing, max(left, right, key=lambda x: x.shape[1]).chunks[0])
    chunks = plans.for_composing(given, left.chunks[1], right.chunks[1], dtype.itemsize)
    batches, rows, columns = chunks
    left, right = (
        _aligned(left, packing, batches, [rows]),
        _aligned(right, packing, batches, [columns]),
    )
    sigma, parts = _aligned(sigma, packing, batches), _parts(packing, batches)

    def call(n: int, i: int, j: int) -> Call:
        return _compose, block(left, n, i), block(sigma, n), block(right, n, j), parts[n], dtype

    return build("compose", chunks, dtype, [left, sigma, right], call)


def _compose(left: Array, sigma: Array, right: Array, packing: Packing, dtype: DType) -> Array:
    return eager_backend_for(left).compose(Components(left, sigma, right), packing, dtype)
