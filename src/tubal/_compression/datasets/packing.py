"""Variables whose stored numbers stand for others: ``value = stored * scale + offset``.

They are compressed as stored, so that writing them back rounds nothing a second time. The target
and the errors are about the values, and are converted here.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tubal._compression.target import Target
from tubal._extras import require

PACKING_KEYS = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")

# What NetCDF puts in a floating-point entry that was never written.
_UNWRITTEN = 9.969209968386869e36


@dataclass(frozen=True)
class Packing:
    """The CF attributes of a variable, checked."""

    dtype: np.dtype[Any]
    fill_values: tuple[Any, ...] = ()
    scale: Any = 1
    offset: Any = 0

    @classmethod
    def of(cls, attrs: Mapping[Any, Any], declared: np.dtype[Any]) -> Packing:
        """Read the attributes of a variable that is stored as ``declared``."""
        dtype = declared
        signs = {"true": "u", "false": "i"}
        if dtype.kind in "iu" and (kind := signs.get(str(attrs.get("_Unsigned")).lower())):
            dtype = np.dtype(f"{kind}{dtype.itemsize}")
        marks = [*numbers_of(attrs.get("_FillValue")), *numbers_of(attrs.get("missing_value"))]
        if "_FillValue" not in attrs and dtype.kind == "f" and dtype.itemsize > 2:
            marks.append(_UNWRITTEN)
        with np.errstate(all="ignore"):
            casts = [(mark, np.array(mark).astype(dtype)) for mark in marks]
        fills = [
            cast[()]
            for mark, cast in casts
            if dtype.kind in "fc" or mark in (cast, cast.astype(declared))
        ]
        scale = [*numbers_of(attrs.get("scale_factor")), 1][0]
        offset = [*numbers_of(attrs.get("add_offset")), 0][0]
        return cls(dtype, tuple(dict.fromkeys(fills)), scale, offset)

    def pack(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the integers nearest to ``values``."""
        with np.errstate(all="ignore"):
            nearest = np.rint((values.astype(float) - self.offset) / self.scale)
            stored: NDArray[Any] = nearest.astype(self.dtype)
        return (
            np.where(np.isnan(values), self.fill_values[0], stored) if self.fill_values else stored
        )

    def unpack(self, stored: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
        """Return the values, rounded step by step as xarray rounds them."""
        values = np.array(stored, dtype)
        values *= self.scale
        values += self.offset
        values[np.isin(stored, self.fill_values)] = np.nan
        return values

    def holds(self, values: Any) -> bool:
        """Say whether packing ``values`` loses nothing, as when they were read from such a file."""

        def survives(block: NDArray[Any]) -> Any:
            back = self.unpack(self.pack(block), block.dtype)
            return (back == block) | (np.isnan(back) & np.isnan(block))

        return bool(in_blocks(values).map_blocks(survives, dtype=bool).all())

    def convert(self, target: Target, stored: Any) -> tuple[Target | None, float]:
        """Return a target on ``stored`` that implies ``target`` on the values.

        It is None if only an exact copy does. The second result turns a relative error of the
        stored numbers into one of the values.
        """
        if self.scale == 1 and self.offset == 0:
            return target, 1.0
        scale, offset = abs(float(self.scale)), abs(float(self.offset))
        count, low, high, stored_norm, norm = self._measure(stored)
        if not (scale and norm and low < high):
            return (target if target.kind == "ratio" else None), 1.0
        relative = scale * stored_norm / norm
        if target.kind == "ratio":
            return target, relative

        # Readers unpack in the attributes' precision. That moves an entry, and its original, by
        # up to half an eps at each of three steps.
        single = any(np.asarray(x).dtype == "f4" for x in (self.scale, self.offset, low))
        eps = float(np.finfo("f4" if single or self.dtype == "f4" else "f8").eps)
        rounding = eps * (3 * scale * max(abs(low), abs(high)) + offset)

        def allowed(error: float) -> float:
            # An integer that changed is off by at least one, which bounds the rounding's share.
            whole = error / (scale + rounding) if self.dtype.kind in "iu" else 0
            return max(whole, (error - rounding) / scale)

        if target.kind == "max_error":
            error = allowed(target.value)
            return (Target("max_error", error) if error > 0 else None), relative
        if target.kind == "tol":
            error = allowed(target.value * (norm / math.sqrt(count) - rounding))
        else:
            error = allowed((scale * (high - low) - rounding) * 10 ** (-target.value / 20))
        tol = min(error * math.sqrt(count) / stored_norm, 0.99)
        return (Target("tol", tol) if tol > 0 else None), relative

    def _measure(self, stored: Any) -> tuple[float, ...]:
        """Return the valid entries' count, extremes and norm, and the norm of their values."""

        def measure(block: NDArray[Any]) -> list[Any]:
            valid = block[np.isfinite(block) & ~np.isin(block, self.fill_values)].astype(float)
            extremes = [valid.min(initial=math.inf), valid.max(initial=-math.inf)]
            stored_norm = np.linalg.norm(valid)
            valid *= self.scale
            valid += self.offset
            return [valid.size, *extremes, stored_norm, np.linalg.norm(valid)]

        dask = require("dask", "io")
        blocks = in_blocks(stored).to_delayed().ravel()
        parts = dask.compute(*map(dask.delayed(measure), blocks))
        counts, lows, highs, stored_norms, norms = np.array(parts, float).T.tolist()
        return sum(counts), min(lows), max(highs), math.hypot(*stored_norms), math.hypot(*norms)


def in_blocks(array: Any) -> Any:
    """Return ``array`` as a Dask array, so that a pass over it needs little memory."""
    if not isinstance(array, np.ndarray):
        return array
    return require("dask.array", "io").from_array(array, chunks="16 MiB", name=False)


def numbers_of(attribute: Any) -> list[Any]:
    """Return the finite numbers of an attribute, which a careless file may give as text."""
    values = np.ravel(attribute)
    return list(values[np.isfinite(values)]) if values.dtype.kind in "iuf" else []
