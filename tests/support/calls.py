"""Every function of the core, as a call on one square tensor that returns a tuple of arrays."""

import pytest

import tubal


def _svd(a, **options):
    d = tubal.svd(a, 2, **options)
    return *d, d.reconstruct()


def _eigh(a, **options):
    return tubal.eigh(tubal.matmul(a, tubal.transpose(a, **options), **options), **options)


# These return tensors, in the layout of the input.
TENSOR_VALUED = {
    "matmul": lambda a, **options: (tubal.matmul(a, a, **options),),
    "transpose": lambda a, **options: (tubal.transpose(a, **options),),
    "inv": lambda a, **options: (tubal.inv(a, **options),),
    "solve": lambda a, **options: (tubal.solve(a, a, **options),),
    "pinv": lambda a, **options: (tubal.pinv(a, **options),),
    "lstsq": lambda a, **options: (tubal.lstsq(a, a, **options),),
    "qr": tubal.qr,
    "eigh": _eigh,
    "shrink": lambda a, **options: (tubal.shrink(a, 0.5, **options),),
    "to_spectrum": lambda a, **options: (tubal.to_spectrum(a, **options),),
    "from_spectrum": lambda a, **options: (tubal.from_spectrum(a, **options),),
    "svd": _svd,
}
REAL_VALUED = {
    "svdvals": lambda a, **options: (tubal.svdvals(a, **options),),
    "fro": lambda a, **options: (tubal.norm(a, **options),),
    "spectral": lambda a, **options: (tubal.norm(a, "spectral", **options),),
    "nuclear": lambda a, **options: (tubal.norm(a, "nuclear", **options),),
}
COUNTS = {
    "multirank": lambda a, **options: (tubal.multirank(a, **options),),
    "tubal_rank": lambda a, **options: (tubal.tubal_rank(a, **options),),
}
CALLS = TENSOR_VALUED | REAL_VALUED | COUNTS

every_function = pytest.mark.parametrize("name", CALLS)
