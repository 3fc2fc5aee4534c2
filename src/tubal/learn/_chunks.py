"""Samples in a Dask array: each chunk is checked, and then treated as an array in memory."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
from sklearn.utils import assert_all_finite

from tubal._arrays import Array, DType, Host, to_host
from tubal._backends.dask.chunks import made_whole
from tubal._backends.dask.graph import Call, block, build, each_block, merge_all
from tubal._backends.dask.moving import rechunked
from tubal.learn._batches import Batches, InMemory

T = TypeVar("T")


class Chunked(Batches):
    """A Dask array, in chunks of whole samples."""

    def __init__(self, array: Array, dtype: DType, estimator: str) -> None:
        samples, *others = made_whole(array.chunks, range(1, array.ndim), array.itemsize)
        super().__init__(rechunked(array, (tuple(filter(None, samples)), *others)), dtype)
        self._open = partial(_opened, dtype=dtype, estimator=estimator)

    def map(self, function: Callable[[Host, DType], Host], shape: tuple[int, ...]) -> Array:
        x, work = self.array, partial(_map, self._open, function, shape)

        def call(i: int, *_: int) -> Call:
            return work, block(x, i, *[0] * (x.ndim - 1))

        result = build("features", (x.chunks[0], *((n,) for n in shape)), self.dtype, [x], call)
        result._meta = np.empty((0,) * result.ndim, self.dtype)
        return result

    def fold(self, summarise: Callable[[Host], T], merge: Callable[..., T], least: int) -> T:
        work = partial(_fold, self._open, summarise, merge, least)
        tree, root = merge_all("merge", each_block("scatter", self.array, self.dtype, work), merge)
        boxed = build("summary", (), np.dtype(object), [tree], lambda: (_boxed, root))
        summary: T = boxed.compute()[()]
        return summary


def _opened(chunk: Array, dtype: DType, estimator: str) -> InMemory:
    values = to_host(chunk)
    assert_all_finite(values, estimator_name=estimator, input_name="X")
    return InMemory(values, dtype)


def _map(open_: Callable[[Array], InMemory], function: Any, shape: Any, chunk: Array) -> Array:
    return open_(chunk).map(function, shape)


def _fold(
    open_: Callable[[Array], InMemory], summarise: Any, merge: Any, least: int, chunk: Array
) -> Any:
    return open_(chunk).fold(summarise, merge, least)


def _boxed(value: object) -> Host:
    box = np.empty((), object)
    box[()] = value
    return box
