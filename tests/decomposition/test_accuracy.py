"""The default solver is as good as the direct one, however hostile the spectrum."""

import numpy as np
import pytest
from hypothesis import strategies as st

import oracle
import tubal
from cases import any_case, both_products, for_all, generators, minor
from contract import assert_as_good_as_direct

# Each gives the σ of n components, falling through about `depth` decades.
SPECTRA = {
    "flat": lambda n, depth: np.ones(n),
    "graded": lambda n, depth: np.logspace(0, -depth, n),
    "steep": lambda n, depth: 10.0 ** (-depth / 3 * np.arange(n)),
    "clustered": lambda n, depth: 1 + 10.0**-depth * np.arange(n, 0, -1),
    "two clusters": lambda n, depth: np.where(np.arange(n) < n // 2, 1, 10.0**-depth),
    "cliff": lambda n, depth: np.where(np.arange(n) < 3, 1, 10.0**-depth) / (1 + np.arange(n) / n),
    "spike": lambda n, depth: np.r_[1, 10.0**-depth * np.linspace(1, 0.5, n - 1)],
    "deficient": lambda n, depth: np.where(np.arange(n) < 2, np.logspace(0, -depth, n), 0),
    "zero": lambda n, depth: np.zeros(n),
}
# Tall, wide and square, from tiny to sizes at which a fast route pays.
SHAPES = [(1, 1), (1, 6), (5, 1), (4, 4), (9, 7), (6, 90), (200, 12), (40, 40), (48, 130)]
LIMITS = {"float32": 25, "float64": 200}


@st.composite
def hostile(draw):
    case, rng = draw(any_case(max_modes=2, max_length=4)), draw(generators)
    rows, columns = draw(st.sampled_from(SHAPES))
    n = min(rows, columns)
    spectra = draw(st.lists(st.sampled_from(list(SPECTRA)), min_size=1, max_size=3))
    depth, across = draw(st.integers(1, 16)), draw(st.sampled_from([0, 1, 4, 12]))
    s = np.empty((*case.tubes, n))
    for i, index in enumerate(np.ndindex(case.tubes)):
        s[index] = SPECTRA[spectra[i % len(spectra)]](n, depth) * 10.0 ** (-across * (i % 3))
    a = oracle.with_singular_values(rng, rows, columns, s, case.transform, complex=case.complex)
    return a + draw(st.sampled_from([0, 0, 1, 1e3, 1e6])), case


def stored(xp, a, dtype, exponent=0):
    dtype = dtype if xp.has_float64 else "float32"
    a = a * 10.0 ** (exponent * LIMITS[dtype])
    return xp.asarray(a, np.result_type(dtype, np.complex64) if np.iscomplexobj(a) else dtype)


dtypes, exponents = st.sampled_from(["float64", "float32"]), st.sampled_from([0, 0, 1, -1])


def normalised(a):
    return a / (np.abs(a).max() or 1)


@for_all(drawn=hostile(), dtype=dtypes, exponent=exponents, data=st.data())
def test_a_fixed_rank_keeps_the_promise(xp, drawn, dtype, exponent, data):
    a, case = drawn
    n = min(a.shape[0], a.shape[-1])
    rank = data.draw(st.integers(1, min(n, 5)) | st.integers(1, n) | st.none())
    cutoff = data.draw(st.none() | st.integers(1, 3))
    a = stored(xp, normalised(a), dtype, exponent)
    d = tubal.svd(a, rank, cutoff=cutoff, transform=case.transform).compute()
    expected = (rank or n) * oracle.kept_slices(case.tubes, case.transform, cutoff)
    np.testing.assert_array_equal(xp.to_numpy(d.ranks), expected)
    assert_as_good_as_direct(xp, a, d, case.transform)


@for_all(drawn=hostile(), dtype=dtypes, exponent=exponents, digits=st.floats(0.01, 1))
def test_a_tolerance_keeps_the_promise(xp, drawn, dtype, exponent, digits):
    a, case = drawn
    a = stored(xp, normalised(a), dtype, exponent)
    tol = 10 ** -(digits * (11 if np.finfo(xp.to_numpy(a).dtype).bits == 64 else 4))
    d = tubal.svd(a, tol=tol, transform=case.transform).compute()
    assert float(d.relative_error) <= tol
    assert_as_good_as_direct(xp, a, d, case.transform)


@pytest.mark.only_xp("numpy")
@pytest.mark.parametrize("dtype", LIMITS)
@pytest.mark.parametrize("depth", [2, 3, 4, 6, 8, 12])
@pytest.mark.parametrize("spectrum", [name for name in SPECTRA if name not in ("flat", "zero")])
def test_every_spectrum_at_every_depth(xp, rng, spectrum, depth, dtype):
    for rows, columns in [(64, 64), (16, 600)]:
        s = np.broadcast_to(SPECTRA[spectrum](rows, depth), (3, rows))
        a = stored(xp, oracle.with_singular_values(rng, rows, columns, s, "fourier"), dtype)
        for rank in (3, rows // 2, None):
            assert_as_good_as_direct(xp, a, tubal.svd(a, rank, transform="fourier"), "fourier")


@pytest.mark.parametrize("solver", ["auto", pytest.param("direct", marks=minor)])
@pytest.mark.parametrize("exponent", [1, -1])
@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=minor)])
def test_extreme_scales(xp, rng, dtype, exponent, solver):
    a = stored(xp, rng.normal(size=(8, 4, 40)), dtype, exponent)
    assert_as_good_as_direct(xp, a, tubal.svd(a, 3, cutoff=3, solver=solver), "cosine")


def test_a_large_offset_hides_nothing(xp, rng):
    a = xp.asarray(rng.normal(size=(8, 4, 40)) + (1e8 if xp.has_float64 else 1e3))
    assert_as_good_as_direct(xp, a, tubal.svd(a, 3, cutoff=3), "cosine")


@pytest.mark.parametrize("solver", ["auto", pytest.param("direct", marks=minor), "randomized"])
@pytest.mark.parametrize(
    ("tubes", "transform"),
    [
        pytest.param((4,), "cosine", marks=minor),
        ((4, 3), "fourier"),
        pytest.param((4, 4), "fourier", marks=minor),
    ],
)
def test_a_rank_above_the_true_one_gives_orthonormal_factors(xp, rng, tubes, transform, solver):
    s = np.zeros((*tubes, 8))
    s[:2, ..., :2] = 2, 1
    a = xp.asarray(oracle.with_singular_values(rng, 8, 40, s, transform))
    assert_as_good_as_direct(xp, a, tubal.svd(a, 5, transform=transform, solver=solver), transform)


@both_products
def test_zero_decomposes(xp, transform):
    a = xp.asarray(np.zeros((8, 4, 40)))
    d = tubal.svd(a, 3, transform=transform)
    assert_as_good_as_direct(xp, a, d, transform)
    assert float(d.relative_error) == 0


@pytest.mark.parametrize("rank", [1, pytest.param(None, marks=minor)])
@pytest.mark.parametrize(
    "shape", [(200_000, 3, 2), pytest.param((2, 3, 200_000), marks=minor)], ids=str
)
def test_a_very_long_side_makes_no_square_factor(xp, rng, shape, rank):
    a = xp.asarray(rng.random(shape))
    assert_as_good_as_direct(xp, a, tubal.svd(a, rank), "cosine")
