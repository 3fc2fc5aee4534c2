"""NumPy's tuned path: threads over cache-sized blocks, with one BLAS thread in each."""

from tubal._backends.numpy.backend import NUMPY
from tubal._backends.numpy.threads import on_this_thread

__all__ = ["NUMPY", "on_this_thread"]
