"""The laws of the algebra, at any order and under any mix of transforms."""

from functools import partial

import numpy as np
from hypothesis import strategies as st

import tubal
from cases import any_case, for_all, generators

sizes = st.tuples(*[st.integers(1, 4)] * 4)
everywhere = for_all(case=any_case(max_length=4), rng=generators, n=sizes)
# The cosine transform's condition number multiplies over modes, and over nested products.
SLACK = 50


def operations(case):
    return (partial(f, transform=case.transform) for f in (tubal.matmul, tubal.transpose))


@everywhere
def test_the_product_is_associative_and_distributive(xp, case, rng, n):
    times, _ = operations(case)
    a, b, b2, c = (xp.asarray(case.random(rng, n[i], n[i + 1])) for i in (0, 1, 1, 2))
    xp.assert_close(times(times(a, b), c), times(a, times(b, c)), SLACK * xp.tol)
    xp.assert_close(times(a, b + 2 * b2), times(a, b) + 2 * times(a, b2), SLACK * xp.tol)


@everywhere
def test_tubes_commute(xp, case, rng, n):
    times, _ = operations(case)
    a, b = (xp.asarray(case.random(rng, 1, 1)) for _ in range(2))
    xp.assert_close(times(a, b), times(b, a))


@everywhere
def test_eye_is_the_identity_on_both_sides(xp, case, rng, n):
    times, _ = operations(case)
    a = xp.asarray(case.random(rng, n[0], n[1]))
    left, right = (tubal.eye(m, case.tubes, transform=case.transform, like=a) for m in n[:2])
    xp.assert_close(times(times(left, a), right), a, SLACK * xp.tol)


@everywhere
def test_transpose_reverses_products_and_undoes_itself(xp, case, rng, n):
    times, transpose = operations(case)
    a, b = (xp.asarray(case.random(rng, n[i], n[i + 1])) for i in (0, 1))
    xp.assert_close(transpose(times(a, b)), times(transpose(b), transpose(a)))
    xp.assert_close(transpose(transpose(a)), a)


@everywhere
def test_transpose_is_the_adjoint_of_the_product(xp, case, rng, n):
    times, transpose = operations(case)
    a, x, y = (xp.asarray(case.random(rng, n[i], n[j])) for i, j in [(0, 1), (1, 2), (0, 2)])
    ax, ahy, x, y = map(xp.to_numpy, (times(a, x), times(transpose(a), y), x, y))
    xp.assert_close(np.vdot(ax, y), np.vdot(x, ahy), scale=np.linalg.norm(ax) * np.linalg.norm(y))


@everywhere
def test_the_inverse_of_a_product_is_the_reversed_product_of_inverses(xp, case, rng, n):
    times, _ = operations(case)
    inv = partial(tubal.inv, transform=case.transform)
    a, b = (xp.asarray(case.invertible(rng, n[0])) for _ in range(2))
    xp.assert_close(inv(times(a, b)), times(inv(b), inv(a)), SLACK * xp.tol)


@everywhere
def test_an_orthogonal_tensor_keeps_norms_and_singular_values(xp, case, rng, n):
    times, _ = operations(case)
    q, _ = tubal.qr(xp.asarray(case.random(rng, n[0], n[0])), transform=case.transform)
    a = xp.asarray(case.random(rng, n[0], n[1]))
    for measure in (tubal.norm, tubal.svdvals):
        before, after = (measure(x, transform=case.transform) for x in (a, times(q, a)))
        xp.assert_close(after, before, SLACK * xp.tol)


@everywhere
def test_the_spectral_norm_bounds_the_product(xp, case, rng, n):
    times, _ = operations(case)
    a, x = (xp.asarray(case.random(rng, n[i], n[i + 1])) for i in (0, 1))
    bound = float(tubal.norm(a, "spectral", transform=case.transform)) * float(tubal.norm(x))
    assert float(tubal.norm(times(a, x))) <= bound * (1 + SLACK * xp.tol)


@for_all(case=any_case(max_length=4), rng=generators, data=st.data())
def test_axes_only_move_the_layout(xp, case, rng, data):
    order = len(case.tubes) + 2
    axes = tuple(data.draw(st.permutations(range(order)))[:2])
    a, b = case.random(rng, 2, 3), case.random(rng, 3, 4)
    moved = (xp.asarray(np.moveaxis(x, (0, -1), axes)) for x in (a, b))
    product = tubal.matmul(*moved, transform=case.transform, axes=(axes[0] - order, axes[1]))
    xp.assert_close(
        product, np.moveaxis(tubal.matmul(a, b, transform=case.transform), (0, -1), axes)
    )
