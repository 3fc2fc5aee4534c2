"""The factors of `svd`, its truncations and its solvers."""

from functools import partial

import numpy as np
import pytest

import oracle
import tubal
from cases import OBLIQUE, all_cases, both_products, eager, minor, unitary_cases
from contract import assert_as_good_as_direct, assert_orthonormal


def multiplied_out(d):
    times = partial(tubal.matmul, transform=d.transform, axes=d.axes)
    u, s, vh = d
    return times(times(u, s), vh)


@all_cases
@pytest.mark.parametrize("shape", [(3, 5), pytest.param((5, 3), marks=minor)], ids=str)
def test_the_economy_factors_multiply_to_the_input(xp, rng, case, shape):
    a = case.random(rng, *shape)
    d = tubal.svd(xp.asarray(a), transform=case.transform)
    u, s, vh = map(xp.to_numpy, d)
    assert (u.shape, s.shape) == ((shape[0], *case.tubes, 3), (3, *case.tubes, 3))
    xp.assert_close(oracle.matmul(oracle.matmul(u, s, case.transform), vh, case.transform), a)
    xp.assert_close(d.V, oracle.transpose(vh, case.transform))
    values = np.linalg.svd(oracle.slices(a, case.transform), compute_uv=False)
    xp.assert_close(oracle.slices(s, case.transform), values[..., None] * np.eye(3))
    assert float(d.relative_error) <= xp.tol


@eager
@both_products
@pytest.mark.parametrize("shape", [(3, 4, 5), pytest.param((5, 3, 4, 2), marks=minor)], ids=str)
def test_full_matrices_are_square_and_orthogonal(xp, rng, shape, transform):
    a = rng.normal(size=shape)
    d = tubal.svd(xp.asarray(a), full_matrices=True, transform=transform)
    assert tuple(d.S.shape) == shape
    for factor, n in [(d.U, shape[0]), (d.V, shape[-1])]:
        factor = xp.to_numpy(factor)
        product = oracle.matmul(factor, oracle.transpose(factor, transform), transform)
        xp.assert_close(product, oracle.eye(n, shape[1:-1], transform))
    xp.assert_close(multiplied_out(d), a)
    xp.assert_close(d.reconstruct(), a)
    assert_as_good_as_direct(xp, xp.asarray(a), d.truncate(2), transform)


@unitary_cases
@pytest.mark.parametrize(
    "cutoff", [pytest.param(None, marks=minor), 2, pytest.param(1, marks=minor)]
)
def test_double_filtering_keeps_a_rank_in_the_low_slices(xp, rng, case, cutoff):
    a = case.random(rng, 3, 5)
    ranks = 2 * oracle.kept_slices(case.tubes, case.transform, cutoff)
    d = tubal.svd(xp.asarray(a), 2, cutoff=cutoff, transform=case.transform)
    np.testing.assert_array_equal(xp.to_numpy(d.ranks), ranks)
    expected = oracle.truncated(a, case.transform, ranks)
    xp.assert_close(d.reconstruct(), expected, 100 * xp.tol)
    xp.assert_close(multiplied_out(d), expected, 100 * xp.tol)
    xp.assert_close(d.error, oracle.norm(a - expected), 100 * xp.tol)


@minor
@pytest.mark.parametrize("transform", ["cosine", "fourier", ("identity", "fourier")], ids=str)
@pytest.mark.parametrize("cutoff", [(2, None), (None, 2), [1, 3], (99, 1), 99], ids=str)
def test_each_mode_takes_its_own_cutoff(xp, rng, transform, cutoff):
    a = xp.asarray(rng.normal(size=(3, 4, 6, 5)))
    d = tubal.svd(a, cutoff=cutoff, transform=transform)
    expected = 3 * oracle.kept_slices((4, 6), transform, cutoff)
    np.testing.assert_array_equal(xp.to_numpy(d.ranks), expected)
    assert_as_good_as_direct(xp, a, d, transform)


@minor
@both_products
@pytest.mark.parametrize("cutoff", [3, 290])
def test_a_cutoff_on_a_long_mode(xp, rng, transform, cutoff):
    a = rng.normal(size=(2, 600, 3))
    d = tubal.svd(xp.asarray(a), 1, cutoff=cutoff, transform=transform)
    expected = oracle.truncated(a, transform, 1 * oracle.kept_slices((600,), transform, cutoff))
    xp.assert_close(d.reconstruct(), expected, 100 * xp.tol)
    xp.assert_close(d.error, oracle.norm(a - expected), 100 * xp.tol)


@unitary_cases
@pytest.mark.parametrize(
    "shape", [(3, 5), *(pytest.param(s, marks=minor) for s in [(5, 3), (3, 3)])], ids=str
)
def test_the_largest_entry_of_each_short_vector_is_positive(xp, rng, case, shape):
    d = tubal.svd(xp.asarray(case.random(rng, *shape)), 2, transform=case.transform)
    vectors = oracle.slices(xp.to_numpy(d.U if shape[0] <= shape[1] else d.V), case.transform)
    largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=-2, keepdims=True), axis=-2)
    xp.assert_close(largest, np.abs(largest))


