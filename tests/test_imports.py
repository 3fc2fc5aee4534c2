"""Optional dependencies load only when they are used."""

import importlib.metadata
import subprocess
import sys

import tubal

OPTIONAL = {
    *("dask", "distributed", "xarray", "pandas", "zarr", "numcodecs", "netCDF4", "nibabel"),
    *("sklearn", "matplotlib", "cupy", "cupyx", "torch", "jax"),
}
USE_THE_CORE = """
import sys
import numpy as np
import tubal, tubal.structured
a = np.random.default_rng(0).random((4, 3, 4))
repr(tubal.svd(tubal.matmul(a, tubal.inv(a)), tol=0.1)), tubal.psnr(a, tubal.denoise(a))
print(*sys.modules)
"""


def test_the_core_loads_no_optional_dependency():
    loaded = subprocess.check_output([sys.executable, "-c", USE_THE_CORE], text=True).split()
    assert "tubal" in loaded
    assert not OPTIONAL & set(loaded)


def test_the_version_is_the_distributions():
    assert tubal.__version__ == importlib.metadata.version("tubal")
