"""Finding the step at which a tile just meets its goal. Every candidate is measured."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

from tubal._arrays import Host
from tubal._compression.codec.quantiser import Spectrum
from tubal._compression.codec.reference import Reference
from tubal._compression.codec.tile import Tile
from tubal._storage.layout import frames

T = TypeVar("T")

_ZSTD_LEVEL = 6
# A result within this factor of the goal is accepted: 1% of the error, or 2% of the bytes.
_CLOSE = 0.02
_TRIALS, _TRIALS_WHILE_FAILING = 6, 12
# Under a bound on each entry, the first step to try, in bounds, and the factor between tries.
_FIRST_STEP, _STEP_FACTOR = 1.0, 1.6


class Goal(NamedTuple):
    """One tile's part of a target."""

    kind: str
    """``"squared_error"``, in the tile's unit; ``"max_error"``; or ``"nbytes"``."""
    value: float


class Candidate(NamedTuple):
    tile: Tile
    data: bytes
    length: int
    """Of ``data`` when decompressed."""

    @classmethod
    def of(cls, tile: Tile) -> "Candidate":
        segments = tile.segments()
        return cls(tile, frames(segments, _ZSTD_LEVEL), sum(map(len, segments)))


def is_fine(reference: Reference, goal: Goal) -> bool:
    """Whether the goal needs singular values that a Gram matrix cannot resolve."""
    return goal.kind != "nbytes" and rough_error(reference, goal) < 1e-12 * reference.summary.spread


def rough_error(reference: Reference, goal: Goal) -> float:
    """The squared error, gaps included, that the components will leave under an error goal."""
    if goal.kind == "max_error":
        return reference.block.size * min(goal.value / reference.scale.unit, 4) ** 2 / 12
    return goal.value * reference.block.size / max(reference.summary.count, 1)


def first_step(
    reference: Reference, goal: Goal, spectrum: Spectrum, weights: float | Host = 1.0
) -> float:
    if goal.kind == "max_error":
        return _FIRST_STEP * min(goal.value / reference.scale.unit, 4)
    if goal.kind == "nbytes":
        return spectrum.step_for(8 * goal.value, weights, bits=True)
    return spectrum.step_for(rough_error(reference, goal), weights)


def search(reference: Reference, goal: Goal) -> Candidate | None:
    """The best tile found that meets the goal, or for too few bytes the smallest there is."""
    bare = reference.bare
    if not reference.summary.spread:
        return Candidate.of(bare)
    if goal.kind == "squared_error":
        might_do = goal.value >= reference.summary.spread / 2
        if might_do and reference.errors(bare).squared <= goal.value:
            return Candidate.of(bare)
    elif goal.kind == "nbytes" and len((least := Candidate.of(bare)).data) >= goal.value:
        return least

    stack, frame = reference.scheme.to_slices(reference.filled())
    fine = is_fine(reference, goal)
    spectrum = Spectrum.of(stack, frame.multiplicity, frame.complex_slices, fine=fine)
    del stack
    limits = spectrum.finest_step, spectrum.coarsest_step
    step = min(max(first_step(reference, goal, spectrum), limits[0]), limits[1])
    if not step:
        return None
    smooth = spectrum.choose_smoothing(step)

    def at(step: float) -> Tile:
        return replace(bare, quantised=spectrum.quantise(step, smooth))

    def error_at(step: float) -> tuple[float, Tile]:
        tile = at(step)
        return reference.errors(tile, anywhere=True).squared, tile

    def size_at(step: float) -> tuple[float, Candidate]:
        found = Candidate.of(at(step))
        return len(found.data), found

    def corrected_at(step: float) -> Candidate | None:
        tile = reference.corrected(at(step), goal.value)
        return tile and Candidate.of(tile)

    def slope(step: float) -> float:
        """How the measure's logarithm should move with the step's."""
        measure = goal.kind == "nbytes"
        ends = [float(spectrum.predict(step * k)[measure].sum()) + 1e-300 for k in (0.8, 1.25)]
        return abs(math.log(ends[1] / ends[0])) / math.log(1.25 / 0.8)

    if goal.kind == "max_error":
        return _smallest(corrected_at, step, limits)
    if goal.kind == "nbytes":
        return _solve(size_at, goal.value, step, limits, slope(step), sign=-1) or least
    tile = _solve(error_at, goal.value, step, limits, slope(step), sign=1)
    return tile and Candidate.of(tile)


def _solve(
    measure: Callable[[float], tuple[float, T]],
    goal: float,
    step: float,
    limits: tuple[float, float],
    slope: float,
    sign: int,
) -> T | None:
    """Bring a measure just under ``goal`` by secants. It rises with ``step ** sign``, roughly."""
    # In x = sign * log(step), what meets the goal lies to the left of what does not.
    ends = sorted(sign * math.log(limit) for limit in limits)
    x, meets, fails = sign * math.log(step), -math.inf, math.inf
    best, previous = None, None
    for trial in range(1, _TRIALS_WHILE_FAILING + 1):
        value, result = measure(math.exp(sign * x))
        excess = math.log(min(max(value, 1e-300), 1e300)) - math.log(max(goal, 1e-300))
        if value <= goal:
            best, meets = result, x
        else:
            fails = x
        del result
        if best is not None and (trial >= _TRIALS or (meets == x and excess > -_CLOSE)):
            break
        if previous:
            slope = (excess - previous[1]) / (x - previous[0])
        previous = x, excess
        x -= min(max((excess + _CLOSE / 2) / max(slope, 0.1), -3), 3)
        if not meets < x < fails:
            x = (meets + fails) / 2
        x = min(max(x, ends[0]), ends[1])
        if x in (meets, fails):
            break
    return best


def _smallest(
    make: Callable[[float], Candidate | None], step: float, limits: tuple[float, float]
) -> Candidate | None:
    """Walk downhill in size. Coarser components leave more to the corrections."""
    best = make(step)
    for factor in (_STEP_FACTOR, 1 / _STEP_FACTOR):
        moved = False
        for _ in range(_TRIALS):
            if best is None or not limits[0] <= step * factor <= limits[1] * _STEP_FACTOR:
                break
            other = make(step * factor)
            if other is None or len(other.data) >= len(best.data):
                break
            best, step, moved = other, step * factor, True
            factor *= factor**0.5
        if moved:
            break
    return best
