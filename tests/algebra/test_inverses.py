"""inv, solve, pinv and lstsq, against NumPy's on each slice."""

import numpy as np
import pytest

import oracle
import tubal
from cases import all_cases, both_products, minor


@all_cases
def test_inv_inverts_each_slice(xp, rng, case):
    a = case.invertible(rng, 3)
    expected = oracle.slicewise(np.linalg.inv, a, transform=case.transform)
    xp.assert_close(tubal.inv(xp.asarray(a), transform=case.transform), expected)


@all_cases
def test_solve_undoes_the_product(xp, rng, case):
    a, x = case.invertible(rng, 3), case.random(rng, 3, 5)
    b = oracle.matmul(a, x, case.transform)
    b = b if case.complex else b.real
    xp.assert_close(tubal.solve(xp.asarray(a), xp.asarray(b), transform=case.transform), x)


@all_cases
@pytest.mark.parametrize("shape", [(3, 5), pytest.param((7, 3), marks=minor)], ids=str)
def test_pinv_and_lstsq_give_the_solution_of_least_norm(xp, rng, case, shape):
    a, b = case.random(rng, *shape), case.random(rng, shape[0], 2)
    expected = oracle.slicewise(np.linalg.pinv, a, transform=case.transform)
    xp.assert_close(tubal.pinv(xp.asarray(a), transform=case.transform), expected)
    solution = tubal.lstsq(xp.asarray(a), xp.asarray(b), transform=case.transform)
    xp.assert_close(solution, oracle.matmul(expected, b, case.transform))


@both_products
def test_pinv_ignores_slices_that_hold_only_rounding(xp, rng, transform):
    a = np.repeat(rng.normal(size=(3, 1, 5)), 7, axis=1)
    stack = oracle.slices(a, transform)
    expected = np.zeros_like(stack.mT)
    expected[0] = np.linalg.pinv(stack[0])
    result = tubal.pinv(xp.asarray(a), transform=transform)
    xp.assert_close(result, oracle.tensor(expected, transform))


def test_rtol_is_relative_to_the_largest_value_of_all_slices(xp):
    a = xp.asarray(np.stack([np.diag([100.0, 2]), np.diag([0.5, 0.25])], axis=1))
    expected = np.stack([np.diag([0.01, 0.5]), np.zeros((2, 2))], axis=1)
    xp.assert_close(tubal.pinv(a, rtol=0.01, transform="identity"), expected)
    eye = tubal.eye(2, (2,), transform="identity", like=a)
    xp.assert_close(tubal.lstsq(a, eye, rtol=0.01, transform="identity"), expected)


def test_the_pseudoinverse_of_zero_is_zero(xp):
    xp.assert_close(tubal.pinv(xp.asarray(np.zeros((3, 4, 5)))), np.zeros((5, 4, 3)))


@pytest.mark.parametrize("call", [tubal.inv, lambda a, **kw: tubal.solve(a, a, **kw)])
class TestSingular:
    def test_the_error_names_the_slice(self, xp, rng, call):
        stack = rng.normal(size=(2, 4, 3, 3))
        stack[1, 2, :, 0] = stack[1, 2, :, 1]
        with pytest.raises(np.linalg.LinAlgError, match=r"slice \(1, 2\)"):
            xp.to_numpy(call(xp.asarray(oracle.tensor(stack, "dct")), transform="dct"))

    @both_products
    def test_a_slice_that_holds_only_rounding_is_singular(self, xp, rng, call, transform):
        a = np.repeat(rng.normal(size=(3, 1, 3)), 7, axis=1)
        with pytest.raises(np.linalg.LinAlgError, match="slice"):
            xp.to_numpy(call(xp.asarray(a), transform=transform))

    def test_zero_is_singular(self, xp, call):
        with pytest.raises(np.linalg.LinAlgError, match="slice"):
            xp.to_numpy(call(xp.asarray(np.zeros((3, 4, 3)))))
