"""An array that computes with NumPy but, like CuPy's, never mixes with host arrays."""

import operator
from collections import Counter

import numpy as np

from . import cuda

traffic = Counter()
"""``waits`` for the device, ``bytes`` copied to the host, and calls of each routine."""


def unwrap(x):
    if isinstance(x, ndarray):
        return x._host
    if isinstance(x, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    return type(x)(map(unwrap, x)) if type(x) in (list, tuple) else x


def wrap(x):
    if isinstance(x, np.ndarray | np.generic):
        return ndarray(x)
    if isinstance(x, list | tuple):
        return (list if isinstance(x, list) else tuple)(map(wrap, x))
    return x


def on_device(function):
    """A NumPy function that takes and gives device arrays, and is as silent as a GPU."""

    def call(*args, **options):
        with np.errstate(all="ignore"):
            return wrap(function(*unwrap(args), **{k: unwrap(v) for k, v in options.items()}))

    call.__name__ = function.__name__
    return call


class ndarray:
    __module__ = "cupy"
    __array_priority__ = 100
    __hash__ = None

    def __init__(self, host):
        self._host = np.asarray(host)
        self.device = cuda.Device()

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use .get()")

    def __array_ufunc__(self, ufunc, method, *args, **options):
        return on_device(ufunc)(*args, **options) if method == "__call__" else NotImplemented

    def __array_function__(self, function, types, args, options):
        import cupy

        module = cupy.linalg if function.__module__ == "numpy.linalg" else cupy
        if not hasattr(module, function.__name__):
            return NotImplemented
        return getattr(module, function.__name__)(*args, **options)

    def __len__(self):
        return len(self._host)

    def __repr__(self):
        return repr(self.get())

    def __getitem__(self, index):
        index = unwrap(index)
        parts = index if isinstance(index, tuple) else (index,)
        # The length of a masked selection has to come from the device.
        traffic["waits"] += any(getattr(part, "dtype", None) == np.bool_ for part in parts)
        return ndarray(self._host[index])

    def __setitem__(self, index, value):
        self._host[unwrap(index)] = unwrap(value)

    def get(self):
        traffic.update(waits=1, bytes=self.nbytes)
        return self._host.copy()

    def item(self):
        return self.get().item()

    def tolist(self):
        return self.get().tolist()

    def __format__(self, spec):
        return format(self.get(), spec)


def _forward():
    for name in ("shape", "dtype", "ndim", "size", "nbytes", "itemsize", "T", "mT", "real", "imag"):
        setattr(ndarray, name, property(on_device(lambda x, name=name: getattr(x, name))))
    for name in (
        "astype",
        "copy",
        "reshape",
        "transpose",
        "ravel",
        "conj",
        "all",
        "any",
        "sum",
        "max",
    ):
        setattr(ndarray, name, on_device(getattr(np.ndarray, name)))
    binary = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or")
    unary_or_comparison = ("neg", "abs", "invert", "eq", "ne", "lt", "le", "gt", "ge")
    for name in (*binary, *(f"r{name}" for name in binary), *unary_or_comparison):
        setattr(ndarray, f"__{name}__", on_device(getattr(np.ndarray, f"__{name}__")))
    for convert in (bool, int, float, complex, operator.index):
        setattr(ndarray, f"__{convert.__name__}__", lambda x, to=convert: to(x.get()[()]))


_forward()
