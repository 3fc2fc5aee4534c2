"""Bad input gets an error that names the argument, the value and the way out."""

import array_api_strict
import numpy as np
import pytest
import scipy.sparse
import xarray as xr

import tubal
from calls import CALLS
from cases import OBLIQUE, minor

A = np.random.default_rng(0).normal(size=(3, 4, 3))
B = np.random.default_rng(0).normal(size=(3, 3, 5))
FACTORISATIONS = [
    *("svd", "svdvals", "qr", "eigh", "inv", "solve", "pinv", "lstsq"),
    *("shrink", "spectral", "nuclear", "multirank", "tubal_rank"),
]


def refused(*patterns):
    """Expect a ValueError or TypeError whose message holds all the patterns."""
    return pytest.raises(
        (ValueError, TypeError), match="(?s)" + "".join(f"(?=.*{p})" for p in patterns)
    )


@pytest.mark.parametrize(
    ("a", "patterns"),
    [
        (np.ones(3), [r"\(3,\)", "2"]),
        (1.0, [r"\(\)", "2"]),
        (np.ones((3, 0, 3)), ["empty", r"\(3, 0, 3\)"]),
        (np.full((3, 3), "x"), ["U1"]),
        (np.ones((3, 3), dtype=object), ["object"]),
        (np.ones((3, 3), dtype="datetime64[s]"), ["datetime64"]),
        (np.ones((3, 3), dtype="timedelta64[s]"), ["timedelta64"]),
        ([*np.ma.masked_greater(A, 1)], ["mask", "complete"]),
        (scipy.sparse.eye_array(3), ["dense", "dia_array"]),
        (np.float32, ["dense", "type"]),
        (None, [r"\ba\b"]),
        ([[1, 2], [3]], [r"\ba\b"]),
        (xr.DataArray(A), [r"\.tubal"]),
        (np.ma.masked_greater(A, 1), ["mask", "complete"]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_is_not_a_tensor(a, patterns):
    for call in CALLS.values():
        with refused(*patterns):
            call(a)


@pytest.mark.parametrize(
    ("options", "patterns"),
    [
        ({"axes": (0, 0)}, ["axes", r"\(0, 0\)"]),
        ({"axes": (2, -1)}, ["axes", r"\(2, -1\)"]),
        ({"axes": (0, 3)}, ["axes", r"\(0, 3\)"]),
        ({"axes": (-4, 1)}, ["axes", r"\(-4, 1\)"]),
        ({"axes": (0, 1, 2)}, ["axes", r"\(0, 1, 2\)"]),
        ({"axes": 1}, ["axes", "1"]),
        ({"axes": (0, 2.0)}, ["axes", "2.0"]),
        ({"axes": ("y", "x")}, ["axes", "'y'"]),
        ({"transform": "fft"}, ["transform", "fft", "cosine", "fourier", "dct", "identity"]),
        ({"transform": None}, ["transform", "None"]),
        ({"transform": ("cosine", "cosine")}, ["transform", "2", r"\(4,\)"]),
        ({"transform": np.eye(3)}, ["transform", r"\(3, 3\)", "4"]),
        ({"transform": np.ones((4, 3))}, ["transform", r"\(4, 3\)"]),
        ({"transform": np.ones((4, 4))}, ["transform", "singular|invertible"]),
        ({"transform": np.zeros((4, 4))}, ["transform", "singular|invertible"]),
        ({"transform": np.diag([1, 1, 1, np.nan])}, ["transform", "NaN|finite"]),
        ({"transform": np.full((4, 4), "x")}, ["transform"]),
    ],
    ids=str,
)
def test_bad_axes_and_transforms(options, patterns):
    for call in CALLS.values():
        with refused(*patterns):
            call(A, **options)
    with refused(*patterns):
        tubal.eye(3, (4,), **options)


@pytest.mark.parametrize(
    ("options", "patterns"),
    [
        *(({"rank": k}, ["rank", str(k)]) for k in (0, -1, 1.5, 2.0, True, "2")),
        ({"rank": 4}, ["rank", "4", "3"]),
        *(({"cutoff": k}, ["cutoff", str(k)]) for k in (0, -1, 1.5, True)),
        ({"cutoff": (0,)}, ["cutoff", "0"]),
        ({"cutoff": (1, 2)}, ["cutoff", "2", r"\(4,\)"]),
        *(({"tol": t}, ["tol", str(t)]) for t in (0, 1, -0.1, 5, np.nan, "0.1")),
    ],
    ids=str,
)
def test_bad_truncations(options, patterns):
    with refused(*patterns):
        tubal.svd(A, **options)
    with refused(*patterns):
        tubal.svd(A).truncate(**options)


def test_numpy_scalars_are_good_options():
    d = tubal.svd(
        A, np.int64(2), cutoff=np.array([3], np.uint8), tol=np.float32(0.9), axes=np.array([0, 2])
    )
    assert d.relative_error <= 0.9


@pytest.mark.parametrize(
    ("call", "patterns"),
    [
        (lambda: tubal.svd(A, solver="qr"), ["solver", "qr", "auto", "direct", "randomized"]),
        (lambda: tubal.svd(A, 2, full_matrices=True), ["full_matrices", "rank"]),
        (lambda: tubal.svd(A, 2, solver="randomized", seed="x"), ["seed", "x"]),
        (lambda: tubal.svd(A, 2, solver="randomized", seed=-1), ["seed", "-1"]),
        (lambda: tubal.matmul(A, A, transform="learned"), ["learned", "svd"]),
        (lambda: tubal.norm(A, "max"), ["max", "fro", "spectral", "nuclear"]),
        (lambda: tubal.shrink(A, -1), ["threshold", "-1"]),
        (lambda: tubal.shrink(A, np.nan), ["threshold", "nan"]),
        (lambda: tubal.pinv(A, rtol=-1), ["rtol", "-1"]),
        (lambda: tubal.lstsq(A, A, rtol="x"), ["rtol", "x"]),
        (lambda: tubal.multirank(A, rtol=np.nan), ["rtol", "nan"]),
        (lambda: tubal.eye(0, (4,)), [r"\bn\b", "0"]),
        (lambda: tubal.eye(2, (4, 0)), ["tube_shape", "0"]),
        (lambda: tubal.inv(B), ["as many rows as columns", r"\(3, 3, 5\)"]),
        (lambda: tubal.eigh(B), ["as many rows as columns", r"\(3, 3, 5\)"]),
        (lambda: tubal.solve(B, B), ["as many rows as columns", r"\(3, 3, 5\)"]),
    ],
)
def test_other_bad_arguments(call, patterns):
    with refused(*patterns):
        call()


@pytest.mark.parametrize("function", [tubal.matmul, tubal.solve, tubal.lstsq])
@pytest.mark.parametrize("shape", [(2, 4, 3), (3, 5, 3), (3, 1, 3), (3, 3), (3, 4, 1, 3)], ids=str)
def test_mismatched_shapes_are_both_given(function, shape):
    with refused("3, 4, 3", str(shape)[1:-1]):
        function(A, np.ones(shape))


@pytest.mark.parametrize(
    "call",
    [
        *(CALLS[name] for name in ("svdvals", "spectral", "nuclear", "shrink")),
        lambda a, **options: tubal.svd(a, tol=0.1, **options),
    ],
)
def test_what_needs_a_unitary_transform_refuses_an_oblique_one(call):
    with refused("orthogonal"):
        call(B, transform=OBLIQUE)


@pytest.mark.parametrize("name", FACTORISATIONS)
@pytest.mark.parametrize(
    ("value", "transform"),
    [
        (np.inf, "cosine"),
        pytest.param(np.nan, "fourier", marks=minor),
        pytest.param(-np.inf, "identity", marks=minor),
        pytest.param(complex(0, np.nan), "cosine", marks=minor),
    ],
)
def test_one_entry_that_is_not_finite(xp, name, value, transform):
    a = A.astype(type(value))
    a[1, 2, 1] = value
    call = tubal.eigh if name == "eigh" else CALLS[name]
    with refused("complete"):
        xp.to_numpy(call(xp.asarray(a), transform=transform)[0])


@minor
@pytest.mark.parametrize(
    "options",
    [
        {"solver": "direct"},
        {"rank": 1, "solver": "randomized"},
        {"tol": 0.1},
        {"full_matrices": True},
        {"transform": "learned"},
        {"transform": "identity", "cutoff": (1,)},
    ],
    ids=str,
)
@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_every_route_of_svd_refuses_what_is_not_finite(xp, options, value):
    a = A.copy()
    a[1, 2, 1] = value
    with refused("complete"):
        tubal.svd(xp.asarray(a), **options)


@pytest.mark.only_xp("numpy", "dask")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "call",
    [
        *(tubal.multirank, tubal.pinv, tubal.inv),
        lambda a: tubal.svd(a, 2).relative_error,
        lambda a: tubal.svd(a, tol=0.1).relative_error,
    ],
)
def test_finite_entries_whose_singular_values_overflow(xp, call, dtype):
    a = np.full((8, 1, 8), np.finfo(dtype).max / 4)
    with refused("overflow"):
        xp.to_numpy(call(xp.asarray(a)))


@pytest.mark.parametrize("function", [tubal.matmul, tubal.solve, tubal.lstsq])
def test_two_libraries_mix_only_if_they_are_numpy_and_dask(xp, function):
    if xp.name in ("numpy", "dask"):
        for result in (function(A, xp.asarray(A)), function(xp.asarray(A), A)):
            xp.assert_owns(result)
            xp.assert_close(result, function(A, A))
    else:
        with refused("librar"):
            function(A, xp.asarray(A))


def test_two_devices_do_not_mix():
    a, b = (
        array_api_strict.asarray(A, device=array_api_strict.Device(name))
        for name in ("device1", "device2")
    )
    with refused("device1", "device2"):
        tubal.matmul(a, b)
    with refused("device1", "device2"):
        tubal.svd(a).project(b)


def huge(*shape):
    return np.broadcast_to(1.0, shape)


@pytest.mark.parametrize(
    "call",
    [
        lambda: tubal.matmul(huge(10**7, 2, 1), huge(1, 2, 10**7)),
        lambda: tubal.lstsq(huge(1, 2, 10**7), huge(1, 2, 10**7)),
        lambda: tubal.svd(huge(10**7, 3, 2), full_matrices=True),
        lambda: tubal.eye(10**7, (3,)),
    ],
)
def test_a_result_too_large_for_memory_points_to_dask(call):
    with pytest.raises((ValueError, MemoryError), match="Dask"):
        call()


@pytest.mark.parametrize("name", [name for name in CALLS if name != "fro"])
def test_an_input_too_large_for_memory_points_to_dask(name):
    with pytest.raises((ValueError, MemoryError), match="Dask"):
        CALLS[name](huge(10**6, 100, 10**6))


@pytest.mark.only_xp("dask")
def test_full_matrices_are_for_arrays_in_memory(xp):
    with refused("full_matrices"):
        tubal.svd(xp.asarray(A), full_matrices=True)
