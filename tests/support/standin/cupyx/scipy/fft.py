"""SciPy's transforms with CuPy's signatures, which have no ``workers``."""

import scipy.fft
from cupy._array import on_device, traffic


def _routine(name):
    def call(x, *, n=None, axis=-1, norm=None):
        traffic[name] += 1
        return on_device(getattr(scipy.fft, name))(x, n=n, axis=axis, norm=norm)

    return call


fft, ifft, rfft, irfft, dct, idct = map(_routine, ("fft", "ifft", "rfft", "irfft", "dct", "idct"))
