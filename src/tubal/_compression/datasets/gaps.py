"""Stored numbers that readers take for gaps, though no attribute lists them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tubal._compression.datasets.packing import in_blocks, numbers_of
from tubal._extras import require

if TYPE_CHECKING:
    import xarray as xr

# What NetCDF puts in an integer that was never written. Bytes have no such value.
_UNWRITTEN = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
}
# The codec compares every entry with every fill value.
_MOST = 32


def implied_fills(variable: xr.Variable, stored: Any, *, encoded: bool) -> list[Any] | None:
    """Return those numbers, or None if they are too many and the variable must be exact."""
    # A Zarr array's own fill value, unless it is the default of zero.
    fills = [x for x in numbers_of(variable.encoding.get("fill_value")) if x]
    if encoded:
        attrs, kind = variable.attrs, variable.dtype.str[1:]
        if "_FillValue" not in attrs and kind in _UNWRITTEN:
            fills.append(variable.dtype.type(_UNWRITTEN[kind]))
        fills += _invalid(attrs, stored, variable.dtype)
    with np.errstate(all="ignore"):
        return (
            [np.array(x).astype(stored.dtype)[()] for x in fills] if len(fills) <= _MOST else None
        )


def _invalid(attrs: Any, stored: Any, declared: np.dtype[Any]) -> list[Any]:
    """Return the distinct numbers outside the valid range, or enough of them to be too many."""
    limits = [[*numbers_of(attrs.get(key)), None][0] for key in ("valid_min", "valid_max")]
    if len(both := numbers_of(attrs.get("valid_range"))) == 2:
        limits = both
    if limits == [None, None] or not stored.size or stored.dtype.kind == "c":
        return []
    # Under _Unsigned, the limits are declared as signed too.
    low, high = (
        x.astype(stored.dtype) if x is not None and x.dtype == declared else x for x in limits
    )

    def outside(block: NDArray[Any]) -> NDArray[Any]:
        wrong = (low is not None and block < low) | (high is not None and block > high)
        return np.unique(block[wrong & np.isfinite(block)])[: _MOST + 1]

    dask = require("dask", "io")
    parts = dask.compute(*map(dask.delayed(outside), in_blocks(stored).to_delayed().ravel()))
    return list(np.unique(np.concatenate(parts)))
