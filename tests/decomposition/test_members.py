"""What a Decomposition holds and does."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

import oracle
import tubal
from cases import (
    OBLIQUE,
    all_cases,
    any_case,
    both_products,
    for_all,
    generators,
    minor,
    unitary_cases,
)
from contract import assert_as_good_as_direct


@pytest.fixture
def a(rng):
    return rng.normal(size=(3, 4, 5))


def test_it_describes_its_input(xp, a):
    x = xp.asarray(a, "float32")
    d = tubal.svd(x, 2, transform="fourier", axes=(2, 0))
    assert isinstance(d, tubal.Decomposition)
    assert (d.shape, d.dtype, d.axes) == ((3, 4, 5), x.dtype, (2, 0))
    assert tuple(d.singular_values.shape) == (4, 2)
    for array in (d.U, d.S, d.V, d.Vh, d.singular_values, d.ranks, d.reconstruct()):
        xp.assert_owns(array)


@both_products
def test_it_counts_the_real_numbers_it_holds(xp, a, transform):
    d = tubal.svd(xp.asarray(a, "float32"), 2, cutoff=2, transform=transform)
    # Under "fourier", one real slice and one of a complex pair.
    vectors = 2 * (3 + 5) * (2 if transform == "cosine" else 3)
    assert int(d.n_stored) == vectors + 2 * 2
    assert int(d.nbytes) == 4 * int(d.n_stored)
    assert float(d.compression_ratio) == pytest.approx(60 / int(d.n_stored))


def test_it_is_immutable(a):
    d = tubal.svd(a, 2)
    for name in ("U", "shape", "error", "novel"):
        with pytest.raises(AttributeError):
            setattr(d, name, 1)


@pytest.mark.parametrize("transform", ["cosine", "identity"])
@pytest.mark.parametrize("shape", [(3, 5), (3, 4, 5)], ids=str)
def test_writing_to_its_input_or_its_arrays_does_not_reach_it(rng, shape, transform):
    a = rng.normal(size=shape)
    d = tubal.svd(a, 2, transform=transform)
    before = d.reconstruct().copy()
    for array in (a, *d, d.V, d.singular_values, d.ranks, d.reconstruct()):
        if array.flags.writeable:
            array[...] = 0
    np.testing.assert_array_equal(d.reconstruct(), before)


def test_writing_to_the_transform_matrix_does_not_reach_it(rng):
    matrix = OBLIQUE.copy()
    d = tubal.svd(rng.normal(size=(3, 3, 5)), 2, transform=matrix)
    before = d.reconstruct()
    matrix[...] = 0
    np.testing.assert_array_equal(d.reconstruct(), before)


@pytest.mark.parametrize("transform", ["fourier", pytest.param("learned", marks=minor)])
def test_it_pickles_and_copies(xp, a, transform):
    d = tubal.svd(xp.asarray(a), 2, transform=transform)
    for twin in (pickle.loads(pickle.dumps(d)), copy.deepcopy(d)):
        xp.assert_close(twin.reconstruct(), d.reconstruct(), 0)
        assert float(twin.error) == float(d.error)


@pytest.mark.parametrize("transform", ["cosine", pytest.param("learned", marks=minor)])
def test_its_reprs_are_short(xp, a, transform):
    d = tubal.svd(xp.asarray(a), 2, transform=transform)
    assert "(3, 4, 5)" in repr(d)
    assert len(repr(d)) < 250
    assert "(3, 4, 5)" in d._repr_html_()


@pytest.mark.parametrize("misuse", [np.asarray, lambda d: d[0], tubal.transpose])
def test_it_is_not_an_array(a, misuse):
    with pytest.raises(TypeError, match="reconstruct"):
        misuse(tubal.svd(a, 2))


def test_compute_and_persist_keep_the_values(xp, a):
    d = tubal.svd(xp.asarray(a), 2)
    for done in (d.compute(), d.persist()):
        assert xp.lazy or done is d
        xp.assert_close(done.reconstruct(), d.reconstruct())


class TestPartialReconstruction:
    @pytest.mark.parametrize(
        "index",
        [
            np.s_[1, :, 1:4],
            np.s_[..., -1],
            *(
                pytest.param(i, marks=minor)
                for i in [0, np.s_[2, 3, 4], np.s_[::-2, 1:3], np.s_[:, 2:2]]
            ),
        ],
        ids=str,
    )
    @both_products
    def test_it_is_a_part_of_the_whole(self, xp, a, index, transform):
        d = tubal.svd(xp.asarray(a), 2, transform=transform)
        xp.assert_close(d.reconstruct(index), xp.to_numpy(d.reconstruct())[index], scale=1)

    @staticmethod
    @for_all(case=any_case(), rng=generators, data=st.data())
    def test_any_basic_index_in_any_layout(xp, case, rng, data):
        axes = tuple(data.draw(st.permutations(range(len(case.tubes) + 2)))[:2])
        a = np.moveaxis(case.random(rng, 3, 5), (0, -1), axes)
        index = data.draw(basic_indices(a.shape))
        options = data.draw(st.sampled_from([{"rank": 2}, {"cutoff": 2}, {"tol": 0.5}]))
        d = tubal.svd(xp.asarray(a), **options, transform=case.transform, axes=axes)
        xp.assert_close(d.reconstruct(index), xp.to_numpy(d.reconstruct())[index], scale=1)

    @pytest.mark.parametrize(
        "index", [3, np.s_[0, -5], np.s_[0, 0, 0, 0], 1.5, np.s_[..., 0, ...]], ids=str
    )
    def test_a_bad_index_is_refused(self, a, index):
        with pytest.raises((IndexError, TypeError)):
            tubal.svd(a, 2).reconstruct(index)


class TestTruncate:
    @unitary_cases
    @pytest.mark.parametrize(
        "options",
        [
            {"rank": 1, "cutoff": 2},
            {"tol": 0.7},
            pytest.param({"cutoff": 1}, marks=minor),
            pytest.param({}, marks=minor),
        ],
        ids=str,
    )
    def test_it_equals_a_new_svd(self, xp, rng, case, options):
        a = case.random(rng, 3, 5)
        d = tubal.svd(xp.asarray(a), 2, transform=case.transform).truncate(**options).compute()
        expected = tubal.svd(a, **{"rank": 2, **options}, transform=case.transform)
        np.testing.assert_array_equal(xp.to_numpy(d.ranks), expected.ranks)
        assert int(d.n_stored) == expected.n_stored
        assert_as_good_as_direct(xp, xp.asarray(a), d, case.transform)

    @minor
    @both_products
    def test_it_only_ever_drops(self, xp, a, transform):
        first = tubal.svd(xp.asarray(a), tol=0.5, transform=transform)
        second = first.truncate(1, cutoff=2).truncate(cutoff=9)
        kept = oracle.kept_slices((4,), transform, 2)
        expected = np.minimum(xp.to_numpy(first.ranks), 1) * kept
        np.testing.assert_array_equal(xp.to_numpy(second.ranks), expected)
        assert_as_good_as_direct(xp, xp.asarray(a), second, transform)

    def test_a_tolerance_already_lost_warns(self, xp, a):
        with pytest.warns(UserWarning, match="tol"):
            tubal.svd(xp.asarray(a), 1).truncate(tol=0.01).compute()

    def test_an_oblique_transform_gets_no_wrong_error(self, rng):
        a = rng.normal(size=(3, 3, 5))
        with pytest.raises(ValueError, match="orthogonal"):
            tubal.svd(a, 2, transform=OBLIQUE).truncate(1)


class TestProject:
    @all_cases
    def test_project_and_expand_multiply_by_u(self, xp, rng, case):
        a, b = case.random(rng, 3, 5), case.random(rng, 3, 2)
        d = tubal.svd(xp.asarray(a), 2, cutoff=2, transform=case.transform)
        u, c = xp.to_numpy(d.U), d.project(xp.asarray(b))
        xp.assert_owns(c)
        xp.assert_close(c, oracle.matmul(oracle.transpose(u, case.transform), b, case.transform))
        xp.assert_close(d.expand(c), oracle.matmul(u, xp.to_numpy(c), case.transform))

    @pytest.mark.parametrize("transform", ["fourier", pytest.param("learned", marks=minor)])
    def test_projecting_the_input_and_back_reconstructs_it(self, xp, a, transform):
        x = xp.asarray(a)
        d = tubal.svd(x, tol=0.5, transform=transform, axes=(2, 1))
        xp.assert_close(d.expand(d.project(x)), d.reconstruct(), 10 * xp.tol)

    @minor
    @both_products
    def test_real_factors_take_complex_columns(self, xp, a, transform):
        d = tubal.svd(xp.asarray(a), 2, cutoff=2, transform=transform)
        c = xp.to_numpy(d.project(xp.asarray(a)))
        xp.assert_close(d.project(xp.asarray(a * 1j)), c * 1j)
        xp.assert_close(
            d.expand(xp.asarray(c * 1j)), xp.to_numpy(d.reconstruct()) * 1j, 10 * xp.tol
        )

    @pytest.mark.parametrize("method", ["project", "expand"])
    @pytest.mark.parametrize("shape", [(4, 4, 5), (3, 5, 5), (3, 4)], ids=str)
    def test_a_wrong_shape_is_named(self, a, method, shape):
        with pytest.raises(ValueError, match=str(shape)[1:-1]):
            getattr(tubal.svd(a, 2), method)(np.ones(shape))
