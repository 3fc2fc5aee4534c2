"""However an array is chunked, the result is NumPy's."""

import array_api_strict
import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import libraries
import oracle
import tubal
from calls import CALLS, every_function
from cases import any_case, generators
from contract import assert_as_good_as_direct
from lazy import chunk_limit, chunkings, nothing_computes, task_names
from tubal._arrays import to_host
from tubal._backends.dask.collection import computed
from tubal._backends.dask.moving import rechunked

NUMPY = libraries.load("numpy")
SHAPES = st.sampled_from([(1, 9), (3, 40), (50, 4), (6, 6), (9, 7), (2, 150)])
LIMITS = st.sampled_from(["128MiB", "128MiB", "4kiB", "512B"])


def assert_same(lazy, expected, tol=1e-9):
    for x, value, wanted in zip(lazy, dask.compute(*lazy), expected, strict=True):
        assert (x.shape, x.dtype) == (np.shape(value), np.asarray(value).dtype)
        assert x.dtype == wanted.dtype
        NUMPY.assert_close(value, wanted, tol)


@st.composite
def chunked(draw):
    case = draw(any_case(max_modes=2, max_length=5))
    a = case.random(draw(generators), *draw(SHAPES))
    return a, da.from_array(a, chunks=draw(chunkings(a.shape))), case.transform


@settings(max_examples=60)
@given(chunked(), LIMITS, st.data())
def test_the_svd_agrees_with_numpy_signs_included(drawn, limit, data):
    a, lazy, transform = drawn
    options = {
        "rank": data.draw(st.integers(1, min(a.shape[0], a.shape[-1]))),
        "cutoff": data.draw(st.none() | st.integers(1, 3)),
        "solver": data.draw(st.sampled_from(["auto", "direct"])),
        "transform": transform,
    }

    def members(d):
        smaller = d.truncate(1, cutoff=1)
        parts = d.reconstruct(), d.reconstruct(np.s_[-1, ..., ::-2]), smaller.reconstruct()
        return *d, d.V, d.singular_values, d.ranks, d.project(a), *parts, 1 + smaller.error

    with chunk_limit(limit):
        with nothing_computes():
            found = members(tubal.svd(lazy, **options))
        assert_same(found, members(tubal.svd(a, **options)))


@given(chunked(), LIMITS, st.sampled_from([0.9, 0.5, 0.05]))
def test_adaptive_ranks_agree_with_numpy(drawn, limit, tol):
    a, lazy, transform = drawn
    with chunk_limit(limit):
        d, expected = (tubal.svd(x, tol=tol, transform=transform) for x in (lazy, a))
        assert_same(
            [d.ranks, d.reconstruct(), *d, 1 + d.error],
            [expected.ranks, expected.reconstruct(), *expected, 1 + expected.error],
        )
        assert d.compute().n_stored == d.n_stored == expected.n_stored


@settings(max_examples=40)
@given(chunked(), LIMITS, st.data())
def test_the_algebra_agrees_with_numpy(drawn, limit, data):
    a, lazy, transform = drawn
    other = np.flip(a, 0) + 1
    lazy_other = da.from_array(other, chunks=data.draw(chunkings(other.shape)))

    def results(a, b, **how):
        square = tubal.matmul(a, tubal.transpose(a, **how), **how)
        wide = a.shape[0] * 4 < a.shape[-1]
        return (
            square,
            tubal.matmul(tubal.transpose(b, **how), a, **how),
            *([tubal.solve(square, b, **how)] if wide else []),
            *tubal.qr(a, **how),
            tubal.lstsq(a, b, **how),
            tubal.shrink(a, 1.0, **how),
            tubal.svdvals(a, **how),
            tubal.multirank(a, **how),
        )

    with chunk_limit(limit):
        with nothing_computes():
            found = results(lazy, lazy_other, transform=transform)
        assert_same(found, results(a, other, transform=transform))


