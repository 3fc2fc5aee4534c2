"""How accurate a result must be, and what a slice must hold to be factorised."""

from __future__ import annotations

import math
from typing import NamedTuple

from tubal._arrays import Array, is_traced, namespace, precision


class Contract(NamedTuple):
    """The accuracy that ``solver="auto"`` promises."""

    error: float
    """Of the reconstruction error, relative to the optimal one."""
    values: float
    """Of the singular values, relative to the largest."""
    vectors: float
    """Of the vectors' orthonormality."""
    tie: float
    """Entries this close to a vector's largest tie with it when its sign is chosen."""


def contract_for(x: Array) -> Contract:
    """The contract for results in the precision of ``x``."""
    return _SINGLE if precision(x).char in "fF" else _DOUBLE


_DOUBLE = Contract(error=1e-6, values=1e-12, vectors=1e-9, tie=1e-8)
_SINGLE = Contract(error=1e-3, values=1e-5, vectors=1e-4, tie=1e-4)


def require_finite(x: Array) -> Array:
    """Pass ``x`` on, unless it holds NaN or infinity, on which LAPACK can hang."""
    if not _is_finite(x):
        raise ValueError(
            "the array holds NaN or infinity (or values that overflow when transformed), so it "
            "cannot be factorised: fill missing entries first, for example with tubal.complete"
        )
    return x


def _is_finite(x: Array) -> bool:
    if isinstance(x, float):
        return math.isfinite(x)
    xp = namespace(x)
    return is_traced(x) or bool(xp.all(xp.isfinite(x)))


def normalised(x: Array) -> tuple[Array, Array]:
    """Finite slices divided by their largest entry, and those divisors, ``(slices,)``."""
    xp = namespace(x)
    peak = require_finite(xp.max(xp.abs(x), axis=(-2, -1)))
    # Neither zero nor subnormal: complex division goes through the reciprocal.
    peak = peak + float(xp.finfo(peak.dtype).smallest_normal)
    return x / peak[:, None, None], peak
