"""The paper's notation, against einsum."""

import numpy as np
import pytest
import xarray as xr

from tubal import structured


@pytest.mark.parametrize(
    ("axis", "subscripts"), [(0, "mi,ijk->mjk"), (1, "mj,ijk->imk"), (-1, "mk,ijk->ijm")]
)
def test_mode_product_multiplies_each_fibre(xp, rng, axis, subscripts):
    a = rng.normal(size=(2, 3, 4))
    matrix = rng.normal(size=(5, a.shape[axis])) * (1 + 2j)
    result = structured.mode_product(xp.asarray(a), xp.asarray(matrix), axis=axis)
    xp.assert_owns(result)
    xp.assert_close(result, np.einsum(subscripts, matrix, a))


def test_contract_pairs_axes_in_the_order_given(xp, rng):
    a, b = rng.normal(size=(2, 3, 4, 5)), rng.normal(size=(5, 6, 3))
    result = structured.contract(xp.asarray(a), xp.asarray(b), axes=((-1, 1), (0, 2)))
    xp.assert_close(result, np.einsum("ijkl,lmj->ikm", a, b))


@pytest.mark.parametrize("tubes", [(), (3,), (2, 3)])
def test_facewise_multiplies_matching_slices(xp, rng, tubes):
    a, b = rng.normal(size=(2, *tubes, 4)), rng.normal(size=(4, *tubes, 5))
    result = structured.facewise(xp.asarray(a), xp.asarray(b))
    xp.assert_close(result, np.einsum("i...k,k...j->i...j", a, b))


@pytest.mark.parametrize(
    ("shape", "axes", "diagonal"),
    [
        ((3,), (0, 1), "ii->i"),
        ((2,), (0, 1, 2), "iii->i"),
        ((2, 3), (-1, 0), "iji->ij"),
        ((2, 3, 4), (1, 3), "ijkj->ijk"),
        ((1, 2, 3, 2), ((1, 4), (2, 5)), "ijkljk->ijkl"),
    ],
)
def test_diag_holds_its_entries_and_nothing_else(xp, rng, shape, axes, diagonal):
    entries = rng.normal(size=shape)
    result = xp.to_numpy(structured.diag(xp.asarray(entries), axes=axes))
    xp.assert_close(np.einsum(diagonal, result), entries)
    assert np.count_nonzero(result) == entries.size


@pytest.mark.parametrize("tubes", [(), (3,), (2, 3)])
def test_unfold_stacks_the_slices_and_fold_undoes_it(xp, rng, tubes):
    a = rng.normal(size=(2, *tubes, 4))
    matrix = structured.unfold(xp.asarray(a))
    xp.assert_close(matrix, np.vstack([a[:, *index, :] for index in np.ndindex(tubes)]))
    xp.assert_close(structured.fold(matrix, tubes), a)


@pytest.mark.parametrize("dtype", ["uint8", "bool", "float32", "complex64"])
def test_integers_become_floats_and_floats_keep_their_precision(xp, dtype):
    a = xp.asarray(np.full((1, 2, 1), 200), dtype)
    result = xp.to_numpy(structured.facewise(a, a))
    assert result.dtype == (xp.float if dtype in ("uint8", "bool") else dtype)
    assert result[0, 0, 0] == (1 if dtype == "bool" else 40_000)


@pytest.mark.skip_xp("numpy", reason="needs two libraries")
def test_libraries_do_not_mix_but_for_numpy_beside_dask(xp):
    a = np.ones((2, 2, 2))
    if xp.lazy:
        xp.assert_owns(structured.facewise(a, xp.asarray(a)))
    else:
        with pytest.raises(TypeError, match="a and b must share a library and a device"):
            structured.facewise(a, xp.asarray(a))


A = np.ones((2, 3, 4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: structured.unfold([1, 2]), r"order 2 or more, got shape \(2,\)"),
        (lambda: structured.unfold(np.ones((2, 0, 2))), "empty"),
        (lambda: structured.unfold([["a"]]), "array of numbers"),
        (lambda: structured.unfold(np.ma.masked_equal(A, 1)), "masked"),
        (lambda: structured.unfold(xr.DataArray(A)), r"\.tubal"),
        (lambda: structured.facewise(A, A), r"\(2, 3, 4\).*\(2, 3, 4\)"),
        (lambda: structured.mode_product(A, np.eye(2), axis=1), r"\(m, 3\)"),
        (lambda: structured.mode_product(A, np.eye(2), axis=3), "out of range"),
        (lambda: structured.mode_product(A, np.eye(2), axis=0.0), "ints"),
        (lambda: structured.contract(A, A, axes=1), "pair"),
        (lambda: structured.contract(A, A, axes=(0, 1)), "equal length"),
        (lambda: structured.contract(A, A, axes=((0, -3), (0, 1))), "repeats"),
        (lambda: structured.diag(A, axes=1), "two or more"),
        (lambda: structured.diag(A, axes=(1,)), "two or more"),
        (lambda: structured.diag(A, axes=((0, 1), (1, 2))), "repeats"),
        (lambda: structured.fold(np.ones((7, 2)), 3), r"\(3 \* rows, columns\)"),
        (lambda: structured.fold(np.ones((6, 2)), 0), "positive int"),
        (lambda: structured.gamma(2.0), "positive int"),
        (lambda: structured.convolve(A, A.T, boundary="zero"), "'periodic' or 'reflect'"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
