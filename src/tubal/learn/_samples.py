"""Let samples in, with scikit-learn's checks but without loading a Dask array."""

from __future__ import annotations

import math
import sys
from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np
from sklearn.utils import check_array

from tubal._arguments import admit, positive_int
from tubal._arguments.arrays import as_array
from tubal._arguments.scalars import listed
from tubal._arrays import to_host
from tubal.learn._batches import Batches, InMemory


class Layout(NamedTuple):
    """What one sample is like."""

    shape: tuple[int, ...]
    """``(rows, *tube_shape)``."""
    given: tuple[int, ...]
    """As in the training set: `shape`, or flat."""
    dims: tuple[Any, ...] | None
    """The dimension names, if the training set was a DataArray."""
    indexes: dict[Any, Any]
    """The coordinates of those that have any."""
    takes_flat: bool


def batches_of(X: Any, estimator: str) -> Batches:
    """Finite real numbers of order 2 or more. Integers stay as they are."""
    if _dims(X) is not None:
        X = X.data
    lazy = compat.is_dask_array(X)
    if not lazy:
        if isinstance(X, np.ma.MaskedArray) or compat.is_array_api_obj(X):
            X = to_host(as_array("X", X))
        X = check_array(X, allow_nd=True, estimator=estimator, input_name="X")
    _, (array,), dtype = admit(X=X)
    if not lazy:
        return InMemory(array, dtype)
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported: X has dtype {array.dtype}")
    from tubal.learn._chunks import Chunked

    return Chunked(array, dtype, estimator)


def training_samples(X: Any, sample_shape: Any, estimator: str) -> tuple[Batches, Layout]:
    """The samples that set the layout."""
    batches = batches_of(X, estimator)
    given = tuple(batches.array.shape[1:])
    shape = given if sample_shape is None else _sample_shape(sample_shape)
    if given not in (shape, (math.prod(shape),)):
        raise ValueError(
            f"sample_shape={sample_shape!r} does not fit X of shape {batches.array.shape}: "
            f"each sample must have that shape, or be flat with {math.prod(shape)} features"
        )
    dims = (_dims(X) or ())[1:]
    indexes = {dim: X.indexes[dim] for dim in dims if dim in X.indexes}
    return batches, Layout(shape, given, dims or None, indexes, sample_shape is not None)


def new_samples(X: Any, layout: Layout, estimator: str) -> Batches:
    """Samples like those of the training set. A DataArray's dimensions are matched by name."""
    dims = _dims(X)
    if dims and layout.dims and len(dims) == len(layout.dims) + 1:
        X = _aligned(X, layout.dims, layout.indexes, estimator)
    batches = batches_of(X, estimator)
    given = tuple(batches.array.shape[1:])
    flat = layout.takes_flat and given == (math.prod(layout.shape),)
    if flat or given in (layout.given, layout.shape):
        return batches
    if len(given) == len(layout.given) == 1:
        raise ValueError(
            f"X has {given[0]} features, but {estimator} is expecting {layout.given[0]} features "
            "as input."
        )
    raise ValueError(
        f"X has samples of shape {given}, but {estimator} is expecting samples of shape "
        f"{layout.given} as input. Samples lie along axis 0: for a single one, pass X[None]."
    )


def _aligned(X: Any, dims: tuple[Any, ...], indexes: dict[Any, Any], estimator: str) -> Any:
    if not set(dims) <= set(X.dims):
        raise ValueError(
            f"X has dimensions {X.dims}, but {estimator} was fitted on samples over {dims}: "
            "rename them, or pass X.data to go by position"
        )
    for dim, index in indexes.items():
        if dim in X.indexes and not X.indexes[dim].equals(index):
            raise ValueError(
                f"the coordinate {dim!r} of X differs from the training set's: "
                "reindex it, or pass X.data to go by position"
            )
    return X.transpose(..., *dims)


def _dims(X: Any) -> tuple[Any, ...] | None:
    xarray = sys.modules.get("xarray")
    return tuple(X.dims) if xarray and isinstance(X, xarray.DataArray) else None


def _sample_shape(value: Any) -> tuple[int, ...]:
    lengths = listed(value)
    if not isinstance(lengths, list | tuple) or not lengths:
        raise TypeError(f"sample_shape must be a tuple (rows, *tube_shape), not {value!r}")
    return tuple(positive_int("each entry of sample_shape", n) for n in lengths)
