"""CuPy's factorisations, with its signatures and its ways of checking for failure."""

import numpy as np
from cupyx import geterr

from ._array import traffic, unwrap, wrap

__all__ = ["cholesky", "eigh", "eigvalsh", "qr", "solve", "svd"]

failing = set()
"""The routines that a test wants to fail."""


def _call(name, a, *rest, checks=1, **options):
    a, rest = unwrap(a), unwrap(rest)
    traffic[name] += 1
    traffic["largest batch"] = max(traffic["largest batch"], _count(a))
    routine, failed = getattr(np.linalg, name), name in failing
    try:
        result = routine(a, *rest, **options)
    except np.linalg.LinAlgError:
        eye = np.eye(*a.shape[-2:], dtype=a.dtype)
        result, failed = routine(np.broadcast_to(eye, a.shape), *rest, **options), True
    if geterr()["linalg"] == "raise":
        traffic["waits"] += checks
        if failed:
            raise np.linalg.LinAlgError(f"Error reported by {name} in cuSOLVER")
    if failed:
        result = [x * np.nan for x in result] if isinstance(result, tuple) else result * np.nan
    return wrap(result)


def _count(a):
    return int(np.prod(a.shape[:-2]))


def svd(a, full_matrices=True, compute_uv=True):
    traffic["looped svd"] += _count(a) if max(a.shape[-2:]) > 32 else 0
    return _call("svd", a, full_matrices=full_matrices, compute_uv=compute_uv)


def qr(a, mode="reduced"):
    return _call("qr", a, mode=mode, checks=2)


def eigh(a, UPLO="L"):
    return _call("eigh", a, UPLO=UPLO)


def eigvalsh(a, UPLO="L"):
    return _call("eigvalsh", a, UPLO=UPLO)


def cholesky(a):
    return _call("cholesky", a)


def solve(a, b):
    if a.shape[:-1] != b.shape[:-1]:
        raise ValueError("a must have (..., M, M) shape and b must have (..., M, K)")
    return _call("solve", a, b, checks=2 * _count(a) if a.shape[-1] > 256 else 1)


def lstsq(a, b, rcond="warn"):
    raise NotImplementedError("array-api-compat imports this name, and tubal never calls it")
