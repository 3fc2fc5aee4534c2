"""qr and eigh, by the properties that define them."""

import numpy as np
import pytest

import oracle
import tubal
from cases import all_cases, both_products, minor


def assert_orthonormal(xp, q, transform):
    stack = oracle.slices(q, transform)
    gram = stack.conj().mT @ stack
    xp.assert_close(gram, np.broadcast_to(np.eye(q.shape[-1]), gram.shape))


@all_cases
@pytest.mark.parametrize("shape", [(5, 3), pytest.param((2, 4), marks=minor)], ids=str)
def test_qr_is_orthonormal_times_triangular(xp, rng, case, shape):
    a = case.random(rng, *shape)
    q, r = map(xp.to_numpy, tubal.qr(xp.asarray(a), transform=case.transform))
    assert q.shape == (shape[0], *case.tubes, min(shape))
    assert_orthonormal(xp, q, case.transform)
    xp.assert_close(oracle.matmul(q, r, case.transform), a)
    xp.assert_close(np.triu(np.moveaxis(r, 0, -2)), np.moveaxis(r, 0, -2))


@all_cases
def test_eigh_diagonalises_a_hermitian_tensor(xp, rng, case):
    a = case.random(rng, 3, 3)
    a = a + oracle.transpose(a, case.transform)
    a = a if case.complex else a.real
    w, q = map(xp.to_numpy, tubal.eigh(xp.asarray(a), transform=case.transform))
    assert_orthonormal(xp, q, case.transform)
    values = np.linalg.eigvalsh(oracle.slices(a, case.transform))
    xp.assert_close(oracle.slices(w, case.transform), values[..., None] * np.eye(3))
    xp.assert_close(oracle.matmul(q, w, case.transform), oracle.matmul(a, q, case.transform))


@both_products
@pytest.mark.parametrize("value", [0, pytest.param(1, marks=minor)])
def test_vectors_stay_orthonormal_where_slices_vanish(xp, transform, value):
    a = xp.asarray(np.full((3, 4, 3, 3), float(value)))
    assert_orthonormal(xp, xp.to_numpy(tubal.qr(a, transform=transform)[0]), transform)
    assert_orthonormal(xp, xp.to_numpy(tubal.eigh(a, transform=transform)[1]), transform)
