"""The operations of the seam that choose between the many-slices and many-samples plans."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from tubal._arrays import (
    Array,
    DType,
    Host,
    cast,
    identity,
    namespace,
    precision,
    real_part,
)
from tubal._backends import eager_backend_for
from tubal._backends.dask import cluster, components, plans, products, transforms
from tubal._backends.dask.blocks import BlockBackend
from tubal._backends.dask.chunks import chunk_limit, fitted, largest, made_whole, starts_of
from tubal._backends.dask.graph import Call, block, build, each_block, merge_all
from tubal._backends.dask.moving import rechunked
from tubal._backends.dask.tree import Tree
from tubal._kernels import factorisations, pooling, svd
from tubal._kernels.accuracy import require_finite
from tubal._kernels.components import Components
from tubal._kernels.packing import Packing
from tubal._primitives import Primitives
from tubal._transforms import Frame, Pick


class DaskBackend(BlockBackend):
    """Builds the graphs of one call."""

    def __init__(self, like: Array) -> None:
        super().__init__(like)
        self._surveyed: dict[str, Array] = {}
        """The first pass of each stack whose singular values were computed."""

    def to_slices(self, a: Array, frame: Frame, dtype: DType) -> Array:
        return transforms.to_slices(a, frame, dtype)

    def split(self, a: Array, frame: Frame, dtype: DType) -> tuple[Array, Array]:
        if not frame.is_cut:
            return self.to_slices(a, frame, dtype), self.asarray(np.zeros((), real_part(dtype)))
        x, dropped = transforms.split(a, frame, dtype)
        return x, self.norm(dropped, real_part(dtype))

    def from_slices(
        self, x: Array, frame: Frame, pick: Pick | None = None, *, spent: bool = False
    ) -> Array:
        return transforms.from_slices(x, frame, pick)

    def spread(self, x: Array, frame: Frame) -> Array:
        return transforms.spread(x, frame)

    def matmul(self, x: Array, y: Array, factors: Host | None = None) -> Array:
        return products.matmul(x, y, factors)

    def compose(self, found: Components, packing: Packing, dtype: DType) -> Array:
        return components.compose(found, packing, dtype)

    def unpack(self, rows: Array, packing: Packing, dtype: DType) -> Array:
        return components.unpack(rows, packing, dtype)

    def _wide(self, x: Array) -> Array:
        return self.transposed(x) if x.shape[1] > x.shape[2] else x

    def _tree(self, x: Array, *, exact: bool = False) -> Tree | None:
        """The first pass of the many-samples plan, if that is the plan for ``x``."""
        wide = self._wide(x)
        chunks = plans.by_samples(wide)
        if chunks is None:
            return None
        leaves = None if exact else self._surveyed.get(x.name)
        return Tree(rechunked(wide, chunks), exact=exact, leaves=leaves)

    def singular_values(self, x: Array, floor: float = 0.0) -> Array:
        tree, dtype = self._tree(x), real_part(precision(x))

        def singular_values(x: Array, ops: Primitives) -> Array:
            return cast(svd.singular_values(x, floor, ops), dtype)

        results = [((min(x.shape[1:]),), dtype)]
        return self.map(singular_values, tree.root if tree else x, results=results)[0]

    def survey(self, x: Array, floor: float, *others: Array) -> list[Host]:
        if tree := self._tree(x):
            # Keeping the small factors saves reading the data a third time.
            self._surveyed[x.name], *kept = self.persist(tree.leaves, *others)
            others = tuple(kept)
        return super().survey(x, floor, *others)

    def factor(self, x: Array, packing: Packing, solver: svd.Solver) -> tuple[Components, Array]:
        tree = self._tree(x, exact=solver.name == "direct")
        if tree is None:
            return components.factor(rechunked(x, plans.by_slices(x)), packing, solver)

        found, tall = tree.svd(packing.width), x.shape[1] > x.shape[2]
        short, sigma, tails = components.pack_root(found, packing, real_part(precision(x)))
        long = components.pack(tree.lift(found), packing)
        # The tree may have joined narrow chunks.
        given = (long.chunks[0], x.chunks[1 if tall else 2])
        long = rechunked(
            long, fitted(given, max(chunk_limit() // long.itemsize, largest(long.chunks)), [1])
        )
        return Components(*((long, sigma, short) if tall else (short, sigma, long))), tails

    def filter(self, x: Array, gain: svd.Gain, floor: float, each: Sequence[Host] = ()) -> Array:
        tree, dtype = self._tree(x), precision(x)

        def filter_slices(x: Array, *rest: Any) -> Array:
            return svd.filtered(x, lambda sigma: gain(sigma, *rest[:-1]), floor, rest[-1])

        def filter_matrix(x: Array, *rest: Any) -> Array:
            left, ratio = svd.filter_of(x, lambda s: gain(s, *rest[:-1]), floor, rest[-1])
            return cast(svd.apply_filter(identity(x.shape[1], x)[None, ...], left, ratio), dtype)

        if tree is None:
            return self.map(filter_slices, x, results=[(x.shape[1:], dtype)], each=each)[0]
        short = tree.root.shape[1]
        (matrix,) = self.map(filter_matrix, tree.root, results=[((short, short), dtype)], each=each)
        if x.shape[1] > x.shape[2]:
            matrix = self.transposed(matrix)
            return self.matmul(self.again(x, after=matrix), matrix)
        return self.matmul(matrix, self.again(x, after=matrix))

    def qr(self, x: Array) -> tuple[Array, Array]:
        (_, rows, columns), dtype = x.shape, precision(x)
        short = min(rows, columns)
        tree = self._tree(x, exact=True)
        if tree is None:
            results = [((rows, short), dtype), ((short, columns), dtype)]
            q, r = self.map(factorisations.qr, x, results=results)
            return q, r
        if rows <= columns:
            # The first square block settles Q.
            first = self.take(x, np.arange(short), 2)
            q, _ = self.map(factorisations.qr, first, results=[((short, short), dtype)] * 2)
            x = self.apply(require_finite, self.again(x, after=q), dtype=dtype)
            return q, _upper(self.matmul(self.conjugated(self.transposed(q), dtype), x))

        def narrowed(x: Array) -> Array:
            return self.apply(lambda x: cast(x, dtype), self.transposed(x), dtype=dtype)

        # The root is Rᵀ. Its right vectors W lift to W Qᵀ, and W is unitary.
        found = tree.svd(short)
        back = self.conjugated(narrowed(found.right), dtype)
        return self.transposed(self.matmul(back, tree.lift(found))), narrowed(tree.root)

    def pooled_gram(self, x: Array) -> Array:
        rows = x.shape[1]
        cluster.require_fits("a learned transform", rows**2 * 16, "use a named one for that mode")
        x = rechunked(x, made_whole(x.chunks, [1], x.itemsize))
        tree, root = merge_all("learn", each_block("learn", x, x.dtype, _pooled), _merged)
        dtype = precision(self.chunk_backend.ops.widen(x._meta))
        return build("learn", ((rows,), (rows,)), dtype, [tree], lambda *_: (_gram, root))


def _upper(x: Array) -> Array:
    """``x`` without the rounding below the diagonal of each slice."""
    rows, columns = starts_of(x.chunks[1]), starts_of(x.chunks[2])

    def call(n: int, i: int, j: int) -> Call:
        return _triu, block(x, n, i, j), rows[i] - columns[j]

    return build("triangle", x.chunks, x.dtype, [x], call)


def _triu(x: Array, k: int) -> Array:
    return namespace(x).triu(x, k=k)


def _pooled(x: Array) -> tuple[Array, Array]:
    return pooling.pooled(x, eager_backend_for(x).ops)


def _merged(*parts: tuple[Array, Array]) -> tuple[Array, Array]:
    return pooling.merged(*(namespace(p[0]).concat(p) for p in zip(*parts, strict=True)))


def _gram(pooled: tuple[Array, Array]) -> Array:
    return pooled[0][0, ...]
