"""The DCT that leaves the axes where they are gives what the general way does."""

import numpy as np
import pytest
import scipy.fft

import tubal
from tubal._backends.numpy import tuning


@pytest.fixture(autouse=True, params=["by FFT", "by matrix"])
def route(request, monkeypatch):
    if request.param == "by matrix":
        monkeypatch.setattr(tuning, "UNMOVED_COLUMNS", 1)
        monkeypatch.setattr(tuning, "THREADED_BYTES", 0)


@pytest.mark.parametrize("axes", [(0, 2), (2, 0), (1, 2), (2, 1), (0, 1)])
@pytest.mark.parametrize("rows", [1, 5])
def test_results_are_the_matrixs_and_overwrite_nothing_that_is_kept(axes, rows, rng):
    a = np.ascontiguousarray(np.moveaxis(rng.normal(size=(rows, rows, 60)), (0, 1), axes))
    a.flags.writeable = False

    def results(**how):
        d = tubal.svd(a, 1, **how)
        yield from (d.reconstruct(), *d, d.expand(d.project(a)), d.reconstruct(np.s_[:1, :1, :1]))
        yield from (d.reconstruct(), tubal.matmul(a, a, **how), *tubal.qr(a, **how))
        yield from (tubal.solve(a, a, **how), tubal.pinv(a, **how), tubal.shrink(a, 2, **how))
        yield from (*d, tubal.from_spectrum(a, **how), tubal.transpose(a, **how))

    matrix = scipy.fft.dct(np.eye(60), axis=0, norm="ortho")
    fast, plain = (list(results(transform=t, axes=axes)) for t in ("dct", matrix))
    for found, expected in zip(fast, plain, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


VIEWS = {
    "whole": lambda a: a,
    "cropped": lambda a: a[1:, :, 3:-2],
    "stepped": lambda a: a[::2, ::2, :],
    "reversed": lambda a: a[::-1, ::-1, :],
    "broadcast": lambda a: np.broadcast_to(a[:1], a.shape),
}


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_any_view_of_the_input_will_do(view, dtype, rng):
    a = VIEWS[view](rng.normal(size=(7, 100, 19)).astype(dtype))
    before, tol = a.copy(), 40 * np.finfo(dtype).eps
    for ours, theirs in [(tubal.to_spectrum, scipy.fft.dct), (tubal.from_spectrum, scipy.fft.idct)]:
        found, expected = ours(a, transform="dct"), theirs(before, axis=1, norm="ortho")
        np.testing.assert_allclose(found, expected, atol=tol, strict=True)
    np.testing.assert_array_equal(a, before)
