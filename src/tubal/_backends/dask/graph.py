"""Build a Dask array from one function call for each block."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any, TypeAlias
from uuid import uuid4

import array_api_compat as compat
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from tubal._arrays import Array, DType, namespace
from tubal._backends import eager_backend_for
from tubal._backends.dask.chunks import Chunks
from tubal._backends.numpy import on_this_thread

Index: TypeAlias = tuple[int, ...]
Call: TypeAlias = tuple[Any, ...]
"""A function and its arguments, among which `block` stands for a block of an array."""

FAN_IN = 8
"""How many results one task of a reduction tree merges."""


def new_name(label: str) -> str:
    """A key prefix that Dask's progress bars show as ``tubal-<label>``."""
    return f"tubal-{label}-{uuid4().hex}"


def block(x: Array, *index: int) -> TaskRef:
    """A block of ``x``, as an argument of a call."""
    return TaskRef((x.name, *index))


def indices(chunks: Sequence[Sequence[int]]) -> Iterator[Index]:
    """The index of every block, in C order."""
    return product(*(range(len(sizes)) for sizes in chunks))


def run(function: Callable[..., Any], blocks: int, *arguments: Any) -> Any:
    """One task: on one core, and with any NumPy blocks moved beside the first other one.

    ``blocks`` is a bit mask of the arguments that are blocks.
    """
    given = list(arguments)
    positions = [i for i in range(len(given)) if blocks >> i & 1]
    on_host = [i for i in positions if isinstance(given[i], np.ndarray | np.generic)]
    others = [given[i] for i in set(positions) - set(on_host) if compat.is_array_api_obj(given[i])]
    for i in on_host:
        if np.ma.is_masked(given[i]):
            raise ValueError(
                "a chunk has masked entries: fill them first, for example with tubal.complete"
            )
        given[i] = np.asarray(given[i])
        if others:
            given[i] = eager_backend_for(others[0]).asarray(given[i])
    with on_this_thread():
        return function(*given)


def task(key: Any, call: Call) -> Task:
    """The task that makes a call through `run`."""
    function, *arguments = call
    blocks = sum(1 << i for i, a in enumerate(arguments) if isinstance(a, TaskRef))
    return Task(key, run, function, blocks, *arguments)


def wrap(name: str, layer: Any, chunks: Chunks, dtype: DType, inputs: Sequence[Array]) -> Array:
    """The array whose blocks a layer makes.

    ``inputs`` are the Dask arrays that it reads, or an in-memory one to give the chunk type.
    """
    lazy: list[Any] = [x for x in inputs if isinstance(x, da.Array)]
    graph = HighLevelGraph.from_collections(name, layer, dependencies=lazy)
    model = lazy[0]._meta if lazy else inputs[0]
    meta = np.empty((0,) * len(chunks), dtype)
    if not isinstance(model, np.ndarray):
        meta = eager_backend_for(model).asarray(meta)
    return da.Array(graph, name, chunks, meta=meta)


def build(
    label: str, chunks: Chunks, dtype: DType, inputs: Sequence[Array], call: Callable[..., Call]
) -> Array:
    """The array whose block ``index`` is the result of ``call(*index)``."""
    name = new_name(label)
    layer = {(name, *i): task((name, *i), call(*i)) for i in indices(chunks)}
    return wrap(name, layer, chunks, dtype, inputs)


def build_many(
    label: str,
    grid: Sequence[int],
    results: Sequence[tuple[Chunks, DType]],
    inputs: Sequence[Array],
    call: Callable[..., Call],
) -> list[Array]:
    """Several arrays from calls that return tuples, one call for each point of ``grid``.

    Each array has as many blocks as the grid has points, and takes them in C order.
    """
    points = tuple((1,) * n for n in grid)
    calls = build(label, points, results[0][1], inputs, call)
    arrays = []
    for position, (chunks, dtype) in enumerate(results):
        name = new_name(f"{label}-result")
        layer = {
            (name, *i): Task((name, *i), operator.getitem, block(calls, *point), position)
            for i, point in zip(indices(chunks), indices(points), strict=True)
        }
        arrays.append(wrap(name, layer, chunks, dtype, [calls]))
    return arrays


def merge_all(label: str, x: Array, merge: Callable[..., Any]) -> tuple[Array, TaskRef]:
    """Merge all blocks of ``x`` in a tree: the array to depend on, and the root's result."""
    refs = [block(x, *i) for i in indices(x.chunks)]
    while len(refs) > 1:
        groups = [refs[i : i + FAN_IN] for i in range(0, len(refs), FAN_IN)]
        x = _merge_groups(label, x, merge, groups)
        refs = [block(x, i) for i in range(len(groups))]
    return x, refs[0]


def _merge_groups(label: str, x: Array, merge: Any, groups: list[list[TaskRef]]) -> Array:
    return build(label, ((1,) * len(groups),), x.dtype, [x], lambda i: (merge, *groups[i]))


def each_block(label: str, x: Array, dtype: DType, function: Callable[..., Any]) -> Array:
    """A small result from every block, for `merge_all`."""
    units = tuple((1,) * n for n in x.numblocks)
    return build(label, units, dtype, [x], lambda *i: (function, block(x, *i)))


def joined(counts: Sequence[int], blocks: Sequence[Array]) -> Array:
    """One array from a grid of blocks in C order, with ``counts`` of them along each axis."""
    if len(blocks) == 1:
        return blocks[0]
    axis = next(i for i, n in enumerate(counts) if n > 1)
    step = math.prod(counts[axis + 1 :])
    inner = [*counts[:axis], 1, *counts[axis + 1 :]]
    parts = [joined(inner, blocks[i : i + step]) for i in range(0, len(blocks), step)]
    return namespace(parts[0]).concat(parts, axis=axis)
