"""What users would run without tubal: `mprod`, or a recipe of SciPy's FFTs and NumPy's linalg.

Arrays are (rows, *tube, columns). The factors stay in the transform's domain, as ours do.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft


def _tube(a):
    return tuple(range(a.ndim - 2))


def to_slices(a, transform="cosine"):
    forward = scipy.fft.rfftn if transform == "fourier" else scipy.fft.dctn
    return forward(np.moveaxis(a, 0, -2), axes=_tube(a), norm="ortho", workers=-1)


def from_slices(x):
    return np.moveaxis(scipy.fft.idctn(x, axes=_tube(x), norm="ortho", workers=-1), -2, 0)


class Factors(NamedTuple):
    u: np.ndarray
    sigma: np.ndarray
    vh: np.ndarray
    error: float

    def reconstruct(self):
        return from_slices((self.u * self.sigma[..., None, :]) @ self.vh)


def recipe_factors(a):
    return np.linalg.svd(to_slices(a), full_matrices=False)


def recipe_svd(a, rank=None, *, cutoff=None, tol=None, transform="cosine"):
    """With `cutoff` or `"fourier"`, for one tube mode."""
    x, lost = to_slices(a, transform), 0.0
    if cutoff:
        x, lost = x[:cutoff], np.linalg.norm(x[cutoff:].ravel(order="K")) ** 2
    u, s, vh = np.linalg.svd(x, full_matrices=False)
    energy = np.square(s, dtype=float)
    if transform == "fourier":
        energy[1 : (a.shape[1] + 1) // 2] *= 2
    if tol:
        spent = np.cumsum(np.sort(energy, axis=None))
        lost = spent[np.searchsorted(spent, tol**2 * spent[-1], side="right") - 1]
    elif rank:
        lost += energy[..., rank:].sum()
    return Factors(u[..., :rank], s[..., :rank], vh[..., :rank, :], float(np.sqrt(lost)))


def recipe_matmul(a, b):
    """The ⋆c-product, for one tube mode."""
    n = a.shape[1]
    first_column = np.sqrt(np.where(np.arange(n), 2, 1) / n) * np.cos(
        np.pi * np.arange(n) / (2 * n)
    )
    product = to_slices(a) @ to_slices(b)
    product /= first_column[:, None, None]
    return from_slices(product)


def recipe_qr(a):
    return [from_slices(x) for x in np.linalg.qr(to_slices(a))]


def tube_last(a):
    """mprod's layout, made before the clock starts."""
    return np.ascontiguousarray(np.moveaxis(a, 1, -1))


def mprod_svd(a, rank=None):
    from mprod import generate_dct
    from mprod.decompositions import svdm

    u, s, v = svdm(a, *generate_dct(a.shape[-1]), hats=True)
    return Factors(u, s, v, float(np.sqrt(np.square(s[rank:], dtype=float).sum())))
