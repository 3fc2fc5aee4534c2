"""What a compression must achieve, and what it did."""

import math
from dataclasses import dataclass
from numbers import Real

_RANGES = {
    "tol": (0, 1, "a relative error between 0 and 1, such as 0.01"),
    "psnr": (0, math.inf, "a positive number of decibels, such as 40"),
    "max_error": (0, math.inf, "a positive number in the data's units"),
    "ratio": (1, math.inf, "a number above 1, such as 20"),
}


@dataclass(frozen=True)
class Target:
    """``kind`` is an option of `from_options`, or ``"nbytes"``: one array's share of a ratio."""

    kind: str
    value: float

    @classmethod
    def from_options(
        cls, tol: object = None, psnr: object = None, max_error: object = None, ratio: object = None
    ) -> "Target":
        options = zip(_RANGES, (tol, psnr, max_error, ratio), strict=True)
        given = {kind: value for kind, value in options if value is not None}
        if len(given) != 1:
            raise ValueError(
                "give exactly one of tol, psnr, max_error and ratio, such as tol=0.01; "
                f"got {' and '.join(given) or 'none'}"
            )
        ((kind, value),) = given.items()
        low, high, wanted = _RANGES[kind]
        if isinstance(value, bool) or not isinstance(value, Real):
            raise TypeError(f"{kind} must be {wanted}, not {value!r}")
        if not low < float(value) < high:
            raise ValueError(f"{kind} must be {wanted}, not {value}")
        return cls(kind, float(value))


@dataclass(frozen=True)
class Outcome:
    """How an array is stored, and the errors of the values that come back."""

    method: str
    nbytes: int
    relative_error: float
    max_error: float
    psnr: float
    axes: tuple[int, int] | None


class UnreachableSizeError(ValueError):
    """Even with no component at all, an array takes ``needed`` bytes."""

    def __init__(self, needed: int, varying: int) -> None:
        super().__init__(needed, varying)
        self.needed = needed
        self.varying = varying
        """The bytes of the entries that components could describe."""

    def __str__(self) -> str:
        return f"the array needs at least {self.needed} bytes; ask for a lower ratio"