@pytest.mark.parametrize("solver", ["auto", "direct", pytest.param("randomized", marks=minor)])
def test_the_first_entry_wins_a_near_tie(xp, solver):
    a = np.outer([-1, 1 + 2 * np.finfo(xp.float).eps, 0.5], [1.0, 2, 3, 4])
    xp.assert_close(tubal.svd(xp.asarray(a), 1, solver=solver).U, np.array([[2], [-2], [-1]]) / 3)


@both_products
def test_libraries_and_solvers_agree_on_the_factors(xp, rng, transform):
    a = oracle.with_singular_values(rng, 3, 5, np.tile([4.0, 2, 1], (4, 1)), transform)
    expected = tubal.svd(a, 2, transform=transform, solver="direct")
    for ours, theirs in zip(
        tubal.svd(xp.asarray(a), 2, transform=transform), expected, strict=True
    ):
        xp.assert_close(ours, theirs, 100 * xp.tol)


@pytest.mark.parametrize("cutoff", [None, pytest.param(2, marks=minor)])
def test_an_oblique_transform_has_its_error_measured(xp, rng, cutoff):
    a = rng.normal(size=(3, 3, 5))
    d = tubal.svd(xp.asarray(a), 2, cutoff=cutoff, transform=OBLIQUE)
    expected = oracle.truncated(a, OBLIQUE, 2 * oracle.kept_slices((3,), OBLIQUE, cutoff))
    xp.assert_close(d.reconstruct(), expected, 100 * xp.tol)
    xp.assert_close(d.error, oracle.norm(a - expected), 100 * xp.tol)
    xp.assert_close(d.relative_error, oracle.norm(a - expected) / oracle.norm(a), 100 * xp.tol)


class TestLearned:
    @pytest.mark.parametrize("factor", [1, pytest.param(1j, marks=minor)])
    def test_it_uses_each_modes_singular_vectors(self, xp, rng, factor):
        a = rng.normal(size=(3, 4, 3, 5)) + factor * rng.normal(size=(3, 4, 3, 5))
        bases = [
            np.linalg.svd(np.moveaxis(a, i, 0).reshape(a.shape[i], -1))[0].conj().T for i in (1, 2)
        ]
        d = tubal.svd(xp.asarray(a), 2, cutoff=2, transform="learned")
        expected = oracle.truncated(a, bases, 2 * oracle.kept_slices((4, 3), bases, 2))
        xp.assert_close(d.reconstruct(), expected, 100 * xp.tol)
        xp.assert_close(multiplied_out(d), expected, 100 * xp.tol)
        xp.assert_close(d.error, oracle.norm(a - expected), 100 * xp.tol)

    @minor
    @pytest.mark.parametrize("scale", [1, 0, 1e25, 1e-25])
    def test_it_mixes_with_others_on_a_mode_longer_than_the_rest(self, xp, rng, scale):
        a = xp.asarray(scale * rng.normal(size=(1, 9, 2, 2)), "float32")
        d = tubal.svd(a, transform=("learned", "fourier"))
        assert d.U.dtype == a.dtype
        xp.assert_close(multiplied_out(d), a, 1e-5)


class TestRandomized:
    @unitary_cases
    def test_it_is_near_the_best_and_reports_its_true_error(self, xp, rng, case):
        s = np.broadcast_to(0.8 ** np.arange(30), (*case.tubes, 30))
        a = oracle.with_singular_values(rng, 30, 40, s, case.transform, complex=case.complex)
        d = tubal.svd(xp.asarray(a), 3, transform=case.transform, solver="randomized").compute()
        error = oracle.norm(a - xp.to_numpy(d.reconstruct()))
        assert error <= 1.01 * oracle.norm(s[..., 3:])
        xp.assert_close(d.error, error, 100 * xp.tol)
        assert_orthonormal(xp, d, 100 * xp.tol)

    @minor
    def test_its_error_is_true_when_it_is_tiny_and_at_any_scale(self, xp, rng):
        s = np.broadcast_to(np.r_[1, 1, np.full(28, 1e-4)], (2, 30))
        for scale in (1, 1e25, 1e-25):
            a = xp.asarray(scale * oracle.with_singular_values(rng, 40, 30, s, "dct"), "float32")
            d = tubal.svd(a, 2, solver="randomized")
            xp.assert_close(d.error, oracle.norm(xp.to_numpy(a - d.reconstruct())), 1e-2)

    @minor
    def test_it_repeats_unless_the_seed_changes(self, xp, rng):
        a = xp.asarray(rng.normal(size=(60, 2, 60)))
        first, again, other = (
            xp.to_numpy(tubal.svd(a, 2, solver="randomized", **seed).U)
            for seed in ({}, {}, {"seed": 1})
        )
        np.testing.assert_array_equal(first, again)
        assert not np.array_equal(first, other)


def test_full_matrices_must_be_a_bool():
    with pytest.raises(TypeError, match="True or False"):
        tubal.svd(np.ones((2, 3, 4)), full_matrices="no")
