"""Which variables are approximated, as which numbers, and along which axes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from tubal._compression.datasets.contents import Contents
from tubal._compression.datasets.gaps import implied_fills
from tubal._compression.datasets.packing import PACKING_KEYS, Packing
from tubal._compression.host import on_host

if TYPE_CHECKING:
    import xarray as xr

# A Dataset's variable with fewer entries is exact: its factors would save next to nothing.
_SMALL = 1000
# An exact variable with more entries gets an array of its own, which streams and opens lazily.
_LARGE = 2**16
# A larger variable of a file that was opened without chunks is streamed rather than loaded.
_STREAMED_BYTES = 2**27
# Attributes that name the variables which say where the data is, rather than what it is.
_REFERENCES = (
    "coordinates",
    "bounds",
    "climatology",
    "formula_terms",
    "cell_measures",
    "grid_mapping",
)


@dataclass(frozen=True)
class Plan:
    """How to store one variable outside the labels."""

    path: str
    name: Hashable
    dims: tuple[Hashable, ...]
    nbytes: int
    stored: Any
    packing: Packing | None = None
    """None for a variable that must return exactly."""
    repacked: Mapping[str, Any] = field(default_factory=dict)
    """The attributes that unpack ``stored``, if the variable itself came unpacked."""


def plan_variables(contents: Contents) -> list[Plan]:
    """Return a plan for each variable that is approximated, or exact but large."""
    alone = contents.form in ("array", "DataArray")
    plans = []
    for path, dataset in contents.groups.items():
        locating = references(dataset)
        for name, variable in dataset.variables.items():
            dtype = variable.dtype
            if not isinstance(dtype, np.dtype) or dtype.kind not in "biufcMmSU":
                continue
            is_data = name in dataset.data_vars and dtype.kind in "iufc"
            if is_data and (alone or (name not in locating and _is_measured(variable))):
                plans.append(_approximate(path, name, variable, contents.encoded))
            elif variable.size > _LARGE and name not in {*dataset.xindexes, *dataset.dims}:
                stored = _values(variable)
                plans.append(Plan(path, name, variable.dims, variable.nbytes, stored))
    return plans


def matrix_axes(plans: Sequence[Plan], axes: Any) -> list[tuple[int, int] | None]:
    """Return each variable's matrix axes; None for one that lacks them, and so chooses its own."""
    if axes is None:
        return [None] * len(plans)
    if not isinstance(axes, tuple | list) or len(axes) != 2 or axes[0] == axes[1]:
        raise ValueError(f"axes must be two different dimension names or numbers, not {axes!r}")

    def locate(axis: Any, dims: tuple[Hashable, ...]) -> int | None:
        if isinstance(axis, Integral):
            return int(axis) % len(dims) if -len(dims) <= int(axis) < len(dims) else None
        return dims.index(axis) if axis in dims else None

    found: list[tuple[int, int] | None] = []
    for plan in plans:
        rows, columns = (locate(axis, plan.dims) for axis in axes)
        found.append(
            None if rows is None or columns is None or rows == columns else (rows, columns)
        )
    if plans and not any(found):
        known = " or ".join(dict.fromkeys(repr(plan.dims) for plan in plans))
        raise ValueError(f"axes={tuple(axes)!r} are not two of the dimensions {known}")
    return found


def tube_transforms(
    plans: Sequence[Plan], axes: Sequence[tuple[int, int] | None], transform: Any
) -> list[Any]:
    """Return each variable's transform, with a dict by dimension name turned into a list."""
    if not isinstance(transform, Mapping):
        return [transform] * len(plans)
    if plans and not any(axes):
        raise ValueError(
            "a transform by dimension name needs axes too, to say which are tube modes"
        )
    tubes = [
        [dim for axis, dim in enumerate(plan.dims) if axis not in pair] if pair else []
        for plan, pair in zip(plans, axes, strict=True)
    ]
    known = list(dict.fromkeys(dim for tube in tubes for dim in tube))
    if plans and (unknown := [dim for dim in transform if dim not in known]):
        raise ValueError(f"transform names {unknown}, but the tube modes are {known}")
    return [[transform.get(dim, "cosine") for dim in tube] or "cosine" for tube in tubes]


def references(dataset: xr.Dataset) -> set[str]:
    """Return the names of the variables that say where the data is."""
    words: set[str] = set()
    owners: list[Any] = [dataset, *dataset.variables.values()]
    for owner in owners:
        metadata = {**owner.encoding, **owner.attrs}
        words.update(word for key in _REFERENCES for word in str(metadata.get(key, "")).split())
    return words


def _is_measured(variable: xr.Variable) -> bool:
    """Say whether a nearby number is as good: not so for flags, dates and enumerations."""
    attrs = variable.attrs
    coded = "flag_values" in attrs or "flag_masks" in attrs or " since " in str(attrs.get("units"))
    written = np.dtype(variable.encoding.get("dtype", variable.dtype))
    enumerated = "enum" in variable.encoding or "enum" in (written.metadata or ())
    return variable.ndim >= 2 and variable.size >= _SMALL and not (coded or enumerated)


def _values(variable: xr.Variable) -> Any:
    if variable.chunks is None and not variable._in_memory and variable.nbytes > _STREAMED_BYTES:
        variable = variable.chunk("auto")
    return on_host(variable.data)


def _approximate(path: str, name: Hashable, variable: xr.Variable, encoded: bool) -> Plan:
    values, dtype = _values(variable), variable.dtype
    known = (path, name, variable.dims, variable.nbytes)
    written = np.dtype(variable.encoding.get("dtype", dtype))
    if not encoded and dtype.kind == "f" and written.kind in "iu" and variable.size:
        attrs = {key: variable.encoding[key] for key in PACKING_KEYS if key in variable.encoding}
        packing = Packing.of(attrs, written)
        if packing.holds(values):
            lazy = hasattr(values, "map_blocks")
            stored = (
                values.map_blocks(packing.pack, dtype=packing.dtype)
                if lazy
                else packing.pack(values)
            )
            return Plan(*known, stored, packing, {**attrs, "dtype": written})
    packing = Packing.of(variable.attrs, dtype)
    if not encoded:
        # The caller sees the stored numbers, so the target is about those.
        packing = Packing(dtype, packing.fill_values)
    stored = values if packing.dtype == dtype else values.astype(packing.dtype)
    implied = implied_fills(variable, stored, encoded=encoded)
    if implied is None:
        return Plan(*known, values)
    return Plan(*known, stored, replace(packing, fill_values=(*packing.fill_values, *implied)))
