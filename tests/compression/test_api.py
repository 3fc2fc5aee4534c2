"""`compress` and `decompress` on plain arrays and saved decompositions."""

import numpy as np
import pytest

import tubal
from fields import assert_meets, field

zarr = pytest.importorskip("zarr")
da = pytest.importorskip("dask.array")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tubal"


def test_the_report_is_what_a_user_measures(xp, path):
    a = xp.asarray(field((16, 20, 24)))
    report = tubal.compress(a, path, tol=0.05)
    a, back = xp.to_numpy(a), tubal.decompress(path)
    assert (type(back), back.dtype) == (np.ndarray, a.dtype)
    assert_meets(a, back, tol=0.05)
    assert (report.bytes_before, report.bytes_after) == (a.nbytes, path.stat().st_size)
    assert report.relative_error == pytest.approx(
        np.linalg.norm(a - back) / np.linalg.norm(a), 1e-4
    )
    assert report.max_error == pytest.approx(abs(a - back).max(), 1e-4)
    assert report.psnr == pytest.approx(tubal.psnr(a, back), abs=1e-3)
    assert f"ratio={a.nbytes / path.stat().st_size:.1f}" in repr(report)


def test_a_ratio_bounds_the_file_or_is_an_error(path):
    a = field((16, 20, 24))
    with pytest.raises(ValueError, match=r"ratio=1000 cannot be reached.*below"):
        tubal.compress(a, path, ratio=1000)
    assert not path.exists()
    tubal.compress(a, path, ratio=15)
    assert path.stat().st_size <= a.nbytes / 15


def test_a_file_is_replaced_only_when_asked(path):
    tubal.compress([[1, 2], [3, 4]], path, tol=0.1)
    with pytest.raises(FileExistsError, match="overwrite"):
        tubal.compress([5], path, tol=0.1)
    tubal.compress([5], path, tol=0.1, overwrite=True)
    assert tubal.decompress(path).tolist() == [5]


def test_chunks_give_a_dask_array():
    store = zarr.storage.MemoryStore()
    tubal.compress(field(), store, tol=0.1)
    lazy = tubal.decompress(store, chunks=(2, -1, -1))
    assert lazy.chunksize == (2, 12, 16)
    np.testing.assert_array_equal(lazy, tubal.decompress(store))


@pytest.mark.parametrize("dtype", ["f4", "i2", "u1", "?"])
@pytest.mark.parametrize("chunks", [None, 8])
def test_a_masked_array_keeps_its_mask(dtype, chunks, path):
    values, mask = (100 + 90 * field()).astype(dtype), field(seed=1) > 0.5
    a = np.ma.masked_array(np.where(mask, np.array(255).astype(dtype), values), mask)
    tubal.compress(da.from_array(a, chunks, asarray=False) if chunks else a, path, tol=0.02)
    back = tubal.decompress(path, chunks=chunks)
    back = back.compute() if chunks else back
    assert back.dtype == a.dtype
    assert_meets(a, back, tol=0.02)


def test_a_masked_array_with_no_free_value_is_refused(path):
    a = np.ma.masked_array(np.arange(257).astype("u1"), np.arange(257) == 0)
    with pytest.raises(ValueError, match="wider dtype"):
        tubal.compress(a, path, tol=0.1)


@pytest.mark.parametrize("a", [{"a": 1}, None, np.array([object()]), "winds.nc"])
def test_what_is_not_data_is_refused(a, path):
    with pytest.raises(TypeError, match=r"a must be (an|a dense) array"):
        tubal.compress(a, path, tol=0.1)


@pytest.mark.parametrize("chunks", [None, {}, (4, -1, -1)])
def test_decompress_reads_a_saved_decomposition(chunks, path):
    d = tubal.svd(field(), rank=3, transform="fourier")
    d.save(path)
    back = tubal.decompress(path, chunks=chunks)
    assert isinstance(back, np.ndarray if chunks is None else da.Array)
    np.testing.assert_allclose(back, d.reconstruct(), atol=1e-12)


def test_load_points_to_decompress(path):
    tubal.compress(field(), path, tol=0.1)
    with pytest.raises(ValueError, match="decompress"):
        tubal.load(path)


@pytest.mark.parametrize("chunks", [None, 4])
def test_a_masked_array_keeps_its_fill_value(chunks, path):
    a = np.ma.masked_array(field(), field() > 0.5, fill_value=-999)
    tubal.compress(a, path, tol=0.1)
    back = tubal.decompress(path, chunks=chunks)
    assert (back.compute() if chunks else back).fill_value == -999
