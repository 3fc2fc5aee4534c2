"""A decomposition as a Dataset of only what both NetCDF and Zarr can hold."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from tubal._arrays import to_host
from tubal._factors import Factors
from tubal.xarray._labels import COMPONENT, COMPONENT_2, without
from tubal.xarray._layout import Layout

_MEMBERS = ("U", "S", "Vh", "singular_values", "ranks", "error", "relative_error")


def factors_dataset(d: Any, layout: Layout, factors: Factors) -> xr.Dataset:
    """The members of the labelled decomposition ``d``, on the input's coordinates."""
    labels, modes = layout.labels, dict(zip(layout.tube, factors.frame.modes, strict=True))
    members: dict[str, xr.Variable] = {name: getattr(d, name).variable for name in _MEMBERS}

    # A Dataset shares coordinates among its variables, so frequencies need their own dimensions.
    frequency = {dim: f"{dim}_frequency" for dim, mode in modes.items() if mode.kind != "identity"}
    for name in ("singular_values", "ranks"):
        members[name] = _renamed(members[name], frequency)
    if factors.full:
        members["Vh"] = _renamed(members["Vh"], {COMPONENT: COMPONENT_2})
        if labels.sizes[layout.column] < labels.sizes[layout.row]:
            name = "singular_values"
            members[name] = _renamed(members[name], {COMPONENT: COMPONENT_2})
    for dim, mode in modes.items():
        if mode.matrix is not None:
            members[f"{dim}_transform"] = xr.Variable((frequency[dim], dim), mode.matrix.copy())

    variables = {key: part for name, v in members.items() for key, part in _real_parts(name, v)}
    coords = without(labels.coords, {COMPONENT, COMPONENT_2} & set(labels.coords.variables))
    for name in [*variables, *frequency.values()]:
        if name in labels.dims or name in coords.variables:
            raise ValueError(
                f"to_dataset needs the name {name!r}, which the input uses for a dimension or "
                "coordinate: rename that one before svd"
            )
    stacked = [dim for dim in labels.dims if _is_stacked(coords, dim)]
    attrs = {"row_dim": str(layout.row), "column_dim": str(layout.column)}
    for dim, mode in modes.items():
        attrs[f"{dim}_transform"] = mode.kind
    if labels.name is not None:
        attrs["variable"] = str(labels.name)
    return xr.Dataset(
        {name: _writable(variable) for name, variable in variables.items()},
        {str(name): _writable(v) for name, v in coords.variables.items() if name not in stacked},
        _writable_attrs({**labels.attrs, **attrs}),
    )


def _is_stacked(coords: xr.Dataset, dim: Hashable) -> bool:
    """A MultiIndex is written as its levels, without the tuples that join them."""
    return isinstance(coords.xindexes.get(dim), xr.indexes.PandasMultiIndex)


def _renamed(variable: xr.Variable, names: Mapping[Any, Hashable]) -> xr.Variable:
    return xr.Variable([names.get(dim, dim) for dim in variable.dims], variable.data)


def _real_parts(name: str, variable: xr.Variable) -> list[tuple[str, xr.Variable]]:
    """On the host. NetCDF has no complex numbers."""
    if variable.chunks is None:
        variable = xr.Variable(variable.dims, to_host(variable.data))
    else:
        meta = np.empty((0,) * variable.ndim, variable.dtype)
        variable = xr.Variable(variable.dims, variable.data.map_blocks(to_host, meta=meta))
    if variable.dtype.kind != "c":
        return [(name, variable)]
    return [(f"{name}_real", variable.real), (f"{name}_imag", variable.imag)]


def _writable(variable: xr.Variable) -> xr.Variable:
    numeric = isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "biufMm"
    if variable.chunks is not None:
        # Zarr needs chunks of one size.
        data = variable.data.rechunk(variable.data.chunksize)
        if variable.dtype.kind in "cO":
            data = data.map_blocks(_text_or_dates, meta=np.empty((0,) * data.ndim, object))
    else:
        data = variable.to_numpy().copy() if numeric else _text_or_dates(variable.to_numpy())
    # The rest of an encoding, such as its chunks and codecs, suits only the file it came from.
    encoding = {k: v for k, v in variable.encoding.items() if k in ("units", "calendar", "dtype")}
    dims = [str(dim) for dim in variable.dims]
    attrs = _writable_attrs(variable.attrs)
    return xr.Variable(dims, data, attrs, encoding if "units" in encoding else {})


def _text_or_dates(values: Any) -> Any:
    """Strings as objects, which Zarr has a standard type for, and cftime's dates as they are."""
    if values.dtype.kind in "biuf" or all(hasattr(item, "calendar") for item in values.flat):
        return values
    text = [x.decode(errors="backslashreplace") if isinstance(x, bytes) else x for x in values.flat]
    return np.array(list(map(str, text)), object).reshape(values.shape)


def _writable_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    return {str(key): v if _is_writable(v) else str(v) for key, v in attrs.items()}


def _is_writable(value: Any) -> bool:
    """Text, a real number, or a flat sequence of one of these."""
    if isinstance(value, list | tuple | np.ndarray) and getattr(value, "ndim", 1) == 1:
        return all(isinstance(item, str) for item in value) or all(map(_is_number, value))
    return isinstance(value, str) or _is_number(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and np.asarray(value).dtype.kind in "iuf"
