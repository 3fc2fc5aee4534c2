"""The accessor's other methods."""

import numpy as np
import pytest
import xarray as xr

import tubal
from labelled import assert_same

DIMS = ("lat", "time")
NAMED = {"dims": DIMS, "transform": {"lon": "fourier"}}
PLAIN = {"axes": (1, 0), "transform": ["cosine", "fourier"]}
TUBE = ("member", "lon")


@pytest.fixture
def square(field):
    return field.isel(time=slice(5))


@pytest.fixture
def b(field, rng):
    b = field.drop_vars("daylight").isel(time=[0, 1]).rename(time="case")
    return b.copy(data=rng.normal(size=b.shape))


@pytest.mark.parametrize(
    ("name", "args", "dims"),
    [
        ("transpose", (), ("lat", "time", *TUBE)),
        ("inv", (), ("lat", "time", *TUBE)),
        ("pinv", (), ("lat", "time", *TUBE)),
        ("shrink", (3,), ("time", "lat", *TUBE)),
        ("denoise", (), ("time", "lat", *TUBE)),
        ("to_spectrum", (), ("time", "lat", *TUBE)),
        ("from_spectrum", (), ("time", "lat", *TUBE)),
        ("svdvals", (), (*TUBE, "component")),
        ("multirank", (), TUBE),
        ("tubal_rank", (), ()),
        ("norm", ("nuclear",), ()),
    ],
)
def test_a_method_is_its_function_in_any_order(square, name, args, dims):
    result = getattr(square.tubal, name)(*args, **NAMED)
    assert result.dims == dims
    np.testing.assert_allclose(result, getattr(tubal, name)(square.values, *args, **PLAIN))
    moved = getattr(square.transpose("lon", "lat", "member", "time").tubal, name)(*args, **NAMED)
    assert_same(moved.transpose(*dims), result, 1e-9)


@pytest.mark.parametrize("name", ["pinv", "multirank", "tubal_rank"])
def test_rtol_is_passed_on(field, name):
    result = getattr(field.tubal, name)(rtol=0.7, **NAMED)
    np.testing.assert_allclose(result, getattr(tubal, name)(field.values, rtol=0.7, **PLAIN))


def test_matmul_is_a_convolution_contracted_by_name(rng):
    a = xr.DataArray(rng.random((2, 5, 3)), {"i": ["p", "q"], "t": range(5)}, ("i", "t", "k"))
    b = xr.DataArray(rng.random((4, 3, 5)), {"j": [4, 3, 2, 1]}, ("j", "k", "t"))
    wanted = sum(xr.dot(a.isel(t=s, drop=True), b.roll(t=s), dim="k") for s in range(5))
    wanted = wanted.transpose("i", "t", "j").assign_coords(t=a.t)
    assert_same(a.tubal.matmul(b, dims=("i", "k"), transform="fourier"), wanted)


def test_matmul_drops_what_is_no_longer_true(field, b):
    product = field.tubal.matmul(b.assign_coords(level=500), dims=("time", "lat"))
    assert set(product.coords) == {"time", "case", "lon", "member", "model", "run"}
    assert field.tubal.matmul(b, dims=("time", "lat")).level == 850
    by_case = b.assign_coords(level=("case", [200, 500]))
    assert field.tubal.matmul(by_case, dims=("time", "lat")).level.dims == ("case",)


@pytest.mark.parametrize("name", ["lat", "lon", "height", "zone", "member"])
def test_coordinates_that_differ_are_an_error(field, b, d, name):
    if name in b.dims:
        other = b.isel({name: slice(None, None, -1)})
    else:
        other = b.assign_coords({name: b[name].variable.roll(lat=1)})
    for call in (
        lambda: field.tubal.matmul(other, dims=("time", "lat")),
        lambda: field.tubal.lstsq(other, dims=DIMS),
        lambda: d.project(other),
    ):
        with pytest.raises(ValueError, match=r"coordinate '\w+' of b differs.*drop_vars"):
            call()


def test_solve_and_lstsq_undo_matmul(square, b):
    for x in (square.tubal.solve(b, **NAMED), square.tubal.lstsq(b, **NAMED)):
        assert x.dims == ("case", "time", *TUBE)
        assert x.time.equals(square.time)
        np.testing.assert_allclose(square.tubal.matmul(x, **NAMED), b, atol=1e-9)
    assert not square.tubal.lstsq(b, rtol=2, **NAMED).any()


def test_qr_multiplies_back(field):
    q, r = field.tubal.qr(**NAMED)
    product = q.tubal.matmul(r, dims=("lat", "component"), transform=NAMED["transform"])
    xr.testing.assert_allclose(product, field.drop_vars("daylight"))


def test_eigh_of_a_gram_matrix_gives_squared_singular_values(field):
    other = field.tubal.transpose(dims=DIMS, transform="dct").rename(lat="lat_2")
    gram = field.tubal.matmul(other, dims=DIMS, transform="dct")
    w, q = gram.tubal.eigh(dims=("lat", "lat_2"), transform="dct")
    assert set(q.dims) == {"lat", "component", *TUBE}
    values = w.tubal.svdvals(dims=("component", "component_2"), transform="dct")
    assert_same(values, field.tubal.svdvals(dims=DIMS, transform="dct") ** 2, 1e-9)


def test_eye_is_the_identity(square, b):
    identity = square.astype("f4").tubal.eye(dims=("time", "lat"))
    assert (identity.dims, identity.dtype) == (square.dims, "f4")
    product = identity.tubal.matmul(b, dims=("time", "lat"))
    np.testing.assert_allclose(product.transpose("case", "time", *TUBE), b, atol=1e-6)


