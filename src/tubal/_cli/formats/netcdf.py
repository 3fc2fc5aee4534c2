"""NetCDF 3 and 4, groups included."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tubal._cli.formats import cf
from tubal._compression.datasets.contents import Contents
from tubal._extras import require


def read_netcdf(path: Path, scratch: Path) -> Contents:
    with require("netCDF4", "io").Dataset(path) as file:
        _check_size(file, path.stat().st_size)
        # xarray keeps neither the variables' order nor a dimension that no variable uses.
        origin = {
            "format": "netcdf",
            "model": file.data_model,
            "order": {group.path: list(group.variables) for group in _groups(file)},
            "dimensions": {
                name: len(dim) for name, dim in file.dimensions.items() if not dim.isunlimited()
            },
        }
        undecodable = list(_undecodable_attributes(file))
    xarray = require("xarray", "io")
    groups = xarray.open_groups(path, engine="netcdf4", auto_complex=True, **cf.AS_STORED)
    for group, name, key, value in undecodable:
        (groups[group] if name is None else groups[group].variables[name]).attrs[key] = value
    return cf.with_values(groups, origin)


def write_netcdf(contents: Contents, path: Path) -> None:
    model = contents.origin.get("model", "NETCDF4")
    with require("netCDF4", "io").Dataset(path, "w", format=model) as file:
        for name, length in contents.origin.get("dimensions", {}).items():
            file.createDimension(name, length)
    for group, dataset in cf.writable(contents, _attribute).items():
        order = [*contents.origin.get("order", {}).get(group, ()), *dataset.variables]
        for variable in dataset.variables.values():
            if variable.dtype == np.float16:
                variable.encoding["dtype"] = np.float32
        unlimited = set(dataset.encoding.get("unlimited_dims", ())) & set(dataset.dims)
        dataset[[name for name in order if name in dataset.variables]].to_netcdf(
            path,
            mode="a",
            format=model,
            group=None if group == "/" else group,
            engine="netcdf4",
            unlimited_dims=unlimited,
            auto_complex=True,
        )


def _attribute(value: Any) -> Any:
    if isinstance(value, str | bytes):
        return value
    try:
        array = np.ravel(value)
    except ValueError:  # a ragged list
        return cf.as_text(value)
    if array.dtype.kind == "U":
        return array.tolist()
    if array.dtype.kind not in "biuf":
        return cf.as_text(value)
    array = array.astype({"?": "i1", "e": "f4"}.get(array.dtype.char, array.dtype))
    return array if np.ndim(value) else array[0]


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _groups(child)


def _undecodable_attributes(file: Any) -> Iterator[tuple[str, str | None, str, bytes]]:
    """Give the bytes of text that is not UTF-8, such as a Latin-1 degree sign."""
    for group in _groups(file):
        for name, owner in [(None, group), *group.variables.items()]:
            for key in owner.ncattrs():
                value = owner.getncattr(key)
                if isinstance(value, str) and "\N{REPLACEMENT CHARACTER}" in value:
                    yield group.path, name, key, owner.getncattr(key, "latin-1").encode("latin-1")


def _check_size(file: Any, held: int) -> None:
    variables = [variable for group in _groups(file) for variable in group.variables.values()]
    declared = sum(math.prod(x.shape) * (np.dtype(x.dtype).itemsize or 1) for x in variables)
    # The library reads past the end of a NetCDF-3 file as if it held zeros.
    if file.data_model.startswith("NETCDF3") and (needed := declared + _header_size(file)) > held:
        raise ValueError(f"it is truncated: it declares at least {needed} bytes, but has {held}")
    cf.check_declared(declared, held)


def _header_size(file: Any) -> int:
    """Return the fewest bytes in which NetCDF-3 can describe this file."""

    def counted(length: int) -> int:
        return 4 + length + -length % 4

    def attributes(owner: Any) -> int:
        values = {key: owner.getncattr(key, "latin-1") for key in owner.ncattrs()}
        sizes = {k: len(v) if isinstance(v, str | bytes) else v.nbytes for k, v in values.items()}
        return 8 + sum(counted(len(key)) + 4 + counted(size) for key, size in sizes.items())

    dimensions = sum(counted(len(name)) + 4 for name in file.dimensions)
    variables = sum(
        counted(len(name)) + 4 * variable.ndim + attributes(variable) + 16
        for name, variable in file.variables.items()
    )
    return 24 + dimensions + attributes(file) + variables
