"""Tools for tests of Dask graphs."""

import threading
from collections import Counter
from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
from dask.callbacks import Callback
from dask.utils import key_split
from hypothesis import strategies as st


def nothing_computes():
    """Inside this context, any computation fails the test."""

    def refuse(*args, **kwargs):
        raise AssertionError("building a graph computed something")

    return dask.config.set(scheduler=refuse)


def chunk_limit(size):
    """A small limit makes small arrays take the routes of large ones."""
    return dask.config.set({"array.chunk-size": size})


@st.composite
def chunkings(draw, shape, most=4):
    def cuts(n):
        inner = draw(st.sets(st.integers(0, n), max_size=most - 1))
        return tuple(np.diff(sorted({0, n} | inner)).tolist())

    return tuple(cuts(n) for n in shape)


def task_names(collection):
    return {key_split(key) for key in collection.__dask_graph__()}


class Source:
    """Wraps an array, and counts how often each chunk is read."""

    def __init__(self, values):
        self.values, self.reads, self._lock = values, Counter(), threading.Lock()
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim

    def __getitem__(self, index):
        with self._lock:
            self.reads[str(index)] += 1
        return self.values[index].copy()

    def lazy(self, chunks):
        return da.from_array(self, chunks=chunks, name=False, meta=self.values[:0])

    @property
    def passes(self):
        return max(self.reads.values(), default=0)


@contextmanager
def watching():
    """Records the largest result of any task, and the most bytes that the scheduler held."""
    seen = {"largest": 0, "held": 0}

    def size(value):
        return sum(map(size, value)) if isinstance(value, tuple) else getattr(value, "nbytes", 0)

    def record(key, result, graph, state, worker):
        computed = [v for k, v in state["cache"].items() if k in state["finished"]]
        seen["largest"] = max(seen["largest"], size(result))
        seen["held"] = max(seen["held"], sum(map(size, computed)))

    with dask.config.set({"optimization.fuse.active": False}), Callback(posttask=record):
        yield seen