@settings(max_examples=60)
@given(any_case(max_modes=1, max_length=3), generators, st.data())
def test_the_tree_keeps_the_accuracy_promise(case, rng, data):
    depth, true_rank = data.draw(st.integers(0, 16)), data.draw(st.sampled_from([6, 6, 2, 0]))
    s = np.broadcast_to(np.logspace(0, -depth, 6) * (np.arange(6) < true_rank), (*case.tubes, 6))
    a = oracle.with_singular_values(rng, 6, 400, s, case.transform, complex=case.complex)
    a = a + data.draw(st.sampled_from([0, 0, 1e3]))
    a[..., :100] *= data.draw(st.sampled_from([1, 1, 0, 1e-9]))
    a[::4, ..., :300] *= data.draw(st.sampled_from([1, 0]))
    single, exponent = data.draw(st.booleans()), data.draw(st.sampled_from([0, 1, -1]))
    a = a / (np.abs(a).max() or 1) * 10.0 ** (exponent * (25 if single else 200))
    a = a.astype(a.dtype.char.replace("d", "f").replace("D", "F")) if single else a
    lazy = da.from_array(a, chunks=(*a.shape[:-1], data.draw(st.sampled_from([25, 100]))))

    d = tubal.svd(lazy, data.draw(st.integers(1, 6)), transform=case.transform)
    assert "tubal-tree" in task_names(d)
    assert_as_good_as_direct(NUMPY, a, d, case.transform)


@given(st.data(), LIMITS)
def test_rechunking_moves_every_entry_to_its_place(data, limit):
    a = np.arange(7 * 9 * 8).reshape(7, 9, 8)
    old, new = (data.draw(chunkings(a.shape, most=7)) for _ in range(2))
    with chunk_limit(limit):
        moved = rechunked(da.from_array(a, chunks=old), new)
    assert moved.chunks == new
    np.testing.assert_array_equal(moved.compute(), a)


def test_chunks_of_length_zero_are_skipped(rng):
    a = rng.normal(size=(3, 4, 30))
    lazy = da.from_array(a, chunks=((0, 3), (4, 0), (10, 0, 20)))
    assert_same([tubal.svd(lazy, 2).U], [tubal.svd(a, 2).U])


def test_chunks_of_unknown_size_are_refused(rng):
    lazy = da.from_array(rng.normal(size=(6, 4, 3)), chunks=3)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        tubal.svd(lazy[lazy[:, 0, 0] > 0])


def test_masked_chunks_are_refused_when_computed():
    lazy = da.ma.masked_greater(da.arange(24.0).reshape(2, 3, 4), 20)
    with pytest.raises(ValueError, match=r"masked.*complete"):
        tubal.svd(lazy, 1).compute()


def foreign(a, chunks):
    """Chunks that refuse to become NumPy arrays, or to meet any on another device."""
    device = array_api_strict.Device("device1")
    lazy = da.from_array(a, chunks=chunks)
    return lazy.map_blocks(lambda x: array_api_strict.asarray(x, device=device), meta=a[:0, :0, :0])


def assert_foreign_and_same(lazy, expected):
    for value, wanted in zip(computed(lazy), expected, strict=True):
        assert value.device == array_api_strict.Device("device1")
        NUMPY.assert_close(to_host(value), wanted, 1e-9)


@every_function
def test_no_function_assumes_numpy_chunks(name, rng):
    a = rng.normal(size=(4, 3, 4))
    options = {"transform": "fourier"}
    assert_foreign_and_same(CALLS[name](foreign(a, 2), **options), CALLS[name](a, **options))


@pytest.mark.parametrize(
    ("shape", "chunks", "limit", "route"),
    [
        ((3, 4, 200), (2, 4, 20), "128MiB", "tubal-tree"),
        ((12, 24, 12), (12, 2, 12), "1kiB", "tubal-stage-read"),
    ],
)
def test_neither_plan_assumes_numpy_chunks(shape, chunks, limit, route, rng):
    def results(a):
        d = tubal.svd(a, tol=0.7, cutoff=20)
        return d.reconstruct(), *d, d.error, *tubal.qr(a), tubal.shrink(a, 1), tubal.pinv(a)

    a = rng.normal(size=shape)
    with chunk_limit(limit):
        assert route in task_names(tubal.svd(foreign(a, chunks), 2))
        assert_foreign_and_same(results(foreign(a, chunks)), results(a))
