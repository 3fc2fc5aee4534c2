"""What a user's type checker sees. `nox -s types` checks this file; nothing runs it."""

from typing import Any, assert_type

import dask.array as da
import numpy as np
from numpy.typing import NDArray

import tubal

Floats = NDArray[np.float64]


def arrays_keep_their_type(a: Floats, lazy: da.Array) -> None:
    assert_type(tubal.matmul(a, a, transform=("fourier", a), axes=(0, 1)), Floats)
    assert_type(tubal.matmul(lazy, lazy), da.Array)
    assert_type(tubal.transpose(a), Floats)
    assert_type(tubal.inv(lazy), da.Array)
    assert_type(tubal.lstsq(a, a, rtol=1e-9), Floats)
    assert_type(tubal.qr(a), tuple[Floats, Floats])
    assert_type(tubal.eye(3, (4,), like=lazy), da.Array)


def lists_become_numpy() -> None:
    assert_type(tubal.inv([[1.0, 2.0], [3.0, 4.0]]), NDArray[Any])
    assert_type(tubal.eye(3, (4,)), NDArray[Any])


def a_decomposition_knows_its_arrays(a: Floats, lazy: da.Array) -> None:
    d = tubal.svd(a, 2, cutoff=(3, None))
    assert_type(d, tubal.Decomposition[Floats])
    u, _, _ = d
    assert_type(u, Floats)
    assert_type(d.truncate(tol=0.1).reconstruct(np.s_[0]), Floats)
    assert_type(d.shape, tuple[int, ...])
    assert_type(d.compression_ratio, float)
    assert_type(tubal.svd(lazy, 2).persist().U, da.Array)


def mistakes_are_caught(a: Floats) -> None:
    """Strict mypy fails on an ignore comment that is not needed."""
    tubal.svd(a, solver="qr")  # type: ignore[arg-type]
    tubal.svd(a, 2.5)  # type: ignore[arg-type]
    tubal.norm(a, "max")  # type: ignore[arg-type]
    tubal.matmul(a, a, "fourier")  # type: ignore[call-arg]
