from itertools import combinations

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.fft
from hypothesis import given
from hypothesis import strategies as st

import tubal
from tubal._arguments import operands
from tubal._recovery.noise import noise_level


def by_the_paper(a, std, transform):
    """Gavish and Donoho's shrinker for squared error, on every slice of the full spectrum."""
    forward, back = {
        "cosine": (scipy.fft.dctn, scipy.fft.idctn),
        "fourier": (scipy.fft.fftn, scipy.fft.ifftn),
    }[transform]
    tube = {"axes": range(a.ndim - 2), "norm": "ortho"}
    u, sigma, vh = np.linalg.svd(forward(np.moveaxis(a, 0, -2), **tube), full_matrices=False)
    m, n = sorted([a.shape[0], a.shape[-1]])
    y, beta = sigma / (std * np.sqrt(n)), m / n
    eta = np.where(y > 1 + np.sqrt(beta), np.sqrt(abs((y**2 - beta - 1) ** 2 - 4 * beta)) / y, 0)
    result = np.moveaxis(back((u * eta[..., None, :]) @ vh * std * np.sqrt(n), **tube), -2, 0)
    return result if np.iscomplexobj(a) else result.real


def estimated(a, transform="cosine"):
    on = operands(transform, (0, -1), a=a)
    return float(noise_level(on, on.backend.singular_values(on.slices())))


def rms(x):
    return np.sqrt(np.mean(abs(x) ** 2))


@pytest.mark.parametrize(
    ("shape", "transform", "dtype"),
    [
        ((12, 5, 9), "cosine", float),
        ((9, 4, 3, 12), "fourier", float),
        ((8, 4, 8), "fourier", complex),
    ],
)
def test_one_pair_of_axes_gives_the_optimal_shrinker(xp, rng, low_rank, shape, transform, dtype):
    a = low_rank(shape, 2, transform, dtype) + 0.3 * rng.normal(size=shape)
    x = xp.asarray(a)
    result = tubal.denoise(x, noise_std=0.3, transform=transform, axes=(0, -1))
    xp.assert_owns(result)
    assert result.dtype == x.dtype
    xp.assert_close(result, by_the_paper(a, 0.3, transform), 100 * xp.tol)


def test_the_default_agrees_between_libraries(xp, rng, low_rank):
    a = rng.normal(low_rank((12, 8, 10), 1), 0.3)
    xp.assert_close(tubal.denoise(xp.asarray(a)), tubal.denoise(a), 100 * xp.tol)


@pytest.mark.parametrize("transform", ["cosine", "fourier", "identity"])
@pytest.mark.parametrize(
    ("shape", "rank"), [((30, 20, 30), 1), ((30, 20, 30), 10), ((3, 8, 8, 60), 1), ((90, 120), 9)]
)
def test_the_noise_level_is_found_beneath_the_signal(rng, low_rank, shape, rank, transform):
    a = rng.normal(low_rank(shape, rank, transform), 0.01)
    assert estimated(a, transform) == pytest.approx(0.01, rel=0.03)


def test_the_level_of_complex_noise_counts_both_parts(rng, low_rank):
    a = low_rank((30, 10, 30), 2, dtype=complex)
    noise = rng.normal(0, 0.03, a.shape) + 1j * rng.normal(0, 0.04, a.shape)
    assert estimated(a + noise) == pytest.approx(0.05, rel=0.03)


def test_it_beats_every_rank_and_cutoff(rng):
    clean = scipy.fft.idctn(
        rng.normal(size=(24, 8, 24)) / (1 + np.indices((24, 8, 24)).sum(0)) ** 2
    )
    noisy = rng.normal(clean, clean.std() / 2)
    whole = tubal.svd(noisy)
    best = min(
        rms(whole.truncate(rank, cutoff=cutoff).reconstruct() - clean)
        for rank in range(1, 13)
        for cutoff in range(1, 9)
    )
    assert rms(tubal.denoise(noisy) - clean) < best * 10 ** (-0.8 / 20)


def test_averaging_beats_each_pair_of_axes_when_none_is_special(rng):
    grid = np.indices((28, 28, 28)) - 13.0
    clean = 1.0 * (np.hypot.reduce(grid) < 10)
    noisy = rng.normal(clean, 0.3)
    singly = [rms(tubal.denoise(noisy, axes=axes) - clean) for axes in combinations(range(3), 2)]
    assert rms(tubal.denoise(noisy) - clean) < 0.95 * min(singly)


