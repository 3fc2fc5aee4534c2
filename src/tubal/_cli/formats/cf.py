"""What NetCDF and Zarr share: reading values as they are stored, and writing them back so."""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tubal._cli.formats import streaming
from tubal._compression.datasets.contents import Contents
from tubal._extras import require
from tubal._storage import check_fits

# Nothing is decoded, so nothing can fail to decode, and nothing is rounded on the way back.
AS_STORED: dict[str, Any] = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
    "decode_coords": False,
    "create_default_indexes": False,
    "cache": False,
}

# Unwritten chunks take no room, so a file may declare far more than it holds. Past both of
# these, it is damaged rather than sparse.
_PLAUSIBLE_BYTES = 2**30
_PLAUSIBLE_RATIO = 10**5


def check_declared(declared: int, held: int) -> None:
    """Refuse sizes that no file of ``held`` bytes could have."""
    if declared > max(_PLAUSIBLE_BYTES, _PLAUSIBLE_RATIO * held):
        raise ValueError(f"it declares {declared:,} bytes of values, but has only {held:,} bytes")


def with_values(groups: Mapping[str, Any], origin: Mapping[str, Any]) -> Contents:
    """Return lazily opened groups with their indexes, and NumPy or Dask values."""
    loaded, room = {}, streaming.IN_MEMORY_BYTES
    small = room // 2**10
    for path, dataset in groups.items():
        for name, variable in dataset.variables.items():
            if name in dataset.dims or variable.dtype.hasobject or variable.nbytes <= small:
                check_fits(variable.shape, variable.dtype)
                variable.load()
            elif variable.nbytes <= room:
                room -= variable.nbytes
                variable.load()
            else:
                variable.data = _chunked(variable)
        indexed = {name: x.variable for name, x in dataset.coords.items() if x.dims == (name,)}
        coords = require("xarray", "io").Coordinates(indexed)
        loaded[path] = dataset.assign_coords(coords)
    return Contents.of_file(loaded, encoded=True, origin=origin)


def writable(contents: Contents, attribute: Callable[[Any], Any]) -> dict[str, Any]:
    """Return groups that xarray writes as they are, with attributes that the format can hold."""
    groups = {}
    for path, original in contents.groups.items():
        stacked = [dim for dim in original.dims if hasattr(original.indexes.get(dim), "levels")]
        dataset: Any = original.reset_index(stacked) if stacked else original.copy()
        names = {*dataset.variables, *dataset.dims}
        dataset = dataset.rename({name: str(name) for name in names if not isinstance(name, str)})
        for owner in (dataset, *dataset.variables.values()):
            owner.attrs = {str(key): attribute(value) for key, value in owner.attrs.items()}
        for variable in dataset.variables.values():
            if contents.encoded and "_FillValue" not in variable.attrs:
                variable.encoding["_FillValue"] = None  # or xarray would add one
        groups[path] = dataset
    return groups


def as_text(value: Any) -> str:
    """Return an attribute that a format has no type for, as JSON."""
    return json.dumps(value, ensure_ascii=False, skipkeys=True, default=_plain)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


class _Values:
    """A lazily opened variable as a plain array: Dask would take it for one of its collections."""

    def __init__(self, variable: Any) -> None:
        self._variable = variable.copy(deep=False)
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim

    def __getitem__(self, index: Any) -> Any:
        return self._variable[index].to_numpy()


def _chunked(variable: Any) -> Any:
    """Chunk along the file's own chunks, each of which is unpacked whole whenever it is touched."""
    da = require("dask.array", "io")
    own = variable.encoding.get("chunksizes") or variable.encoding.get("chunks")
    chunks = streaming.slabs(variable)
    if own and len(own) == variable.ndim:
        limit = max(streaming.CHUNK_BYTES, math.prod(own) * variable.dtype.itemsize)
        chunks = da.core.normalize_chunks("auto", variable.shape, limit, variable.dtype, tuple(own))
    # Dimensions may repeat, as in a covariance matrix, so chunk by position.
    meta = np.empty((0,) * variable.ndim, variable.dtype)
    return da.from_array(_Values(variable), chunks, name=False, fancy=False, meta=meta)
