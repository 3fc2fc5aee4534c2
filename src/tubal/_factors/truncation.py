"""Choose ranks for a tolerance, and cut factors down to smaller ranks."""

from __future__ import annotations

import math
import warnings

import numpy as np

from tubal._arrays import Array, Host, namespace
from tubal._factors.factors import Factors
from tubal._transforms import Frame


def length(sigma: Host, multiplicity: Host) -> float:
    """The norm of the slices that have these singular values, at any scale."""
    peak = float(sigma.max(initial=0)) or 1.0
    return peak * math.sqrt(multiplicity @ np.square(sigma / peak, dtype=float).sum(axis=1))


def ranks_for(
    tol: float, sigma: Host, caps: Host, multiplicity: Host, lost: float, norm: float
) -> Host:
    """The fewest components that meet ``tol``: one threshold on all singular values.

    ``sigma`` is ``(slices, width)``, and each slice keeps at most its entry of ``caps``.
    ``lost`` is the error that there is already, and ``norm`` that of the input.
    """
    if norm == 0:
        return np.zeros_like(caps)
    squares = np.square(sigma.astype(float) / norm)
    energy = squares * multiplicity[:, None]
    allowed = np.arange(sigma.shape[1]) < caps[:, None]
    unavoidable = (lost / norm) ** 2 + energy[~allowed].sum()
    if unavoidable > tol**2:
        warnings.warn(
            f"tol={tol:g} cannot be met with the components that rank and cutoff leave: "
            f"the relative error is {math.sqrt(unavoidable):.3g}",
            stacklevel=4,
        )
        return caps
    slices = np.nonzero(allowed)[0]
    # Weakest first; among equals, the later component, so that each slice keeps a prefix.
    order = np.argsort(-squares[allowed], kind="stable")[::-1]
    spent = unavoidable + np.cumsum(energy[allowed][order])
    kept = order[np.searchsorted(spent, tol**2, side="right") :]
    return np.bincount(slices[kept], minlength=len(caps)).astype(caps.dtype)


def truncated(factors: Factors, frame: Frame, ranks: Host) -> Factors:
    """Keep ``ranks`` of the present slices. Those beyond the new frame must have rank zero."""
    backend, packing, dtype = factors.backend, factors.packing, factors.real_dtype
    vectors, values = packing.rows_within(ranks), packing.scalars.rows_within(ranks)

    weights = np.repeat(np.sqrt(factors.frame.multiplicity), factors.ranks)
    weights[values] = 0
    dropped = backend.norm(backend.scale(factors.sigma, weights), dtype)
    return Factors(
        frame,
        ranks[within(factors.frame, frame)],
        backend.take(factors.left, vectors, 0),
        backend.take(factors.sigma, values, 0),
        backend.take(factors.right, vectors, 0),
        backend.apply(hypot, factors.error, dropped, dtype=dtype),
        factors.norm,
    )


def within(frame: Frame, smaller: Frame) -> Host:
    """Which slices of a frame another one with lower cutoffs holds too."""
    return np.isin(frame.index, smaller.index)


def hypot(x: Array, y: Array) -> Array:
    """The norm of two orthogonal parts."""
    return namespace(x).hypot(x, y)