@pytest.mark.parametrize("shape", [(24, 20, 22), (16, 6, 5, 16)])
def test_averaging_finds_the_pair_of_axes_that_has_low_rank(rng, low_rank, shape):
    clean = np.moveaxis(low_rank(shape, 1, "dct"), -1, 1)
    noisy = rng.normal(clean, 0.2)
    best = rms(tubal.denoise(noisy, axes=(0, 1)) - clean)
    assert rms(tubal.denoise(noisy) - clean) < 1.05 * best


def test_a_transform_for_each_mode_fixes_the_axes(rng, low_rank):
    a = rng.normal(low_rank((10, 6, 12), 1, "dct"), 0.2)
    expected = tubal.denoise(a, axes=(0, -1))
    matrix = scipy.fft.dct(np.eye(6), axis=0, norm="ortho")
    for transform in ["cosine"], matrix, 3 * matrix:
        np.testing.assert_allclose(tubal.denoise(a, transform=transform), expected, atol=1e-10)


def test_pure_noise_is_removed(rng):
    assert rms(tubal.denoise(rng.normal(size=(30, 20, 25)))) < 0.03


@pytest.mark.parametrize("value", [0, 7])
def test_a_constant_is_kept(xp, value):
    a = np.full((5, 4, 6), value)
    xp.assert_close(tubal.denoise(xp.asarray(a), axes=(0, 1)), a)


def test_clean_data_is_kept(low_rank):
    a = low_rank((12, 6, 12), 2)
    np.testing.assert_allclose(tubal.denoise(a), a, atol=1e-12)


def test_no_noise_gives_a_copy(rng):
    a = rng.normal(size=(4, 3, 5))
    result = tubal.denoise(a, noise_std=0)
    np.testing.assert_array_equal(result, a)
    assert not np.shares_memory(result, a)


@pytest.mark.parametrize(
    ("dtype", "scale", "tol"),
    [("f8", 1e200, 1e-9), ("f8", 1e-200, 1e-9), ("f4", 1e25, 1e-3), ("f4", 1e-25, 1e-3)],
)
def test_the_scale_of_the_data_does_not_matter(rng, low_rank, dtype, scale, tol):
    a = rng.normal(low_rank((12, 6, 10), 1), 0.2)
    result = tubal.denoise((a * scale).astype(dtype))
    assert result.dtype == dtype
    np.testing.assert_allclose(result / scale, tubal.denoise(a), atol=tol)


def test_a_large_offset_does_not_hide_the_noise(rng, low_rank):
    clean = low_rank((24, 8, 24), 1, "dct") + 1e9
    assert rms(tubal.denoise(rng.normal(clean, 0.1)) - clean) < 0.04


@given(
    st.lists(st.integers(1, 6), min_size=2, max_size=5),
    st.sampled_from(["cosine", "fourier", "identity"]),
    st.floats(0.01, 3),
)
def test_the_result_has_the_shape_and_at_most_the_norm_of_the_data(shape, transform, std):
    a = np.random.default_rng(0).normal(1, 1, shape)
    a.flags.writeable = False
    result = tubal.denoise(a, noise_std=std, transform=transform)
    assert result.shape == a.shape
    assert rms(result) <= rms(a) * (1 + 1e-12)


def test_dask_computes_nothing(rng):
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        assert isinstance(tubal.denoise(da.ones((8, 6, 8), chunks=4)), da.Array)


@pytest.mark.parametrize(
    ("a", "options", "error", "match"),
    [
        (np.ones((3, 3)), {"noise_std": -1}, ValueError, "noise_std"),
        (np.ones((3, 3)), {"noise_std": "auto"}, TypeError, "noise_std"),
        (np.ones((1, 9)), {}, ValueError, "pass noise_std"),
        (np.ones((3, 3)), {"axes": (0, 0)}, ValueError, "twice"),
        (np.ones((3, 2, 3)), {"transform": np.tri(2)}, ValueError, "orthogonal"),
        (np.full((3, 3), np.nan), {}, ValueError, "tubal.complete"),
        (np.full((3, 3), np.inf), {"noise_std": 1}, ValueError, "tubal.complete"),
        (np.full((3, 3), np.nan), {"noise_std": 0}, ValueError, "tubal.complete"),
    ],
)
def test_bad_input_is_refused(a, options, error, match):
    with pytest.raises(error, match=match):
        tubal.denoise(a, **options)


def test_an_opaque_alpha_channel_does_not_hide_the_noise(rng):
    y, x, c = np.ogrid[:48, :48, :4]
    clean = np.where(c == 3, 1, np.sin(y / 9 + c) * np.cos(x / 7))
    noisy = clean + 0.2 * rng.normal(size=clean.shape) * (c < 3)
    assert np.std(tubal.denoise(noisy) - clean) < 0.5 * np.std(noisy - clean)
