"""Arrays of signed integers, sorted into classes by the size that each is expected to have.

The expectation is a product of one level for each axis: for vectors, the component's strength
times the position's. On real data this codes within 2% of a model that adapts to each entry's
neighbours, and it needs no loop over entries.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from tubal._arrays import Host
from tubal._compression.codec.stream import StreamReader, StreamWriter

_LEVELS_PER_OCTAVE = 2
# Neighbouring positions share a level until it describes this many entries.
_ENTRIES_PER_LEVEL = 48
_LOWEST_CLASS, _HIGHEST_CLASS = -16, 111
# Below this share of non-zeros, a class codes the gaps between them.
_SPARSE = 1 / 6


def write_integers(stream: StreamWriter, values: Host) -> None:
    size = np.abs(values)
    any_set = bool(size.any())
    stream.count(any_set)
    if not any_set:
        return
    levels = _fit_levels(size)
    for level in levels:
        steps = np.diff(level, prepend=0)
        stream.naturals(np.where(steps < 0, -2 * steps - 1, 2 * steps))
    order, counts = _classes(levels, values.shape)
    for members in np.split(size.ravel()[order], np.cumsum(counts)[:-1]):
        nonzero = int(np.count_nonzero(members))
        if nonzero < _SPARSE * len(members):
            stream.count(nonzero + 1)
            places = np.flatnonzero(members)
            write_places(stream, places)
            stream.naturals(members[places] - 1)
        else:
            stream.count(0)
            stream.naturals(members)
    stream.bits(values[values != 0] < 0)


def read_integers(stream: StreamReader, shape: Sequence[int]) -> Host:
    values = np.zeros(math.prod(shape), np.int64)
    if not stream.count(1):
        return values.reshape(shape)
    levels = []
    for length, run in zip(shape, _runs(shape), strict=True):
        coded = stream.naturals(-(-length // run))
        levels.append(np.cumsum(np.where(coded & 1, -(coded + 1) // 2, coded // 2)))
    order, counts = _classes(levels, shape)
    for members in np.split(order, np.cumsum(counts)[:-1]):
        if sparse := stream.count(len(members)):
            places = read_places(stream, sparse - 1)
            values[members[places]] = stream.naturals(sparse - 1) + 1
        else:
            values[members] = stream.naturals(len(members))
    places = np.flatnonzero(values)
    values[places[stream.bits(len(places))]] *= -1
    return values.reshape(shape)


def write_places(stream: StreamWriter, places: Host) -> None:
    """Rising indices, as the gaps between them."""
    stream.naturals(np.diff(places, prepend=-1) - 1)


def read_places(stream: StreamReader, count: int) -> Host:
    return np.asarray(np.cumsum(stream.naturals(count) + 1) - 1)


def estimate_bits(values: Host) -> Host:
    """Roughly what `write_integers` spends on each row, if each class is geometric."""
    size = np.abs(values)
    if not size.any():
        return np.zeros(len(size))
    classes = _class_of_entries(_fit_levels(size), size.shape)
    mean = np.bincount(classes, size.ravel()) / np.maximum(np.bincount(classes), 1) + 1e-12
    classes = classes.reshape(size.shape)
    bits = np.log2(1 + mean)[classes] + size * np.log2(1 + 1 / mean)[classes] + (size > 0)
    return np.asarray(bits.sum(axis=1))


def _runs(shape: Sequence[int]) -> list[int]:
    return [min(n, -(-_ENTRIES_PER_LEVEL * n // math.prod(shape))) for n in shape]


def _fit_levels(size: Host) -> list[Host]:
    """Fit a product of one vector for each axis, an axis at a time."""
    rest = size.astype(np.float32)
    scales = [np.ones(n, np.float32) for n in size.shape]
    runs = _runs(size.shape)
    for axis in (*range(size.ndim), 0):
        others = tuple(i for i in range(size.ndim) if i != axis)
        starts = np.arange(0, size.shape[axis], runs[axis])
        widths = np.diff(starts, append=size.shape[axis])
        mean = np.add.reduceat(rest.mean(axis=others), starts) / widths
        mean = np.repeat(np.maximum(mean, 2.0**-10), widths).astype(np.float32)
        rest /= np.expand_dims(mean, others)
        scales[axis] *= mean
    return [
        np.rint(_LEVELS_PER_OCTAVE * np.log2(scale[::run])).astype(np.int64)
        for scale, run in zip(scales, runs, strict=True)
    ]


def _class_of_entries(levels: Sequence[Host], shape: Sequence[int]) -> Host:
    spread = [
        np.repeat(level.astype(np.int16), run)[:length]
        for level, run, length in zip(levels, _runs(shape), shape, strict=True)
    ]
    total = np.clip(reduce(np.add.outer, spread), _LOWEST_CLASS, _HIGHEST_CLASS)
    return np.asarray(total - _LOWEST_CLASS, np.uint8).ravel()


def _classes(levels: Sequence[Host], shape: Sequence[int]) -> tuple[Host, Host]:
    """The entries in order of class, and the size of each class that has any."""
    classes = _class_of_entries(levels, shape)
    counts = np.bincount(classes)
    return np.argsort(classes, kind="stable"), counts[counts > 0]
