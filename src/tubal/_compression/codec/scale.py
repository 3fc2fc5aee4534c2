"""Between an array's own values and the float64 numbers near one that the codec works on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tubal._arrays import DType, Host


def parts(x: Host) -> Host:
    """A complex array as a real one whose last axis is twice as long; a real one as it is."""
    return np.ascontiguousarray(x).view(x.real.dtype) if x.dtype.kind == "c" else x


def unit_for(peak: float) -> float:
    """A power of two near ``peak``, so that squares neither overflow nor vanish."""
    return math.ldexp(1, min(max(math.frexp(peak)[1], -1000), 1000))


@dataclass(frozen=True)
class Scale:
    """A value is ``unit * clip(number + offset, low, high)``, in each part if it is complex."""

    unit: float
    offset: float
    low: float
    high: float

    def restore(self, numbers: Host, dtype: DType, fills: Sequence[Any]) -> Host:
        """Round to the native ``dtype``. A larger number never gives a smaller value."""
        values = parts(numbers) + self.offset
        np.clip(values, self.low, self.high, out=values)
        values *= self.unit
        if dtype.kind in "iu":
            np.rint(values, out=values)
        result = values.view(numbers.dtype).astype(dtype, copy=False)
        # A measurement must not turn into a gap.
        for fill in fills:
            if self.low * self.unit <= fill.real <= self.high * self.unit:
                above = fill + 1 if dtype.kind in "iu" else np.nextafter(fill.real, np.inf)
                result.real[result == fill] = above
        return result
