"""When an input is read whole, and when it streams through Dask."""

import math
from typing import Any

import numpy as np

from tubal._extras import require

# The codec needs several times an array's size to work on it whole.
IN_MEMORY_BYTES = 2**27
CHUNK_BYTES = 2**26


def stream_if_large(array: Any) -> Any:
    """Return the values of anything that can be sliced: NumPy if small, else Dask."""
    if math.prod(array.shape) * array.dtype.itemsize <= IN_MEMORY_BYTES or array.dtype.hasobject:
        return np.asarray(array[...])
    da = require("dask.array", "io")
    meta = np.empty((0,) * len(array.shape), array.dtype)
    return da.from_array(array, slabs(array), name=False, asarray=True, fancy=False, meta=meta)


def slabs(array: Any) -> tuple[int, ...]:
    """Return chunks that are whole in the axes that vary fastest on disk."""
    axes = range(len(array.shape))
    chunks, room = list(array.shape), CHUNK_BYTES // array.dtype.itemsize
    for axis in axes if getattr(array, "order", "C") == "F" else reversed(axes):
        chunks[axis] = max(1, min(chunks[axis], room))
        room //= chunks[axis]
    return tuple(chunks)
