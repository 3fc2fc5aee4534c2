"""The accuracy that `tubal.svd` promises, as one assertion."""

from typing import NamedTuple

import numpy as np

import oracle


class Bounds(NamedTuple):
    of_error: float
    of_norm: float
    values: float
    vectors: float


DOUBLE = Bounds(1e-6, 1e-13, 1e-12, 1e-9)
SINGLE = Bounds(1e-3, 1e-5, 1e-5, 1e-4)


def assert_orthonormal(xp, d, tol):
    """The kept vectors of every slice are orthonormal, and the dropped ones zero."""
    for factor in (d.U, d.V):
        stack = oracle.slices(xp.to_numpy(factor), d.transform)
        k = stack.shape[-1]
        kept = np.arange(k) < xp.to_numpy(d.ranks)[..., None]
        xp.assert_close(stack.conj().mT @ stack, kept[..., None] * np.eye(k), tol, scale=1)


def assert_as_good_as_direct(xp, a, d, transform):
    """`d` is, within the promised bounds, the best approximation of `a` with its ranks."""
    a, d = xp.to_numpy(a), d.compute()
    bounds = DOUBLE if np.finfo(a.dtype).bits == 64 else SINGLE
    # The oracle works at a scale near 1, which a power of two reaches without rounding.
    scale = 2.0 ** np.frexp(np.abs(a).max())[1].astype(float)
    a = a / np.float64(scale)
    norm, s = oracle.norm(a), oracle.svdvals(a, transform)
    kept = np.arange(s.shape[-1]) < xp.to_numpy(d.ranks)[..., None]

    error = oracle.norm(a - xp.to_numpy(d.reconstruct()) / np.float64(scale))
    assert error <= oracle.norm(s * ~kept) * (1 + bounds.of_error) + bounds.of_norm * norm
    slack = bounds.of_error * error + bounds.of_norm * norm
    assert abs(float(d.error) / scale - error) <= slack
    assert abs(float(d.relative_error) * norm - error) <= slack
    assert np.isfinite(float(d.relative_error))

    values = xp.to_numpy(d.singular_values) / np.float64(scale)
    xp.assert_close(values, (s * kept)[..., : values.shape[-1]], bounds.values, scale=s.max())
    assert_orthonormal(xp, d, bounds.vectors)