def test_a_spectrum_has_coordinates_only_where_nothing_was_transformed(field):
    spectrum = field.tubal.to_spectrum(dims=DIMS, transform=["identity", "fourier"])
    assert set(field.coords) - set(spectrum.coords) == {"lon", "height"}
    np.testing.assert_allclose(spectrum, np.fft.fft(field.values), atol=1e-12)


def test_the_frobenius_norm_needs_no_dims(field):
    assert float(field.tubal.norm()) == pytest.approx(np.linalg.norm(field.values))


@pytest.fixture
def smooth(field):
    return field.copy(data=np.ones(field.shape) * np.arange(1, 6)[:, None, None])


def test_denoise_needs_no_dims(field, smooth):
    noisy = smooth.copy(data=smooth.values + 0.1 * field.values)
    for options in ({}, {"noise_std": 0.1}):
        result = noisy.tubal.denoise(**options)
        assert_same(result, smooth, 0.2)
        assert_same(noisy.T.tubal.denoise(**options).transpose(*noisy.dims), result, 1e-9)


def test_complete_broadcasts_missing_by_name(smooth):
    missing = ((smooth.lon == 60) & (smooth.time == smooth.time[2])).reset_coords(drop=True)
    spoilt, steps = smooth.where(~missing, 99), []
    filled = spoilt.tubal.complete(dims=DIMS, missing=missing, callback=lambda *s: steps.append(s))
    assert steps
    by_hand = spoilt.tubal.complete(dims=DIMS, missing=spoilt.values == 99)
    assert_same(filled, by_hand)
    assert_same(filled, smooth, 1e-3)
    with pytest.raises(ValueError, match="coordinate 'lon' of missing differs"):
        spoilt.tubal.complete(dims=DIMS, missing=missing.sortby("lon", ascending=False))


def test_robust_pca_labels_both_parts(smooth):
    spike = xr.zeros_like(smooth)
    spike[2, 1, 0, 3] = 40
    low_rank, sparse = smooth.copy(data=smooth.values + spike.values).tubal.robust_pca(**NAMED)
    assert_same(low_rank, smooth, 1e-3)
    assert_same(sparse, spike, 1e-3)


@pytest.mark.parametrize("options", [{}, NAMED])
def test_compress_and_psnr(field, tmp_path, options):
    field.tubal.compress(tmp_path / "f.tubal", max_error=0.1, **options)
    assert_same(tubal.decompress(tmp_path / "f.tubal"), field, 0.1)
    assert field.tubal.psnr(field.T + 1, data_range=10) == pytest.approx(20)


ALL = "'time', 'lat', 'member', 'lon'"


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda a, d: a.tubal.svd(dims=("lat", "tim")), ValueError, f"'tim'.*{ALL}"),
        (lambda a, d: a.tubal.svd(dims=(0, 1)), ValueError, ALL),
        (lambda a, d: a.tubal.svd(dims="xy"), TypeError, ALL),
        (lambda a, d: a.tubal.svd(dims=("lat", "lat")), ValueError, "twice"),
        (lambda a, d: a.tubal.svd(6, dims=DIMS), ValueError, "stands for dims"),
        (lambda a, d: a.tubal.svd(0, dims=DIMS), ValueError, "positive int"),
        (lambda a, d: a.tubal.svd(dims=DIMS, cutoff={"x": 1}), ValueError, "'member', 'lon'"),
        (lambda a, d: a.tubal.qr(dims=DIMS, transform={"lat": "dct"}), ValueError, "not a tube"),
        (lambda a, d: a.tubal.norm("nuclear"), TypeError, ALL),
        (lambda a, d: a.tubal.denoise(transform={"lon": "dct"}), TypeError, ALL),
        (lambda a, d: a.tubal.eye(dims=DIMS), ValueError, "square"),
        (lambda a, d: a.rename(lon="component").tubal.svd(dims=DIMS), ValueError, "rename"),
        (lambda a, d: a.tubal.matmul(a.values, dims=DIMS), TypeError, "must be a DataArray"),
        (lambda a, d: a.tubal.matmul(a, dims=DIMS), ValueError, "both its rows and its columns"),
        (lambda a, d: d.project(a.isel(lon=0)), ValueError, "needs 'lat', 'member', 'lon'"),
        (lambda a, d: d.project(a.expand_dims("z")), ValueError, "at most one more"),
        (lambda a, d: d.project(a.isel(lon=[0, 1])), ValueError, "'lon' has length 2 in b, but 6"),
        (lambda a, d: d.expand(a), ValueError, "needs 'component'"),
        (lambda a, d: d.truncate(cutoff={"x": 1}), ValueError, "'member', 'lon'"),
        (lambda a, d: d.isel(x=0), ValueError, ALL),
        (lambda a, d: d.sel(x=0), ValueError, ALL),
        (lambda a, d: d.sel(lon=1), KeyError, "lon"),
        (lambda a, d: d.isel(lon=6), IndexError, "6"),
        (
            lambda a, d: a.tubal.complete(dims=DIMS, missing=xr.DataArray([True], dims="x")),
            ValueError,
            ALL,
        ),
    ],
)
def test_bad_input_names_the_way_out(field, d, call, error, message):
    with pytest.raises(error, match=message):
        call(field, d)


@pytest.mark.filterwarnings("ignore:Duplicate dimension names")
def test_repeated_dimensions_are_refused():
    with pytest.raises(ValueError, match="repeat a name"):
        xr.DataArray(np.ones((2, 2, 2)), dims=("i", "i", "j")).tubal.svd(dims=("i", "j"))
