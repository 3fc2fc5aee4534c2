"""From the user's ``axes`` and ``transform`` to the scheme of an array's tiles."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tubal._arguments import frame_for
from tubal._arguments.operands import require_orthogonal
from tubal._arrays import DType
from tubal._compression.codec.tile import Scheme


def read_options(
    shape: Sequence[int], dtype: DType, axes: Any, transform: Any, fill_values: Sequence[Any]
) -> tuple[Scheme | None, bool]:
    """The scheme, or None if the array must be stored exactly; and whether its axes are open."""
    if len(shape) < 2:
        if isinstance(transform, str):
            frame_for((1, 1), transform, (0, 1), real=True)  # Refuses an unknown name.
        return None, False
    frame = frame_for(shape, transform, (0, -1) if axes is None else axes, real=dtype.kind != "c")
    require_orthogonal(frame, "compress")
    if 0 in shape or dtype.kind not in "iufc" or dtype.char in "gG":
        return None, False
    native = dtype.newbyteorder("=")
    fills = np.unique(np.array(fill_values, native))
    rows, columns = frame.order[-2:]
    scheme = Scheme(native, tuple(fills[np.isfinite(fills)]), (rows, columns), frame.modes)
    # A list or a matrix belongs to particular tube modes, so it fixes the axes.
    return scheme, axes is None and isinstance(transform, str)
