"""Reduce whole arrays to the numbers that steer a method."""

from __future__ import annotations

from typing import Any

from tubal._arguments import Operands
from tubal._arrays import Array, DType, namespace


def total(on: Operands, x: Array, dtype: DType) -> Array:
    """The sum of an array of ``dtype``, as a scalar array."""
    return on.backend.reduce(lambda x: namespace(x).sum(x), x, dtype=dtype)


def numbers(on: Operands, *scalars: Array) -> list[Any]:
    """Scalar arrays as Python numbers, computed together."""
    return [value.item() for value in on.backend.host(*scalars)]
