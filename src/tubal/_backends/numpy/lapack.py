"""The leading eigenvectors of Hermitian matrices, by LAPACK calls that release the GIL.

Reduction to tridiagonal form, the root-free QR iteration for all eigenvalues, and inverse
iteration for the wanted vectors take under half the time of ``eigh``, and two thirds of
``dsyevr``'s. SciPy's own wrappers hold the GIL, so its Cython exports are called through ctypes.
"""

from __future__ import annotations

import ctypes
from ctypes import byref, c_char_p, c_int, c_void_p, py_object
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_lapack

from tubal._arrays import Host

_capsule_name = ctypes.PYFUNCTYPE(c_char_p, py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(c_void_p, py_object, c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_EXPORTS = vars(cython_lapack)["__pyx_capi__"]

AVAILABLE = _capsule_name(_EXPORTS["dsterf"]).startswith(b"void (int *, ")
"""Whether SciPy's LAPACK takes the 32-bit integers that are passed here."""

_PANEL = 8  # LAPACK's panel width follows its workspace; 8 beats the default 32 up to size 500.


@cache
def _routine(name: str) -> Any:
    signature = _capsule_name(_EXPORTS[name])
    pointers = [c_void_p] * (signature.count(b",") + 1)
    return ctypes.CFUNCTYPE(None, *pointers)(_capsule_pointer(_EXPORTS[name], signature))


def _addresses(x: Host) -> range:
    """Where each entry of the first axis starts. The caller keeps ``x`` alive."""
    start, step = x.ctypes.data, x[0].nbytes
    return range(start, start + len(x) * step, step)


class Tridiagonal:
    """A stack of double-precision Hermitian matrices in tridiagonal form."""

    def __init__(self, matrices: Host) -> None:
        count, size, _ = matrices.shape
        self.complex = matrices.dtype.kind == "c"
        # LAPACK reads this in Fortran order, and so sees the conjugate of each matrix.
        self.reflectors = np.array(matrices, order="C")
        self.tau = np.zeros((count, size), matrices.dtype)
        self.diagonal, self.beside = np.empty((count, size)), np.zeros((count, size))
        work = np.empty(size * (_PANEL if size < 500 else 32), matrices.dtype)
        n, length, info = byref(c_int(size)), byref(c_int(len(work))), c_int()
        flag, scratch = byref(info), work.ctypes.data

        reduce = _routine("zhetrd" if self.complex else "dsytrd")
        stored = (self.reflectors, self.diagonal, self.beside, self.tau)
        for a, d, e, tau in zip(*map(_addresses, stored), strict=True):
            reduce(b"L", n, a, n, d, e, tau, scratch, length, flag)

        self.values, spent = self.diagonal.copy(), self.beside.copy()
        """All eigenvalues, rising."""
        self.converged = True
        iterate = _routine("dsterf")
        for d, e in zip(_addresses(self.values), _addresses(spent), strict=True):
            iterate(n, d, e, flag)
            self.converged &= not info.value

    def vectors(self, rank: int) -> Host:
        """Eigenvectors of the ``rank`` largest eigenvalues as rows, rising. Check them."""
        count, size = self.values.shape
        wanted = np.ascontiguousarray(self.values[:, size - rank :])
        vectors = np.zeros((count, rank, size))
        n, k, flag = byref(c_int(size)), byref(c_int(rank)), byref(c_int())

        # One unsplit block, then LAPACK's integer workspace and its list of failures.
        integers = np.ones((4, size), np.intc)
        integers[1] = size
        blocks, splits, spare, failures = _addresses(integers)
        work = np.empty(5 * size)
        iterate, scratch = _routine("dstein"), work.ctypes.data
        given = (self.diagonal, self.beside, wanted, vectors)
        for d, e, w, z in zip(*map(_addresses, given), strict=True):
            iterate(n, d, e, k, w, blocks, splits, z, n, scratch, spare, failures, flag)

        vectors = vectors.astype(self.tau.dtype, copy=False)
        # A few vectors go fastest one reflector at a time, which the least workspace selects.
        work = np.empty(rank if rank < 32 and size < 500 else 32 * rank + 65 * 64, vectors.dtype)
        length, scratch = byref(c_int(len(work))), work.ctypes.data
        reflect = _routine("zunmtr" if self.complex else "dormtr")
        for a, tau, z in zip(*map(_addresses, (self.reflectors, self.tau, vectors)), strict=True):
            reflect(b"L", b"L", b"N", n, k, a, n, tau, z, n, scratch, length, flag)
        return vectors.conj() if self.complex else vectors
