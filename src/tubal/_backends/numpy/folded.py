"""The DCT as matrix products of half the size or less.

Even cosines are symmetric about the middle of a tube and odd ones antisymmetric, so they need
only the sums or the differences of its two halves. The sums fold again in the same way. That
leaves a third of the arithmetic, at which BLAS beats an FFT up to lengths of a few hundred.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from tubal._arrays import DType, Host
from tubal._backends.numpy import tuning
from tubal._transforms import Mode


@lru_cache(maxsize=16)
def _matrices(n: int, dtype: DType) -> tuple[list[Host], Host]:
    """The matrix for the differences of each fold, and the one for the last sums."""
    rows = Mode("dct", n).analysis.astype(dtype)
    odd = []
    while rows.shape[1] >= tuning.FOLD_LENGTH:
        length = rows.shape[1]
        odd.append(rows[1::2, : length // 2].copy())
        rows = rows[::2, : (length + 1) // 2]
        if length % 2:
            break  # The middle entry has no partner, so these sums are not symmetric.
    return odd, rows.copy()


def dct(x: Host) -> Host:
    """The orthonormal DCT-II along axis 1 of a real array of order 3."""
    odd, even = _matrices(x.shape[1], x.dtype)
    result = target = np.empty(x.shape, x.dtype)
    for matrix in odd:
        half = matrix.shape[1]
        front, back = x[:, :half], x[:, : -half - 1 : -1]
        np.matmul(matrix, front - back, out=target[:, 1::2])
        target = target[:, ::2]
        sums = np.empty(target.shape, x.dtype)
        np.add(front, back, out=sums[:, :half])
        sums[:, half:] = x[:, half:-half]
        x = sums
    np.matmul(even, x, out=target)
    return result


def idct(x: Host) -> Host:
    """The inverse of `dct`."""
    odd, even = _matrices(x.shape[1], x.dtype)
    sums: Host = even.T @ x[:, :: 2 ** len(odd)]
    for fold, matrix in reversed(list(enumerate(odd))):
        half, source = matrix.shape[1], x[:, :: 2**fold]
        differences = matrix.T @ source[:, 1::2]
        result = np.empty(source.shape, x.dtype)
        np.add(sums[:, :half], differences, out=result[:, :half])
        np.subtract(sums[:, :half], differences, out=result[:, : -half - 1 : -1])
        result[:, half:-half] = sums[:, half:]
        sums = result
    return sums
