"""The commonest transform, one whole cosine mode, with the axes left where the user has them.

The general way copies each block of tubes on the way in and on the way out. This one reads the
input and writes the result directly, and the slices are strided views that BLAS can still read.
"""

from __future__ import annotations

from itertools import product

import numpy as np
import scipy.fft

from tubal._arrays import Host
from tubal._backends.eager import spans
from tubal._backends.numpy import tuning
from tubal._backends.numpy.primitives import is_smooth
from tubal._backends.numpy.threads import run, thread_count
from tubal._transforms import Frame


def suits(a: Host, frame: Frame) -> bool:
    """Whether `transform` is the faster way for ``a``, in the user's order of axes."""
    if len(frame.modes) != 1 or frame.modes[0].kind not in ("cosine", "dct") or frame.is_cut:
        return False
    if a.dtype.kind != "f" or frame.order[0] == 2 or a.strides[2] != a.itemsize:
        return False
    return _by_matrix(a, frame) or (
        frame.tube_size > tuning.MATRIX_ROWS and is_smooth(frame.tube_size)
    )


def _by_matrix(a: Host, frame: Frame) -> bool:
    wide = a.shape[2] >= tuning.UNMOVED_COLUMNS and a.nbytes > tuning.THREADED_BYTES
    return bool(wide and frame.tube_size <= tuning.UNMOVED_LENGTH and min(a.strides) > 0)


def transform(a: Host, frame: Frame, *, back: bool = False, spent: bool = False) -> Host:
    """The DCT of ``a`` along its tubes, or its inverse. A ``spent`` array may hold the result."""
    axis, reuse = frame.order[0], spent and a.flags.c_contiguous
    if not _by_matrix(a, frame):
        fft = scipy.fft.idct if back else scipy.fft.dct
        return fft(a, axis=axis, norm="ortho", workers=thread_count(), overwrite_x=reuse)

    (mode,) = frame.modes
    matrix = (mode.synthesis if back else mode.analysis).astype(a.dtype, copy=False)
    result = a if reuse else np.empty(a.shape, a.dtype)
    source, target = a.swapaxes(axis, 1), result.swapaxes(axis, 1)

    def fill(block: tuple[slice, slice]) -> None:
        index = block[0], slice(None), block[1]
        np.matmul(matrix, source[index], out=target[index])

    rows, length, columns = source.shape
    tubes = min(tuning.TUBES_BYTES, a.nbytes // 8) // (length * a.itemsize)
    run(fill, list(product(spans(rows, tubes // columns), spans(columns, tubes))))
    return result
