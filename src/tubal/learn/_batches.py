"""Go through samples a batch at a time: on threads in memory, and by chunks on Dask."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from tubal._arrays import Array, DType, Host
from tubal._backends.eager import spans
from tubal._backends.numpy.threads import run, thread_count

T = TypeVar("T")

_BATCH_BYTES = 2**22


class Batches(ABC):
    """Finite real samples along axis 0. Functions see them as NumPy arrays, unconverted."""

    def __init__(self, array: Array, dtype: DType) -> None:
        self.array = array
        self.dtype = dtype
        """The floating dtype of results."""

    def __len__(self) -> int:
        return int(self.array.shape[0])

    @abstractmethod
    def map(self, function: Callable[[Host, DType], Host], shape: tuple[int, ...]) -> Array:
        """The array that has ``function(batch, dtype)``, of ``shape`` for each sample."""

    @abstractmethod
    def fold(self, summarise: Callable[[Host], T], merge: Callable[..., T], least: int) -> T:
        """Merge the summaries of all batches, which should have ``least`` samples or more."""


class InMemory(Batches):
    """A NumPy array, of which only a few batches are ever converted at a time."""

    def map(self, function: Callable[[Host, DType], Host], shape: tuple[int, ...]) -> Array:
        result = np.empty((len(self), *shape), self.dtype)

        def fill(batch: slice) -> None:
            result[batch] = function(self.array[batch], self.dtype)

        # With fewer samples, a batch would mostly read the function's own matrices.
        run(fill, self._spans(max(math.prod(shape), self.array[0].size), least=64))
        return result

    def fold(self, summarise: Callable[[Host], T], merge: Callable[..., T], least: int) -> T:
        batches = self._spans(self.array[0].size, least)
        done: dict[int, T] = {}

        def fill(i: int) -> None:
            done[i] = summarise(self.array[batches[i]])

        for wave in spans(len(batches), max(16, 2 * thread_count())):
            run(fill, range(wave.start, wave.stop))
            done = {-1: merge(*(done[i] for i in sorted(done)))}
        return done[-1]

    def _spans(self, sample_size: int, least: int) -> list[slice]:
        return spans(len(self), max(_BATCH_BYTES // (8 * sample_size), least))
