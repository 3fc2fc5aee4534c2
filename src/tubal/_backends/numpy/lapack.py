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
from tubal._backends.numpy import tuning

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
    start, step = x.ctypes.data, x.nbytes // len(x)
    return range(start, start + len(x) * step, step)


def _integers(*values: int) -> list[Any]:
    """Fortran takes every argument by reference."""
    return [byref(c_int(value)) for value in values]


def _require_convergence(info: c_int) -> None:
    if info.value:
        raise np.linalg.LinAlgError('eigenvalues did not converge: pass solver="direct"')


class Tridiagonal:
    """A stack of finite double-precision Hermitian matrices, reduced in place to tridiagonal."""

    def __init__(self, matrices: Host) -> None:
        count, size, _ = matrices.shape
        self.complex = matrices.dtype.kind == "c"
        # LAPACK reads this in Fortran order, and so sees the conjugate of each matrix.
        self.reflectors = np.ascontiguousarray(matrices)
        self.tau = np.zeros((count, size), matrices.dtype)
        self.diagonal, self.beside = np.empty((count, size)), np.zeros((count, size))
        work = np.empty(size * (_PANEL if size < 500 else 32), matrices.dtype)
        (n, length), info = _integers(size, len(work)), c_int()
        flag, scratch = byref(info), work.ctypes.data

        reduce = _routine("zhetrd" if self.complex else "dsytrd")
        stored = (self.reflectors, self.diagonal, self.beside, self.tau)
        for a, d, e, tau in zip(*map(_addresses, stored), strict=True):
            reduce(b"L", n, a, n, d, e, tau, scratch, length, flag)

        self.values, spent = self.diagonal.copy(), self.beside.copy()
        """All eigenvalues, rising."""
        iterate = _routine("dsterf")
        for d, e in zip(_addresses(self.values), _addresses(spent), strict=True):
            iterate(n, d, e, flag)
            _require_convergence(info)

    def vectors(self, rank: int) -> Host:
        """Eigenvectors of the ``rank`` largest eigenvalues as rows, falling."""
        size = self.values.shape[1]
        few = rank <= tuning.PARTIAL_EIGEN_SHARE * size
        if not (few and self._are_eigenvectors(vectors := self._by_inverse_iteration(rank))):
            vectors = self._by_division()[:, size - rank :]
        vectors = np.ascontiguousarray(vectors[:, ::-1], self.tau.dtype)

        # A few vectors go fastest one reflector at a time, which the least workspace selects.
        work = np.empty(rank if rank < 32 and size < 500 else 32 * rank + 65 * 64, vectors.dtype)
        n, k, length, flag = _integers(size, rank, len(work), 0)
        reflect, scratch = _routine("zunmtr" if self.complex else "dormtr"), work.ctypes.data
        for a, tau, z in zip(*map(_addresses, (self.reflectors, self.tau, vectors)), strict=True):
            reflect(b"L", b"L", b"N", n, k, a, n, tau, z, n, scratch, length, flag)
        return vectors.conj() if self.complex else vectors

    def _by_inverse_iteration(self, rank: int) -> Host:
        """The leading eigenvectors of the tridiagonal matrices."""
        count, size = self.values.shape
        wanted = np.ascontiguousarray(self.values[:, size - rank :])
        vectors, work = np.zeros((count, rank, size)), np.empty(5 * size)
        # One unsplit block, then LAPACK's integer workspace and its list of failures.
        lists = np.ones((4, size), np.intc)
        lists[1] = size
        blocks, splits, spare, failures = _addresses(lists)
        n, k, flag = _integers(size, rank, 0)
        iterate, scratch = _routine("dstein"), work.ctypes.data
        given = (self.diagonal, self.beside, wanted, vectors)
        for d, e, w, z in zip(*map(_addresses, given), strict=True):
            iterate(n, d, e, k, w, blocks, splits, z, n, scratch, spare, failures, flag)
        return vectors

    def _are_eigenvectors(self, vectors: Host) -> bool:
        """Inverse iteration can lose accuracy inside a tight cluster, and does not say so."""
        eps, rank, beside = np.finfo(float).eps, vectors.shape[1], self.beside[:, None, :-1]
        residual = self.diagonal[:, None] - self.values[:, -rank:, None]
        residual *= vectors
        residual[..., 1:] += beside * vectors[..., :-1]
        residual[..., :-1] += beside * vectors[..., 1:]
        accurate = np.abs(residual, out=residual).max(axis=(1, 2)) <= 16 * eps * self.values[:, -1]
        defect = np.abs(vectors @ vectors.mT - np.eye(rank)).max()
        return bool(accurate.all() and defect <= 256 * eps)

    def _by_division(self) -> Host:
        """All their eigenvectors, by divide and conquer."""
        count, size = self.values.shape
        vectors = np.zeros((count, size, size))
        work, spare = np.empty(1 + 4 * size + size**2), np.empty(3 + 5 * size, np.intc)
        (n, length, spares), info = _integers(size, len(work), len(spare)), c_int()
        flag = byref(info)
        divide, given = _routine("dstedc"), (self.diagonal.copy(), self.beside.copy(), vectors)
        for d, e, z in zip(*map(_addresses, given), strict=True):
            divide(b"I", n, d, e, z, n, work.ctypes.data, length, spare.ctypes.data, spares, flag)
            _require_convergence(info)
        return vectors
