"""svdvals, and what is built on it: norms, ranks and shrinkage."""

import numpy as np
import pytest

import oracle
import tubal
from cases import both_products, minor, unitary_cases
from tubal import structured


@unitary_cases
def test_svdvals_are_those_of_the_unitary_transform(xp, rng, case):
    a = case.random(rng, 3, 5)
    values = xp.to_numpy(tubal.svdvals(xp.asarray(a), transform=case.transform))
    xp.assert_close(values, oracle.svdvals(a, case.transform))
    xp.assert_close(oracle.norm(values), oracle.norm(a))


@unitary_cases
def test_norms_follow_their_formulas(xp, rng, case):
    a = case.random(rng, 3, 5)
    for ord, expected in {
        "fro": oracle.norm(a),
        "spectral": np.linalg.svd(oracle.slices(a, case.transform), compute_uv=False).max(),
        "nuclear": oracle.svdvals(a, case.transform).sum() / np.sqrt(np.prod(case.tubes)),
    }.items():
        xp.assert_close(tubal.norm(xp.asarray(a), ord, transform=case.transform), expected)


def test_the_t_norms_are_those_of_the_block_circulant_matrix(rng):
    a = rng.normal(size=(3, 4, 3, 5))
    matrix = structured.bcirc(a)
    assert tubal.norm(a, "spectral", transform="fourier") == pytest.approx(
        np.linalg.norm(matrix, 2)
    )
    nuclear = np.linalg.norm(matrix, "nuc") / 12
    assert tubal.norm(a, "nuclear", transform="fourier") == pytest.approx(nuclear)


def test_the_spectral_norm_is_the_norm_of_multiplying_by_the_tensor(rng):
    a = rng.normal(size=(3, 6, 2))
    every_unit_tensor = np.eye(12).reshape(2, 6, 12)
    operator = tubal.matmul(a, every_unit_tensor).reshape(18, 12)
    assert tubal.norm(a, "spectral") == pytest.approx(np.linalg.norm(operator, 2))


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [("float32", 1e25), ("float32", 1e-25), ("float64", 1e200), ("float64", 1e-200)],
)
def test_nothing_overflows_or_vanishes_at_extreme_scales(xp, rng, dtype, scale):
    if dtype == "float64" and not xp.has_float64:
        pytest.skip("no float64")
    a = rng.normal(size=(3, 4, 5))
    scaled = xp.asarray(a * scale, dtype)
    for ord in ("fro", "spectral", "nuclear"):
        xp.assert_close(tubal.norm(scaled, ord), tubal.norm(a, ord) * scale, 1e-5)
    xp.assert_close(tubal.svdvals(scaled), oracle.svdvals(a, "cosine") * scale, 1e-5)
    xp.assert_close(tubal.shrink(scaled, scale), tubal.shrink(a, 1) * scale, 1e-5)
    xp.assert_close(tubal.pinv(scaled), tubal.pinv(a) / scale, 1e-4)
    assert int(tubal.tubal_rank(scaled)) == 3


@unitary_cases
def test_shrink_lowers_every_singular_value(xp, rng, case):
    a = case.random(rng, 3, 5)
    u, s, vh = np.linalg.svd(oracle.slices(a, case.transform, unitary=True), full_matrices=False)
    lowered = np.maximum(s - 1.7, 0)
    expected = oracle.tensor((u * lowered[..., None, :]) @ vh, case.transform, unitary=True)
    threshold = 1.7 * np.sqrt(np.prod(case.tubes))
    xp.assert_close(tubal.shrink(xp.asarray(a), threshold, transform=case.transform), expected)


@both_products
def test_shrink_is_the_proximal_map_of_the_nuclear_norm(rng, transform):
    a = rng.normal(size=(4, 5, 3))

    def cost(x):
        return 3 * tubal.norm(x, "nuclear", transform=transform) + np.sum((x - a) ** 2) / 2

    best = tubal.shrink(a, 3, transform=transform)
    directions = [best, a - best, *rng.normal(size=(20, *a.shape))]
    assert all(cost(best) < cost(best + step * d) for d in directions for step in (-1e-3, 1e-3))


@minor
def test_shrink_by_nothing_and_by_everything(xp, rng):
    a = rng.normal(size=(3, 4, 5))
    xp.assert_close(tubal.shrink(xp.asarray(a), 0), a)
    xp.assert_close(tubal.shrink(xp.asarray(a), 1e6), 0 * a)


@unitary_cases
def test_multirank_counts_each_slices_components(xp, rng, case):
    s = rng.integers(0, 2, size=(*case.tubes, 3)) + np.array([1.0, 0, 0])
    a = oracle.with_singular_values(rng, 3, 5, s, case.transform, complex=case.complex)
    expected = np.sum(oracle.svdvals(a, case.transform) > 0.5, axis=-1)
    ranks = xp.to_numpy(tubal.multirank(xp.asarray(a), transform=case.transform))
    assert ranks.dtype.kind == "i"
    np.testing.assert_array_equal(ranks, expected, strict=False)
    assert int(tubal.tubal_rank(xp.asarray(a), transform=case.transform)) == expected.max()


@both_products
@pytest.mark.parametrize(
    "length", [7, pytest.param(509, marks=minor), pytest.param(1031, marks=minor)]
)
def test_a_tensor_constant_along_its_tube_has_one_slice(xp, rng, transform, length):
    matrix = rng.normal(size=(3, 2)) @ rng.normal(size=(2, 5))
    a = xp.asarray(np.repeat(matrix[:, None, :], length, axis=1))
    ranks = xp.to_numpy(tubal.multirank(a, transform=transform))
    assert ranks.tolist() == [2] + [0] * (length - 1)


def test_rtol_sets_the_ranks_from_the_largest_value_of_all_slices(xp):
    a = xp.asarray(np.stack([np.diag([100.0, 2]), np.diag([0.5, 0.25])], axis=1))
    assert xp.to_numpy(tubal.multirank(a, rtol=0.003, transform="identity")).tolist() == [2, 1]
    assert int(tubal.tubal_rank(a, rtol=0.1, transform="identity")) == 1


def test_zero_has_no_rank_and_no_norm(xp):
    zero = xp.asarray(np.zeros((3, 4, 5)))
    assert int(tubal.tubal_rank(zero)) == 0
    assert [float(tubal.norm(zero, ord)) for ord in ("fro", "spectral", "nuclear")] == [0, 0, 0]


def test_many_single_precision_samples_keep_their_rank(rng):
    assert tubal.tubal_rank(rng.random((28, 16, 60_000), dtype=np.float32)) == 28
