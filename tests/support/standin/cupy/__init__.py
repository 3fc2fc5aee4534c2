"""A stand-in for CuPy 14 that needs no GPU: `pytest --xp cupy-standin`.

It has a subset of CuPy's names, refuses to mix with host arrays, hides failed factorisations
unless asked, and counts each wait for the device. It says nothing of CUDA's speed or rounding.
"""

import numpy as _np

from . import cuda, linalg
from ._array import ndarray
from ._array import on_device as _on_device
from .cuda import get_default_memory_pool

__version__ = "14.0.0+standin"

_SHARED = """
    bool_ int8 int16 int32 int64 uint8 uint16 uint32 uint64 float16 float32 float64 complex64
    complex128 intp integer floating dtype finfo iinfo isdtype issubdtype broadcast_shapes
    complexfloating inf nan pi
"""
_ON_DEVICE = """
    abs all any arange arccos arccosh arcsin arcsinh arctan arctan2 arctanh argmax argmin argsort
    broadcast_to concatenate conj count_nonzero cumsum diagonal empty empty_like exp expand_dims eye
    flip full full_like hypot imag invert isfinite isinf isnan left_shift log log10 log2 logical_and
    logical_not matmul max maximum mean min minimum moveaxis ones ones_like power real reshape
    result_type right_shift roll round sign sort sqrt squeeze stack sum swapaxes take
    take_along_axis tensordot transpose tril triu where zeros zeros_like
"""
globals().update({name: getattr(_np, name) for name in _SHARED.split()})
globals().update({name: _on_device(getattr(_np, name)) for name in _ON_DEVICE.split()})


def array(data, dtype=None, copy=True):
    return ndarray(_np.array(data._host if isinstance(data, ndarray) else data, dtype))


def asarray(data, dtype=None):
    if isinstance(data, ndarray) and dtype in (None, data.dtype):
        return data
    return array(data, dtype)


def is_available():
    return True


__all__ = ["array", "asarray", "cuda", "get_default_memory_pool", "linalg", "ndarray"]
__all__ += _SHARED.split() + _ON_DEVICE.split()
