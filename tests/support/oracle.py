"""The mathematics, from its formulas, with dense matrices in double precision.

Nothing here comes from tubal. Tensors are (rows, *tube_shape, columns), and stacks of slices are
(*tube_shape, rows, columns).
"""

import numpy as np


def each_mode(option, order):
    return list(option) if isinstance(option, list | tuple) else [option] * order


def matrix(transform, n):
    """M, for one tube mode."""
    if not isinstance(transform, str):
        return np.asarray(transform)
    k, j = np.indices((n, n))
    dct = np.sqrt((2 - (k == 0)) / n) * np.cos(np.pi * k * (2 * j + 1) / (2 * n))
    return {
        "cosine": dct / dct[:, :1],
        "fourier": np.exp(-2j * np.pi * (k * j % n) / n),
        "dct": dct,
        "identity": np.eye(n),
    }[transform]


def _matrices(transform, tubes, unitary):
    for kind, n in zip(each_mode(transform, len(tubes)), tubes, strict=True):
        m = matrix(kind, n)
        yield m / np.linalg.norm(m, axis=1, keepdims=True) if unitary else m


def _apply(matrices, stack):
    for axis, m in enumerate(matrices):
        stack = np.moveaxis(np.tensordot(m, stack, (1, axis)), 0, axis)
    return stack


def slices(a, transform, *, unitary=False):
    """The slices after M, or after Q if `unitary`."""
    stack = np.moveaxis(np.asarray(a) * np.float64(1), 0, -2)
    return _apply(_matrices(transform, stack.shape[:-2], unitary), stack)


def tensor(stack, transform, *, unitary=False):
    """The inverse of `slices`."""
    inverses = map(np.linalg.inv, _matrices(transform, stack.shape[:-2], unitary))
    return np.moveaxis(_apply(inverses, stack), -2, 0)


def slicewise(function, *tensors, transform):
    return tensor(function(*(slices(a, transform) for a in tensors)), transform)


def matmul(a, b, transform):
    return slicewise(np.matmul, a, b, transform=transform)


def transpose(a, transform):
    return slicewise(lambda s: s.conj().mT, a, transform=transform)


def eye(n, tubes, transform):
    return tensor(np.broadcast_to(np.eye(n), (*tubes, n, n)), transform)


def svdvals(a, transform):
    return np.linalg.svd(slices(a, transform, unitary=True), compute_uv=False)


def norm(a):
    """The Frobenius norm, at any scale."""
    a = np.abs(a).astype(np.float64)
    peak = a.max(initial=0)
    return peak * np.sqrt(np.sum((a / peak) ** 2)) if peak else 0.0


def kept_slices(tubes, transform, cutoff):
    """Which slices a cutoff keeps."""
    kept = np.ones(tubes, dtype=bool)
    kinds, limits = each_mode(transform, len(tubes)), each_mode(cutoff, len(tubes))
    for index, n, kind, limit in zip(np.indices(tubes), tubes, kinds, limits, strict=True):
        name = kind if isinstance(kind, str) else None
        if limit is not None and not (name == "identity" and isinstance(cutoff, int)):
            kept &= (np.minimum(index, n - index) if name == "fourier" else index) < limit
    return kept


def truncated(a, transform, ranks):
    """The best approximation whose slices have these ranks."""
    u, s, vh = np.linalg.svd(slices(a, transform, unitary=True), full_matrices=False)
    s = s * (np.arange(s.shape[-1]) < np.asarray(ranks)[..., None])
    return tensor((u * s[..., None, :]) @ vh, transform, unitary=True)


def with_singular_values(rng, rows, columns, s, transform, *, complex=False):
    """A random tensor whose σ are `s`. If it is real, a pair of conjugate slices shares one's σ."""
    tubes = s.shape[:-1]
    shape = (rows, *tubes, columns)
    noise = rng.normal(size=shape) + (1j * rng.normal(size=shape) if complex else 0)
    u, _, vh = np.linalg.svd(slices(noise, transform, unitary=True), full_matrices=False)
    for axis, kind in enumerate(each_mode(transform, len(tubes))):
        if not complex and isinstance(kind, str) and kind == "fourier":
            index = np.arange(tubes[axis])
            s = np.take(s, np.minimum(index, tubes[axis] - index), axis)
    a = tensor((u * s[..., None, :]) @ vh, transform, unitary=True)
    return a if complex else a.real
