"""NumPy, NIfTI and Zarr files, checked with their own libraries."""

import gzip
import io
import json
import zipfile
from pathlib import Path

import nibabel
import numpy as np
import pytest
import xarray as xr
import zarr

import tubal
from fields import assert_meets, field

DIMS = ("time", "y", "x")


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize(("dtype", "order"), [("f8", "C"), (">f4", "F"), (">i2", "C")])
def test_npy_keeps_its_dtype(dtype, order, run):
    a = (1000 * field()).astype(dtype, order=order)
    with Path("in.NPY").open("wb") as file:
        np.save(file, a)
    run("compress in.NPY a.tubal --tol 0.05 --axes -1 0")
    run("decompress a.tubal out.Npy")
    assert np.load("out.Npy").dtype == a.dtype
    assert_meets(a, np.load("out.Npy"), tol=0.05)
    np.testing.assert_array_equal(tubal.decompress("a.tubal"), np.load("out.Npy"))


@pytest.mark.usefixtures("either_route")
def test_npz_keeps_its_other_members_exactly(run):
    exact = {
        "X_0": np.arange(5),
        "../عدد": np.array(3.5),
        "words": np.array(["a", "βγ"]),
        "days": np.array(["2000-01-01"], "M8[D]"),
        "none": np.zeros((0, 3)),
        "records": np.ones(300, [("温", "i4"), ("b", ">f8")]),
    }
    with pytest.warns(UserWarning, match="format 3.0"):
        np.savez_compressed("in.npz", X=field(), **exact)
    run("compress in.npz a.tubal --psnr 40")
    run("decompress a.tubal out.npz")
    with np.load("out.npz") as back:
        assert list(back) == ["X", *exact]
        assert_meets(field(), back["X"], psnr=40)
        for name, array in exact.items():
            np.testing.assert_array_equal(back[name], array, strict=True)


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize(
    ("kind", "name", "endian"),
    [(nibabel.Nifti1Image, "in.NII.GZ", "<"), (nibabel.Nifti2Image, "in.nii", ">")],
)
def test_nifti_keeps_its_header_byte_for_byte(kind, name, endian, run):
    header = kind.header_class(endianness=endian)
    header.set_data_dtype("i2")
    header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"kept"))
    original = kind(500 + 100 * field(), np.diag([-2, 2, 3, 1]), header).to_bytes()
    Path(name).write_bytes(gzip.compress(original) if name.endswith("GZ") else original)
    run(f"compress {name} a.tubal --max-error 2")
    run("decompress a.tubal out.nii.gz")
    written = gzip.decompress(Path("out.nii.gz").read_bytes())
    assert written[: -2 * field().size] == original[: -2 * field().size]
    assert written != original
    before, after = kind.from_bytes(original), nibabel.load("out.nii.gz")
    assert before.dataobj.slope != 1
    assert_meets(before.get_fdata(), after.get_fdata(), max_error=2)
    np.testing.assert_allclose(tubal.decompress("a.tubal"), after.get_fdata())


def test_the_affine_survives_a_detour_through_netcdf(run):
    nibabel.Nifti1Image(field(), np.diag([-2, 2, 3, 1])).to_filename("in.nii")
    run("compress in.nii a.tubal --tol 0.01")
    run("decompress a.tubal a.nc")
    run("compress a.nc b.tubal --tol 0.01")
    run("decompress b.tubal out.nii")
    np.testing.assert_array_equal(nibabel.load("out.nii").affine, np.diag([-2, 2, 3, 1]))
    assert_meets(field(), nibabel.load("out.nii").get_fdata(), tol=0.021)


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize("version", [2, 3])
def test_an_xarray_store_returns_as_it_came(version, run):
    dataset = xr.Dataset(
        {
            "温度": (DIMS, np.where(field() > 0.7, np.nan, field()), {"units": "°C"}),
            "u": (DIMS, field()),
        },
        {"time": xr.date_range("2000", periods=8), "level": 2.0},
        {"title": "دما"},
    )
    dataset["温度"].encoding = {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -9999}
    dataset.chunk(time=3).to_zarr("in.ZARR", zarr_format=version, consolidated=False)
    run("compress in.ZARR a.zarr --tol 0.02")
    run("decompress a.zarr out.zarr")
    before, after = (xr.open_zarr(name, consolidated=False) for name in ("in.ZARR", "out.zarr"))
    assert zarr.open("out.zarr").metadata.zarr_format == version
    assert after["温度"].encoding["dtype"] == "i2"
    for name in before:
        assert_meets(before[name].values, after[name].values, tol=0.02)
        after[name].data = before[name].data
    xr.testing.assert_identical(after, before)


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize("dims", [None, DIMS])
def test_a_bare_zarr_array_stays_bare(dims, run):
    zarr.create_array("in.zarr", data=field(), attributes={"a": [1]}, dimension_names=dims)
    run("compress in.zarr a.tubal --tol 0.02")
    run("decompress a.tubal out.zarr")
    back = zarr.open_array("out.zarr")
    assert (dict(back.attrs), back.metadata.dimension_names) == ({"a": [1]}, dims)
    assert_meets(field(), back[:], tol=0.02)


