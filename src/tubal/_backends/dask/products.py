"""The product of two stacks, block by block."""

from __future__ import annotations

import operator
from functools import reduce

from tubal._arrays import Array, Host
from tubal._backends.dask import plans
from tubal._backends.dask.chunks import ranges
from tubal._backends.dask.graph import FAN_IN, Call, block, build
from tubal._backends.dask.moving import rechunked
from tubal._backends.dask.transforms import on_chunk


def matmul(x: Array, y: Array, factors: Host | None) -> Array:
    """`Backend.matmul`."""
    batches, rows, inner, columns = plans.for_product(x, y)
    x, y = rechunked(x, (batches, rows, inner)), rechunked(y, (batches, inner, columns))
    shares = [None if factors is None else factors[span] for span in ranges(batches)]

    def term(n: int, i: int, j: int, k: int = 0) -> Call:
        return on_chunk, "matmul", block(x, n, i, k), block(y, n, k, j), shares[n]

    chunks = (batches, rows, columns)
    if len(inner) == 1:
        return build("multiply", chunks, x.dtype, [x, y], term)
    # A last axis counts the terms of each block's sum; their blocks are matrices all the same.
    terms = build("multiply", (*chunks, (1,) * len(inner)), x.dtype, [x, y], term)
    while terms.ndim == 4:
        terms = _summed(terms)
    return terms


def _summed(terms: Array) -> Array:
    count = terms.numblocks[3]
    groups = -(-count // FAN_IN)

    def call(n: int, i: int, j: int, group: int = 0) -> Call:
        members = range(group * FAN_IN, min((group + 1) * FAN_IN, count))
        return _sum, *(block(terms, n, i, j, k) for k in members)

    chunks = terms.chunks[:3] if groups == 1 else (*terms.chunks[:3], (1,) * groups)
    return build("sum", chunks, terms.dtype, [terms], call)


def _sum(*terms: Array) -> Array:
    return reduce(operator.add, terms)
