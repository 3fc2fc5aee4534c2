"""What a compression achieved."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class VariableReport:
    """How one variable is stored, and how far what comes back is from what went in."""

    method: str
    bytes_before: int
    bytes_after: int
    relative_error: float
    max_error: float
    psnr: float
    axes: tuple[Hashable, ...] | None


@dataclass(frozen=True, repr=False)
class Report:
    """Sizes of a compressed file, and the errors of its worst variable."""

    bytes_before: int
    bytes_after: int
    variables: Mapping[Hashable, VariableReport] = field(default_factory=dict)

    @property
    def ratio(self) -> float:
        """Bytes of the values in memory over bytes of the file."""
        return self.bytes_before / self.bytes_after

    @property
    def relative_error(self) -> float:
        """The largest relative Frobenius error of any variable."""
        return max((each.relative_error for each in self.variables.values()), default=0.0)

    @property
    def max_error(self) -> float:
        """The largest error of any entry."""
        return max((each.max_error for each in self.variables.values()), default=0.0)

    @property
    def psnr(self) -> float:
        """The lowest PSNR of any variable, in dB."""
        return min((each.psnr for each in self.variables.values()), default=math.inf)

    def __repr__(self) -> str:
        return (
            f"Report(bytes_before={self.bytes_before}, bytes_after={self.bytes_after}, "
            f"ratio={self.ratio:.1f}, relative_error={self.relative_error:.3g}, "
            f"max_error={self.max_error:.3g}, psnr={self.psnr:.1f})"
        )
