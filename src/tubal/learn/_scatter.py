"""All that a fit needs to know of its samples, in a size that does not grow with their number."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from tubal._arrays import Host, is_complex, join_complex
from tubal._backends.numpy import NUMPY
from tubal._kernels.accuracy import require_finite
from tubal._kernels.condensing import condensed
from tubal._primitives import Primitives
from tubal._transforms import Frame
from tubal.learn._batches import Batches

_DOUBLE = np.dtype(np.float64)


@dataclass(frozen=True, eq=False)
class Scatter:
    """The mean of some samples, and their spread about it. Always in double precision."""

    frame: Frame
    count: int
    mean: Host
    factor: Host
    """A stack of few columns. The centred samples' stack is this times real orthonormal rows."""
    dropped: float
    """The norm of what the cutoff drops from the centred samples."""


def scatter_of(batches: Batches, frame: Frame, shape: tuple[int, ...]) -> Scatter:
    """One pass over samples of this shape."""
    rows = shape[frame.axes[0] - 1]
    # Condensing pays once a batch has several times more samples than its factor has columns.
    return batches.fold(partial(_summarised, frame, shape), merged, least=16 * rows)


def merged(*parts: Scatter) -> Scatter:
    """The scatter of all the parts' samples: that within each, and that between their means."""
    if len(parts) == 1:
        return parts[0]
    frame, origin = parts[0].frame, parts[0].mean
    counts = np.array([part.count for part in parts])
    offsets = np.stack([part.mean - origin for part in parts])
    shift = np.tensordot(counts / counts.sum(), offsets, 1)
    between, dropped = NUMPY.split(((offsets - shift).T * np.sqrt(counts)).T, frame, _DOUBLE)
    factor = _condensed(np.concatenate([*(part.factor for part in parts), between], axis=2))
    dropped = math.hypot(dropped, *(part.dropped for part in parts))
    return Scatter(frame, int(counts.sum()), origin + shift, factor, dropped)


def _summarised(frame: Frame, shape: tuple[int, ...], batch: Host) -> Scatter:
    centred = batch.astype(_DOUBLE, order="C").reshape(-1, *shape)
    # Measured from one of the samples, an entry that never varies comes out as exactly zero.
    origin = centred[0].copy()
    centred -= origin
    shift = centred.mean(axis=0)
    centred -= shift
    x, dropped = NUMPY.split(centred, frame, _DOUBLE)
    return Scatter(frame, len(batch), origin + shift, _condensed(x), float(dropped))


def _condensed(x: Host) -> Host:
    rows = x.shape[1]

    def kernel(x: Host, ops: Primitives) -> Host:
        if not is_complex(x):
            return np.asarray(require_finite(condensed(x, ops)))
        # Real and imaginary parts become features of their own, so each needs its own variance.
        parts = kernel(np.concatenate([x.real, x.imag], axis=1), ops)
        return np.asarray(join_complex(parts[:, :rows], parts[:, rows:]))

    factor: Host = NUMPY.map(kernel, x, results=[((rows, min(rows, x.shape[2])), x.dtype)])[0]
    return factor