def test_a_zarr_group_needs_no_dimension_names(run):
    zarr.open_group("in.zarr").create_group("scan").create_array("0", data=field())
    run("compress in.zarr a.tubal --tol 0.02")
    run("decompress a.tubal out.zarr")
    assert_meets(field(), zarr.open_group("out.zarr")["scan/0"][:], tol=0.02)


@pytest.mark.parametrize("name", ["../../escape", "/tmp/escape", "..", "zarr.json", "a\\b"])
def test_a_name_never_becomes_a_path_outside_the_store(name, fail, tmp_path):
    tubal.compress(xr.Dataset({name: ("x", [1])}), "a.tubal", tol=0.1)
    assert "cannot be a folder's name" in fail("decompress a.tubal out.zarr")
    assert [path.name for path in tmp_path.iterdir()] == ["a.tubal"]


def test_formats_without_attributes_get_unpacked_values(run, fail):
    dataset = xr.Dataset({"a": (DIMS, field()), "b": ("time", np.array(["p"] * 8, object))})
    dataset["a"].encoding = {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -9999}
    dataset.to_netcdf("in.nc")
    run("compress in.nc a.tubal --tol 0.01")
    assert "--variable" in fail("decompress a.tubal out.npy")
    assert "['a', 'b']" in fail("decompress a.tubal out.npy --variable c")
    assert "holds numbers" in fail("decompress a.tubal out.nii --variable b")
    run("decompress a.tubal out.npy --variable a")
    run("decompress a.tubal out.npz")
    assert_meets(xr.load_dataset("in.nc")["a"].values, np.load("out.npy"), tol=0.01)
    with np.load("out.npz") as back:
        assert back["b"].tolist() == ["p"] * 8


def declaring(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return file.getvalue() + bytes(80)


def test_declared_sizes_are_checked_first(fail):
    Path("in.npy").write_bytes(declaring((10**6, 10**6)))
    with zipfile.ZipFile("in.npz", "w") as archive:
        archive.writestr("a.npy", declaring((10**6, 10**6)))
    header = nibabel.Nifti1Header()
    header.set_data_shape((30000,) * 3)
    Path("in.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(300)))
    zarr.create_array("in.zarr", shape=(10**8, 10**8), chunks=(10, 10), dtype="f8")
    for name in ("in.npy", "in.npz", "in.nii.gz", "in.zarr"):
        assert "it declares" in fail(f"compress {name} a.tubal --tol 0.1")


def test_pickles_are_never_loaded(fail):
    np.save("in.npy", np.array([{}]))
    zarr.create_array("in.zarr", data=field(), zarr_format=2)
    metadata = json.loads(Path("in.zarr/.zarray").read_text())
    Path("in.zarr/.zarray").write_text(json.dumps(metadata | {"compressor": {"id": "pickle"}}))
    for name in ("in.npy", "in.zarr"):
        assert "pickle" in fail(f"compress {name} a.tubal --tol 0.1")


@pytest.mark.parametrize("name", ["in.npz", "in.nii.gz"])
def test_an_input_that_fails_its_checksum_is_refused(name, fail):
    np.savez("in.npz", a=field())
    image = nibabel.Nifti1Image(field(), np.eye(4)).to_bytes()
    Path("in.nii.gz").write_bytes(gzip.compress(image, compresslevel=0))
    data = bytearray(Path(name).read_bytes())
    data[5000] ^= 1
    Path(name).write_bytes(data)
    assert "CRC" in fail(f"compress {name} a.tubal --tol 0.1")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", ["", "member"])
def test_the_fill_value_of_a_bare_zarr_array_is_a_gap(version, name, run):
    values = field().astype("f4")
    values[:, :3] = -9999
    zarr.create_array("in.zarr", name=name, data=values, fill_value=-9999, zarr_format=version)
    run("compress in.zarr a.tubal --tol 0.05")
    run("decompress a.tubal out.zarr")
    back = zarr.open_array("out.zarr", path=name)[...]
    assert (back[:, :3] == -9999).all()
    assert np.linalg.norm(back - values) <= 0.05 * np.linalg.norm(values[:, 3:])
