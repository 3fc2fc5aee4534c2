"""To slices and back: the transform needs whole tubes in each chunk."""

from __future__ import annotations

import math

from tubal._arrays import Array, DType, complex_version, precision, real_part
from tubal._backends import eager_backend_for
from tubal._backends.dask import cluster
from tubal._backends.dask.chunks import Chunks, made_whole
from tubal._backends.dask.graph import Call, block, build, build_many
from tubal._backends.dask.moving import rechunked
from tubal._backends.eager import picked_shape
from tubal._transforms import Frame, Pick


def on_chunk(method: str, x: Array, *arguments: object) -> Array:
    """Call a method of the in-memory backend that a block belongs to."""
    return getattr(eager_backend_for(x), method)(x, *arguments)


def _in_whole_tubes(a: Array, frame: Frame, dtype: DType) -> tuple[Array, Chunks]:
    """``a`` rechunked, and the chunks of its stack."""
    itemsize = frame.stack_dtype(dtype).itemsize
    cluster.require_fits("one tube", frame.count * itemsize, "choose longer matrix axes")
    weight = max(frame.count * itemsize / (frame.tube_size * a.itemsize), 1)
    a = rechunked(a, made_whole(a.chunks, frame.order[:-2], a.itemsize, weight))
    return a, ((frame.count,), *(a.chunks[axis] for axis in frame.order[-2:]))


def _tubes(a: Array, frame: Frame, i: int, j: int) -> Array:
    return block(a, *frame.arrange([0] * len(frame.modes), i, j))


def to_slices(a: Array, frame: Frame, dtype: DType) -> Array:
    """`Backend.to_slices`."""
    a, chunks = _in_whole_tubes(a, frame, dtype)

    def call(_: int, i: int, j: int) -> Call:
        return on_chunk, "to_slices", _tubes(a, frame, i, j), frame, dtype

    return build("transform", chunks, frame.stack_dtype(dtype), [a], call)


def split(a: Array, frame: Frame, dtype: DType) -> list[Array]:
    """The stack, and the norm of what the cutoff drops from each of its blocks."""
    a, chunks = _in_whole_tubes(a, frame, dtype)
    grid = [len(sizes) for sizes in chunks[1:]]
    results = [
        (chunks, frame.stack_dtype(dtype)),
        (tuple((1,) * n for n in grid), real_part(dtype)),
    ]

    def call(i: int, j: int) -> Call:
        return _split, _tubes(a, frame, i, j), frame, dtype

    return build_many("transform", grid, results, [a], call)


def _split(a: Array, frame: Frame, dtype: DType) -> tuple[Array, Array]:
    x, dropped = eager_backend_for(a).split(a, frame, dtype)
    return x, dropped[None, None]


def from_slices(x: Array, frame: Frame, pick: Pick | None) -> Array:
    """`Backend.from_slices`."""
    tube = picked_shape(frame, pick)
    dtype = real_part(precision(x)) if frame.real else complex_version(precision(x))
    weight = max(math.prod(tube) * dtype.itemsize / (frame.count * x.itemsize), 1)
    x = rechunked(x, made_whole(x.chunks, [0], x.itemsize, weight))
    row, column = frame.order[-2:]

    def call(*i: int) -> Call:
        return on_chunk, "from_slices", block(x, 0, i[row], i[column]), frame, pick

    chunks = frame.arrange([(n,) for n in tube], *x.chunks[1:])
    return build("inverse-transform", chunks, dtype, [x], call)


def spread(x: Array, frame: Frame) -> Array:
    """`Backend.spread`."""
    x = rechunked(x, made_whole(x.chunks, [0], x.itemsize, frame.tube_size / frame.count))
    modes = len(frame.modes)
    chunks = (*((n,) for n in frame.tube_shape), *x.chunks[1:])

    def call(*i: int) -> Call:
        return on_chunk, "spread", block(x, 0, *i[modes:]), frame

    return build("spread", chunks, x.dtype, [x], call)
