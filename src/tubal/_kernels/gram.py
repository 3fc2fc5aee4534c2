"""The SVD from the Gram matrix of the shorter side, guarded to be as good as LAPACK's.

The eigenvalues of ``x xᴴ`` carry a rounding error in proportion to the largest, so only the
strong components can be trusted. Each slice takes the cheapest route that meets the contract:
the Gram matrix alone, the same with its result verified, a second one of what the strong
components leave, or LAPACK.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from tubal._arrays import (
    Array,
    Host,
    adjoint,
    conjugate,
    frobenius,
    identity,
    namespace,
    nonzero_or_one,
    precision,
    real,
    to_host,
)
from tubal._kernels.accuracy import Contract
from tubal._kernels.direct import Triplets, direct, phases, signed
from tubal._kernels.routing import Select, by_route
from tubal._primitives import Primitives

_VERIFIED, _TRUSTED, _HOPELESS = -2, -1, 0  # Any other route is the number of strong components.


class Gram(NamedTuple):
    """The Gram matrices of a stack, scaled to a trace of one."""

    matrix: Array
    norm: Array
    """Of each slice; zero where its squares overflow or vanish, and the matrix is void."""
    rounding: float
    """A bound on the error of an eigenvalue, over the largest."""

    def sigma(self, eigenvalues: Array) -> Array:
        """The singular values that go with eigenvalues of `matrix`."""
        xp = namespace(eigenvalues)
        return xp.sqrt(xp.clip(eigenvalues, min=0.0)) * self.norm[:, None]


def gram_of(x: Array, ops: Primitives) -> Gram:
    """Form ``x xᴴ``. Scaling afterwards, and only by its trace, saves two passes over ``x``."""
    xp = namespace(x)
    matrix = ops.gram(x)
    trace = xp.sum(real(xp.linalg.diagonal(matrix)), axis=-1)
    info = xp.finfo(trace.dtype)
    eps = float(info.eps)
    usable = (trace > float(info.smallest_normal) / eps**2) & (trace < float(info.max) * eps)
    if not bool(xp.all(usable)):
        matrix = xp.where(usable[:, None, None], matrix, identity(x.shape[1], matrix))
        trace = xp.where(usable, trace, xp.zeros_like(trace))
    # The eigensolver adds a few eps; the sums' rounding grows like a random walk over their length.
    rounding = eps * (8 + math.sqrt(x.shape[2]) / 8)
    matrix *= (1 / nonzero_or_one(trace))[:, None, None]
    return Gram(matrix, xp.sqrt(trace), rounding)


def guarded(x: Array, rank: int, contract: Contract, ops: Primitives) -> Triplets:
    """The leading triplets of slices that are no taller than wide."""
    whole = rank == x.shape[1]
    first, routes = _attempt(x, rank, whole, contract, ops)
    if whole and routes.max() > _HOPELESS:
        verified, good = _verified(ops.widen(x), *first, contract, ops)
        routes = np.where(good & (routes != _HOPELESS), _VERIFIED, routes)

    def finish(route: int, select: Select) -> Triplets:
        if route == _VERIFIED:
            return Triplets(*map(select, verified))
        left, sigma, tail = map(select, first)
        if route == _TRUSTED:
            return Triplets(left, sigma, right_vectors(select(x), left, sigma, ops), tail)
        wide = ops.widen(select(x))
        if route == _HOPELESS:
            return direct(wide, rank, contract, ops)
        return _refined(wide, left[:, :route, :], sigma[:, :route], rank, contract, ops)

    return Triplets(*by_route(routes, lambda *route: finish(*route).cast(precision(x))))


def right_vectors(x: Array, left: Array, sigma: Array, ops: Primitives) -> Array:
    """``Vᴴ = Σ⁻¹ Uᴴ x``, which is orthonormal only for strong components."""
    return ops.combine(conjugate(left) / nonzero_or_one(sigma)[..., None], x)


def _attempt(
    x: Array, rank: int, whole: bool, contract: Contract, ops: Primitives
) -> tuple[tuple[Array, Array, Array], Host]:
    """Left vectors, singular values and tail from the Gram matrix, and each slice's route.

    ``whole`` says that the slices have no more than ``rank`` components, and so no tail.
    """
    xp = namespace(x)
    gram = gram_of(x, ops)
    values, vectors = ops.eigensystem(gram.matrix, rank)
    left = vectors(rank)
    left = left * conjugate(phases(left, contract))

    kept, tail = values[:, :rank], 1 - xp.sum(values[:, :rank], axis=-1)
    # An error δ in σ² moves σ by δ/2σ, and the right vectors' products by δ/σ².
    weakest = max((gram.rounding / (2 * contract.values)) ** 2, gram.rounding / contract.vectors)
    strong = kept >= weakest * values[:, :1]
    trusted = strong[:, -1]
    if whole:
        tail = xp.zeros_like(tail)
    else:
        trusted = trusted & (tail >= gram.rounding * math.sqrt(rank) / contract.error)
    # A second round reaches about as far down as the first, and no further.
    hopeful = (kept[:, -1] >= weakest**2 * values[:, 0]) & (gram.norm > 0)
    routes = xp.count_nonzero(strong, axis=-1)
    routes = xp.where(trusted, xp.full_like(routes, _TRUSTED), routes)
    routes = xp.where(hopeful, routes, xp.full_like(routes, _HOPELESS))
    return (left, gram.sigma(kept), gram.sigma(tail[:, None])[:, 0]), to_host(routes)


def _verified(
    x: Array, left: Array, sigma: Array, tail: Array, contract: Contract, ops: Primitives
) -> tuple[Triplets, Host]:
    """The full SVD from all the left vectors, and whether each slice's is good as it stands.

    ``U (Uᴴ x)`` is ``x`` for any unitary ``U``. So this is an SVD if the rows of ``Uᴴ x`` are
    orthogonal, which they mostly are long after the bound on their rounding has given up.
    """
    xp = namespace(x)
    right = right_vectors(x, left, sigma, ops)
    products = ops.gram(right)
    lengths = xp.sqrt(real(xp.linalg.diagonal(products)))
    scale = 1 / nonzero_or_one(lengths)[..., None]
    right *= scale
    sigma = sigma * lengths
    falling = xp.all(sigma[:, 1:] <= sigma[:, :-1], axis=-1)
    good = falling & (_defect(products * scale * scale.mT) <= contract.vectors / 2)
    return Triplets(left, sigma, right, tail), to_host(good)


def _refined(
    x: Array, left: Array, sigma: Array, rank: int, contract: Contract, ops: Primitives
) -> Triplets:
    """Take the strong components out of ``x``, and find the rest in what remains."""
    xp = namespace(x)
    right = right_vectors(x, left, sigma, ops)
    rest = x - (left * sigma[..., None]).mT @ right
    # What remains along the strong right vectors is the error of the left ones: move it there.
    overlap = rest @ adjoint(right)
    rest = rest - overlap @ right
    left = left + overlap.mT / sigma[..., None]

    if sigma.shape[1] == rank:
        tail, good = frobenius(rest, axis=(-2, -1)), np.ones(x.shape[0], bool)
    else:
        missing, whole = rank - sigma.shape[1], rank == x.shape[1]
        (weak_left, weak, tail), routes = _attempt(rest, missing, whole, contract, ops)
        left = xp.concat([left, weak_left], axis=1)
        right = xp.concat([right, right_vectors(rest, weak_left, weak, ops)], axis=1)
        sigma = xp.concat([sigma, xp.minimum(weak, sigma[:, -1:])], axis=1)
        good = routes == _TRUSTED
    defect = xp.maximum(_defect(ops.gram(left)), _defect(ops.gram(right)))
    good &= to_host(defect <= contract.vectors / 2)
    result = signed(Triplets(left, sigma, right, tail), contract)

    def finish(route: int, select: Select) -> Triplets:
        return Triplets(*map(select, result)) if route else direct(select(x), rank, contract, ops)

    return Triplets(*by_route(good, finish))


def _defect(products: Array) -> Array:
    """How far from orthonormal the vectors with these inner products are, for each slice."""
    xp = namespace(products)
    return xp.max(xp.abs(products - identity(products.shape[1], products)), axis=(-2, -1))
