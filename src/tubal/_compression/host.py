"""The codec's input: NumPy arrays, or Dask arrays of them."""

from typing import Any

import array_api_compat as compat
import numpy as np

from tubal._arguments.arrays import as_array
from tubal._arrays import to_host


def on_host(a: Any) -> Any:
    """Return ``a``, from any library or device, as the codec takes it. A mask is kept."""
    if isinstance(a, np.ma.MaskedArray) or compat.is_dask_array(a):
        return a
    return to_host(as_array("a", a))
