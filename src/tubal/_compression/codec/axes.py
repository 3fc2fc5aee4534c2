"""Choosing the matrix axes, by coding a sample of each choice's slices."""

import itertools
import math
from dataclasses import replace

import numpy as np

from tubal._arrays import Host
from tubal._compression.codec.quantiser import Spectrum, bit_worth, sample_slices
from tubal._compression.codec.reference import Reference
from tubal._compression.codec.search import Goal, first_step, is_fine
from tubal._compression.codec.tile import Scheme

_LONGEST_SIDE = 512
_LONGEST_AXES = 4


def choose_axes(block: Host, scheme: Scheme, goal: Goal) -> tuple[int, int]:
    """The axes that code ``block`` best. ``scheme`` has one transform for all modes."""
    longest = sorted(np.argsort(block.shape, kind="stable")[-_LONGEST_AXES:].tolist())
    pairs = list(itertools.combinations([i for i in longest if block.shape[i] > 1], 2))
    if len(pairs) < 2:
        return pairs[0] if pairs else scheme.axes

    whole = Reference(block, scheme)
    if not whole.summary.spread:
        return scheme.axes
    starts = [max(length - _LONGEST_SIDE, 0) // 2 for length in block.shape]
    numbers = whole.filled()[tuple(slice(start, start + _LONGEST_SIDE) for start in starts)]
    samples = [_sample(numbers, replace(scheme, axes=pair), is_fine(whole, goal)) for pair in pairs]

    share = block.size / numbers.size
    steps = [first_step(whole, goal, spectrum, share * counts) for spectrum, counts in samples]
    floor = max(spectrum.finest_step for spectrum, _ in samples)
    step = max(math.exp(np.log(np.maximum(steps, 1e-100)).mean()), floor)
    measured = [spectrum.measure(step, counts) for spectrum, counts in samples]
    return pairs[int(np.argmin([error.sum() + bit_worth(step) * bits for error, bits in measured]))]


def _sample(numbers: Host, scheme: Scheme, fine: bool) -> tuple[Spectrum, Host]:
    stack, frame = scheme.to_slices(numbers)
    chosen, counts = sample_slices(np.einsum("ijk,ijk->i", stack, stack.conj()).real)
    parts = stack[chosen], frame.multiplicity[chosen], frame.complex_slices[chosen]
    return Spectrum.of(*parts, fine=fine), counts
