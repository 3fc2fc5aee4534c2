"""A labelled part of a reconstruction, made without building the whole."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from tubal._arguments.index import selection
from tubal._factors import Factors
from tubal._factors.spatial import block
from tubal.xarray._labels import Labels, labelled


def by_name(index: Any, labels: Labels) -> dict[Hashable, Any]:
    """A NumPy-style index as the indexers of ``isel``."""
    part = selection(index, tuple(labels.sizes.values()))
    return {
        dim: (np.arange(labels.sizes[dim]) if positions is None else positions)[squeeze]
        for dim, positions, squeeze in zip(labels.dims, part.positions, part.squeeze, strict=True)
        if positions is not None or squeeze == 0
    }


def selected(
    factors: Factors, labels: Labels, select: Callable[[xr.Dataset], xr.Dataset]
) -> xr.DataArray:
    """What ``select`` would take from the reconstruction."""
    # xarray selects from each dimension's positions, so every kind of indexer means what it
    # means there. The keys are objects, which no name of the user's can equal.
    shell, keys = object(), {dim: object() for dim in labels.dims}
    variables = {keys[dim]: xr.Variable([dim], np.arange(n)) for dim, n in labels.sizes.items()}
    picked = select(labels.coords.assign({shell: labels.template().variable, **variables}))
    wanted = {dim: picked.variables[key] for dim, key in keys.items()}
    dims = picked.variables[shell].dims

    if dims == tuple(dim for positions in wanted.values() for dim in positions.dims) and all(
        positions.ndim <= 1 for positions in wanted.values()
    ):
        data = block(factors, [np.atleast_1d(p.values) for p in wanted.values()])
        data = data[tuple(slice(None) if p.ndim else 0 for p in wanted.values())]
    else:
        data = _points(factors, wanted).transpose(*dims).data
    return labels.named(labelled(data, dims, picked.coords.to_dataset()))


def _points(factors: Factors, wanted: dict[Hashable, xr.Variable]) -> xr.Variable:
    """Pointwise indexing, from the smallest block that holds the points."""
    distinct = [np.unique(positions.values) for positions in wanted.values()]
    within = {
        dim: xr.Variable(positions.dims, np.searchsorted(each, positions.values))
        for (dim, positions), each in zip(wanted.items(), distinct, strict=True)
    }
    return xr.Variable(tuple(wanted), block(factors, distinct)).isel(within)
