"""Convolution and its operators, against SciPy's."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.signal

from tubal import structured

TUBES = [(), (1,), (4,), (3, 2), (2, 1, 3)]
OPERATORS = {"periodic": structured.circulant, "reflect": structured.toeplitz_hankel}


def convolve_with_scipy(kernel, x, boundary):
    """Pad each tube of `x`, and convolve it with each tube of the kernel."""
    tubes = x.shape[1:-1]
    if not tubes:
        return kernel @ x
    if boundary == "periodic":
        x = np.pad(x, [(0, 0), *((n - 1, 0) for n in tubes), (0, 0)], "wrap")
    else:
        kernel = np.pad(kernel, [(0, 0), *((n - 1, 0) for n in tubes), (0, 0)], "reflect")
        x = np.pad(x, [(0, 0), *((n - 1, n - 1) for n in tubes), (0, 0)], "symmetric")
    result = np.zeros((len(kernel), *tubes, x.shape[-1]))
    for i, k, j in np.ndindex(len(kernel), len(x), x.shape[-1]):
        result[i, ..., j] += scipy.signal.convolve(
            x[k, ..., j], kernel[i, ..., k], "valid", "direct"
        )
    return result


@pytest.mark.parametrize("boundary", OPERATORS)
@pytest.mark.parametrize("tubes", TUBES, ids=str)
def test_summation_and_operator_both_convolve(xp, rng, tubes, boundary):
    kernel, x = rng.normal(size=(2, *tubes, 3)), rng.normal(size=(3, *tubes, 2))
    expected = convolve_with_scipy(kernel, x, boundary)
    kernel, x = xp.asarray(kernel), xp.asarray(x)

    result = structured.convolve(kernel, x, boundary=boundary)
    xp.assert_owns(result)
    xp.assert_close(result, expected)

    operator = OPERATORS[boundary](kernel)
    xp.assert_owns(operator)
    summed = x.ndim - 1
    result = structured.contract(operator, x, axes=(range(-summed, 0), range(summed)))
    xp.assert_close(result, expected)


@pytest.mark.parametrize("tubes", TUBES, ids=str)
def test_bcirc_is_the_matrix_of_periodic_convolution(xp, rng, tubes):
    kernel, x = rng.normal(size=(2, *tubes, 3)), rng.normal(size=(3, *tubes, 2))
    matrix = structured.bcirc(xp.asarray(kernel)) @ structured.unfold(xp.asarray(x))
    xp.assert_close(structured.fold(matrix, tubes), convolve_with_scipy(kernel, x, "periodic"))


@pytest.mark.parametrize("n", [1, 2, 5, 6])
def test_gamma_gives_the_first_column_of_toeplitz_plus_hankel(xp, rng, n):
    kernel = xp.asarray(rng.normal(size=(1, n, 1)))
    gamma = structured.gamma(n, like=kernel)
    xp.assert_owns(gamma)
    xp.assert_close(gamma @ kernel[0, :, :], structured.toeplitz_hankel(kernel)[0, :, 0, :1])


def test_the_cosine_transform_diagonalises_toeplitz_plus_hankel(rng):
    a = rng.normal(size=(2, 5, 3))
    q = scipy.fft.dct(np.eye(5), axis=0, norm="ortho")
    c = q / q[:, :1]
    kernel = structured.mode_product(a, scipy.linalg.inv(structured.gamma(5)), axis=1)
    diagonal = structured.diag(structured.mode_product(a, c, axis=1), axes=(1, 3))
    expected = np.einsum("ik,akbl,lj->aibj", scipy.linalg.inv(c), diagonal, c)
    np.testing.assert_allclose(structured.toeplitz_hankel(kernel), expected, atol=1e-13)
