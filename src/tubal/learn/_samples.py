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
    dims = _dims(X)
    return batches, Layout(shape, given, dims and dims[1:])


def new_samples(X: Any, layout: Layout, estimator: str) -> Batches:
    """Samples like those of the training set. A DataArray's dimensions are matched by name."""
    dims = _dims(X)
    if dims and layout.dims and set(layout.dims) <= set(dims):
        X = X.transpose(..., *layout.dims)
    batches = batches_of(X, estimator)
    given = tuple(batches.array.shape[1:])
    if given in (layout.given, layout.shape):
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


def _dims(X: Any) -> tuple[Any, ...] | None:
    xarray = sys.modules.get("xarray")
    return tuple(X.dims) if xarray and isinstance(X, xarray.DataArray) else None


def _sample_shape(value: Any) -> tuple[int, ...]:
    lengths = listed(value)
    if not isinstance(lengths, list | tuple) or not lengths:
        raise TypeError(f"sample_shape must be a tuple (rows, *tube_shape), not {value!r}")
    return tuple(positive_int("each entry of sample_shape", n) for n in lengths)
