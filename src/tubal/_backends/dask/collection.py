"""Several Dask arrays as one Dask collection, so that their shared work is done once."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask
import dask.array as da
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull

from tubal._arrays import Array
from tubal._backends.dask.graph import joined


class Bundle:
    """Dask's collection protocol for ``arrays``. Its value is ``combine(*arrays)``."""

    __dask_optimize__ = staticmethod(da.Array.__dask_optimize__)
    __dask_scheduler__ = staticmethod(da.Array.__dask_scheduler__)

    def __init__(self, arrays: Sequence[Array], combine: Callable[..., Any]) -> None:
        self.arrays, self.combine = arrays, combine

    def __dask_graph__(self) -> Any:
        return HighLevelGraph.merge(*(x.__dask_graph__() for x in self.arrays))

    def __dask_layers__(self) -> tuple[str, ...]:
        return tuple(name for x in self.arrays for name in x.__dask_layers__())

    def __dask_keys__(self) -> list[Any]:
        return [list(flatten(x.__dask_keys__())) for x in self.arrays]

    def __dask_tokenize__(self) -> Any:
        return [x.name for x in self.arrays]

    def __dask_postcompute__(self) -> tuple[Any, tuple[Any, ...]]:
        return _finalize, ([x.numblocks for x in self.arrays], self.combine)

    def __dask_postpersist__(self) -> tuple[Any, tuple[Any, ...]]:
        return _rebuild, (self.arrays, self.combine)


def _finalize(results: Sequence[Any], grids: Sequence[Any], combine: Callable[..., Any]) -> Any:
    return combine(*map(joined, grids, results))


def _rebuild(
    graph: Any, arrays: Sequence[Array], combine: Any, *, rename: Mapping[str, str] | None = None
) -> Any:
    def rebuilt(x: Array) -> Array:
        name = (rename or {}).get(x.name, x.name)
        keys = [(name, *key[1:]) for key in flatten(x.__dask_keys__())]
        own = graph if isinstance(graph, HighLevelGraph) else cull(graph, keys)[0]
        return da.Array(own, name, x.chunks, meta=x._meta)

    return combine(*map(rebuilt, arrays))


def _as_tuple(*arrays: Array) -> tuple[Array, ...]:
    return arrays


def computed(arrays: Sequence[Array]) -> tuple[Array, ...]:
    """The arrays in memory, in the library of their chunks."""
    return tuple(dask.compute(Bundle(arrays, _as_tuple))[0])
