"""NumPy's fast primitives give what SciPy's and NumPy's plain ones do."""

import numpy as np
import pytest
import scipy.fft

import libraries
import oracle
import tubal
from contract import assert_as_good_as_direct
from tubal._backends.numpy import NUMPY, lapack


@pytest.mark.parametrize("length", [49, 50, 96, 98, 100, 181, 256, 300, 511, 600])
@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
def test_every_route_of_the_dct_is_scipys(length, dtype, rng):
    a = rng.normal(size=(2, length, 3)).astype(dtype)
    tol = 40 * np.finfo(dtype).eps
    spectrum = scipy.fft.dct(a, axis=1, norm="ortho")
    np.testing.assert_allclose(tubal.to_spectrum(a, transform="dct"), spectrum, atol=tol)
    np.testing.assert_allclose(tubal.from_spectrum(spectrum, transform="dct"), a, atol=tol)


@pytest.mark.parametrize("axes", [(0, 2), (2, 0), (1, 2), (2, 1), (0, 1)])
@pytest.mark.parametrize("rows", [1, 5])
def test_tubes_transformed_in_one_call_give_what_the_matrix_gives(axes, rows, rng):
    a = np.ascontiguousarray(np.moveaxis(rng.normal(size=(rows, rows, 60)), (0, 1), axes))
    a.flags.writeable = False

    def results(**how):
        d = tubal.svd(a, 1, **how)
        yield from (d.reconstruct(), *d, d.expand(d.project(a)), d.reconstruct(np.s_[:1, :1, :1]))
        yield from (d.reconstruct(), tubal.matmul(a, a, **how), *tubal.qr(a, **how))
        yield from (tubal.solve(a, a, **how), tubal.pinv(a, **how), tubal.shrink(a, 2, **how))

    matrix = scipy.fft.dct(np.eye(60), axis=0, norm="ortho")
    fast, plain = (list(results(transform=t, axes=axes)) for t in ("dct", matrix))
    for found, expected in zip(fast, plain, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("rank", [1, 7, 28, 60])
@pytest.mark.parametrize("is_complex", [False, True])
def test_lapack_gives_the_leading_eigenvectors(rank, is_complex, rng):
    x = rng.normal(size=(3, 70, 90)) + (1j * rng.normal(size=(3, 70, 90)) if is_complex else 0)
    gram = x @ x.conj().mT
    values, vectors = np.linalg.eigh(gram)
    reduced = lapack.Tridiagonal(gram)
    np.testing.assert_allclose(reduced.values, values, atol=1e-10)
    overlap = reduced.vectors(rank).conj() @ vectors[..., : -rank - 1 : -1]
    np.testing.assert_allclose(
        np.abs(overlap), np.broadcast_to(np.eye(rank), overlap.shape), atol=1e-9
    )


def test_eigenvectors_that_went_wrong_are_recomputed(monkeypatch, rng):
    found = lapack.Tridiagonal._by_inverse_iteration
    monkeypatch.setattr(lapack.Tridiagonal, "_by_inverse_iteration", lambda *a: found(*a) + 1e-7)
    a = rng.normal(size=(30, 3, 40))
    assert_as_good_as_direct(libraries.load("numpy"), a, tubal.svd(a, 4), "cosine")


def test_the_qr_iteration_takes_over_when_divide_and_conquer_fails(monkeypatch, rng):
    a = rng.normal(size=(6, 3, 5))
    expected = oracle.svdvals(a, "cosine")

    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", fail)
    np.testing.assert_allclose(tubal.svd(a, solver="direct").singular_values, expected)


@pytest.mark.parametrize("offset", [0, 300, 3000])
def test_data_with_an_offset_never_needs_the_direct_solver(offset, monkeypatch, rng):
    a = rng.normal(size=(40, 8, 300)) + offset
    with monkeypatch.context() as patch:
        patch.setattr(type(NUMPY.ops), "svd", None)
        d = tubal.svd(a, 10)
    assert_as_good_as_direct(libraries.load("numpy"), a, d, "cosine")
