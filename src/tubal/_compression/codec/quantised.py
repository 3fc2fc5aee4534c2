"""Components as integers: what a tile stores of its slices."""

from dataclasses import dataclass

import numpy as np

from tubal._arrays import Host
from tubal._backends.numpy import NUMPY
from tubal._compression.codec.integers import read_integers, write_integers
from tubal._compression.codec.stream import StreamReader, StreamWriter
from tubal._kernels.components import Components
from tubal._kernels.packing import Packing
from tubal._transforms import Frame

# Rounding up only from 2/3 saves more bits than it costs in error: a dead zone.
_ROUNDING = 1 / 3
# So a value lies, on average, this far beyond its integer.
_CENTROID = 0.1


def to_integers(x: Host) -> Host:
    return np.asarray(x + np.copysign(_ROUNDING, x)).astype(np.int64)


def from_integers(q: Host) -> Host:
    return np.asarray(q + _CENTROID * np.sign(q))


def along_vectors(rows: Host, smooth: bool, *, inverse: bool = False) -> Host:
    """Take the DCT of each row if ``smooth``: a smooth vector has few large coefficients."""
    if not smooth or not rows.size:
        return rows
    transform = NUMPY.ops.idct if inverse else NUMPY.ops.dct
    return np.ascontiguousarray(transform(rows.T[None])[0].T)


def unit_vectors(q: Host, packing: Packing, smooth: bool) -> Host:
    """The packed vectors of length one, or zero, that have the directions of these integers."""
    rows = from_integers(q)
    parts = np.repeat(packing.complex_slices + 1, packing.ranks)
    component = np.repeat(np.arange(len(parts)), parts)
    energy = np.bincount(component, np.einsum("ij,ij->i", rows, rows))
    rows /= np.sqrt(np.maximum(energy, 1))[component, None]
    return along_vectors(rows, smooth, inverse=True)


@dataclass(frozen=True, eq=False)
class Quantised:
    """Each slice is a sum of unit ``basis`` vectors times ``step`` times ``weights`` vectors.

    The basis lies on the shorter side of the slices, and on the rows if they are square.
    """

    packing: Packing
    step: float
    smooth: tuple[bool, bool]
    basis: Host
    weights: Host

    @classmethod
    def nothing(cls, frame: Frame, sides: tuple[int, int]) -> "Quantised":
        packing = Packing(np.zeros(frame.count, np.int64), frame.complex_slices)
        basis, weights = (np.zeros((0, length), np.int64) for length in sorted(sides))
        return cls(packing, 0.0, (False, False), basis, weights)

    def vectors(self) -> tuple[Host, Host]:
        """The packed unit basis, and the packed weights in steps."""
        weights = along_vectors(from_integers(self.weights), self.smooth[1], inverse=True)
        return unit_vectors(self.basis, self.packing, self.smooth[0]), weights

    def components(self, frame: Frame, sides: tuple[int, int]) -> Components:
        basis, weights = self.vectors()
        # A slice that stands for a conjugate pair counts twice in the error, so its step is finer.
        sigma = np.repeat(self.step / np.sqrt(frame.multiplicity), self.packing.ranks)
        left, right = (basis, weights) if sides[0] <= sides[1] else (weights, basis)
        return Components(left, sigma, right)

    def write(self, stream: StreamWriter) -> None:
        stream.raw(np.array(self.step))
        stream.count(self.smooth[0] + 2 * self.smooth[1])
        write_integers(stream, np.diff(self.packing.ranks, prepend=0))
        order = by_strength(self.packing)
        write_integers(stream, self.basis[order])
        write_integers(stream, self.weights[order])

    @classmethod
    def read(cls, stream: StreamReader, frame: Frame, sides: tuple[int, int]) -> "Quantised":
        step = float(stream.raw(1, np.dtype(float))[0])
        flags = stream.count(3)
        ranks = np.cumsum(read_integers(stream, [frame.count]))
        if not (ranks.min() >= 0 and ranks.max() <= min(sides) and np.isfinite(step)):
            raise ValueError("a tile has an impossible rank or step")
        packing = Packing(ranks, frame.complex_slices)
        back = np.argsort(by_strength(packing))
        basis, weights = (read_integers(stream, [len(back), n])[back] for n in sorted(sides))
        return cls(packing, step, (bool(flags & 1), bool(flags & 2)), basis, weights)


def by_strength(packing: Packing) -> Host:
    """Every slice's first row, then every second row, and so on: neighbours are then alike."""
    within = np.arange(packing.offsets[-1]) - np.repeat(
        packing.offsets[:-1], np.diff(packing.offsets)
    )
    return np.argsort(within, kind="stable")
