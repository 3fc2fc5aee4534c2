"""The array libraries that the `xp` fixture hands to a test."""

from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

import array_api_compat
import numpy as np
import pytest

GROUPS = {
    "default": ("numpy", "strict", "strict32", "dask"),
    "frameworks": ("torch", "jax", "cupy-standin"),
    "gpu": ("cupy", "torch-cuda"),
}
NAMES = tuple(name for group in GROUPS.values() for name in group)

_SINGLE = {"float64": "float32", "complex128": "complex64"}


@dataclass(frozen=True)
class Library:
    """An Array API namespace on one device. Other attributes are the namespace's own."""

    name: str
    namespace: Any
    device: Any = None
    has_float64: bool = True
    lazy = False

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.namespace, name)

    def __repr__(self):
        return f"<{self.name}>"

    @property
    def float(self):
        """The NumPy dtype of the widest float on this device."""
        return np.dtype(np.float64 if self.has_float64 else np.float32)

    @property
    def tol(self):
        """What a few well-conditioned operations in that float are right to."""
        return 1e-12 if self.has_float64 else 2e-5

    def asarray(self, data, dtype=None):
        """Copy host data here, in single precision if the device has no double."""
        data = np.array(data, dtype=dtype, order="C")
        if not self.has_float64:
            data = data.astype(_SINGLE.get(data.dtype.name, data.dtype))
        return self._from_host(data)

    def to_numpy(self, x):
        """Copy an array of this library, or a number, to the host."""
        if isinstance(x, int | float | complex | list | tuple | np.ndarray | np.generic):
            return np.asarray(x)
        return self._to_host(x)

    def assert_owns(self, x):
        """Fail unless `x` is an array of this library, on this device."""
        assert array_api_compat.array_namespace(x) is self.namespace, f"{type(x)} is not {self}"
        if self.device is not None:
            assert array_api_compat.device(x) == self.device

    def assert_close(self, actual, desired, tol=None, *, scale=None):
        """Fail unless shapes match and entries agree to `tol` of the largest (or of `scale`)."""
        actual, desired = self.to_numpy(actual), self.to_numpy(desired)
        assert actual.shape == desired.shape
        if scale is None:
            scale = float(np.abs(desired).max(initial=0))
        tol = self.tol if tol is None else tol
        np.testing.assert_allclose(actual, desired, rtol=0, atol=tol * scale, equal_nan=False)

    def _from_host(self, data):
        return self.namespace.asarray(data, device=self.device)

    def _to_host(self, x):
        return np.asarray(x)


class Strict(Library):
    def _to_host(self, x):
        return np.asarray(x.to_device(self.namespace.Device("CPU_DEVICE")))


class Dask(Library):
    lazy = True

    def _from_host(self, data):
        # Two chunks on every axis that can have them, unequal when its length is odd.
        chunks = tuple(max(1, (n + 1) // 2) for n in data.shape)
        return self.namespace.from_array(data, chunks=chunks)

    def _to_host(self, x):
        return np.asarray(x.compute())


class Torch(Library):
    def _to_host(self, x):
        return x.detach().cpu().resolve_conj().resolve_neg().numpy()


class CuPy(Library):
    def _to_host(self, x):
        return x.get()


def _installed(module):
    return pytest.importorskip(module, reason=f"{module} is not installed")


@cache
def load(name):
    """The library called `name`; skips the running test, with the reason, if it cannot run."""
    match name:
        case "numpy":
            return Library(name, import_module("array_api_compat.numpy"))
        case "strict":
            strict = _installed("array_api_strict")
            return Strict(name, strict, strict.Device("device1"))
        case "strict32":
            strict = _installed("array_api_strict")
            return Strict(name, strict, strict.Device("no_float64"), has_float64=False)
        case "dask":
            _installed("dask.array")
            return Dask(name, import_module("array_api_compat.dask.array"))
        case "torch" | "torch-cuda":
            torch = _installed("torch")
            if name == "torch-cuda" and not torch.cuda.is_available():
                pytest.skip("PyTorch finds no GPU")
            device = torch.device("cpu" if name == "torch" else "cuda:0")
            return Torch(name, import_module("array_api_compat.torch"), device)
        case "jax":
            jax = _installed("jax")
            return Library(name, jax.numpy, has_float64=jax.config.jax_enable_x64)
        case "cupy" | "cupy-standin":
            cupy = _installed("cupy")
            if (name == "cupy-standin") != cupy.__version__.endswith("standin"):
                pytest.skip("CuPy and its stand-in need a run each")
            if not cupy.is_available():
                pytest.skip("CuPy finds no GPU")
            return CuPy(name, import_module("array_api_compat.cupy"), cupy.cuda.Device())
    raise ValueError(name)
