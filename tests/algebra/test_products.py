"""The product, the transpose and the identity, against their definitions."""

import numpy as np
import pytest

import oracle
import tubal
from cases import COMPLEX, all_cases, both_products, minor
from tubal import structured

TUBES = [
    (5,),
    (2, 3),
    *(
        pytest.param(tubes, marks=minor)
        for tubes in [(1,), (2,), (6,), (1, 1), (2, 2), (4, 5), (1, 2, 3), (3, 4, 2)]
    ),
]


def apply(operator, x):
    summed = x.ndim - 1
    return structured.contract(operator, x, axes=(range(-summed, 0), range(summed)))


@pytest.mark.parametrize("tubes", TUBES, ids=str)
def test_the_cosine_product_is_reflective_convolution(xp, rng, tubes):
    a, x = rng.normal(size=(2, *tubes, 3)), rng.normal(size=(3, *tubes, 4))
    kernel = a
    for axis, n in enumerate(tubes, start=1):
        kernel = structured.mode_product(kernel, np.linalg.inv(structured.gamma(n)), axis=axis)
    product = xp.to_numpy(tubal.matmul(xp.asarray(a), xp.asarray(x)))
    xp.assert_close(product, structured.convolve(kernel, x, boundary="reflect"))
    xp.assert_close(product, apply(structured.toeplitz_hankel(kernel), x))


@pytest.mark.parametrize("tubes", TUBES, ids=str)
def test_the_t_product_is_periodic_convolution(xp, rng, tubes):
    a, x = rng.normal(size=(2, *tubes, 3)), rng.normal(size=(3, *tubes, 4))
    product = xp.to_numpy(tubal.matmul(xp.asarray(a), xp.asarray(x), transform="fourier"))
    xp.assert_close(product, structured.convolve(a, x, boundary="periodic"))
    xp.assert_close(product, apply(structured.circulant(a), x))
    xp.assert_close(product, structured.fold(structured.bcirc(a) @ structured.unfold(x), tubes))


@all_cases
def test_matmul_multiplies_transformed_slices(xp, rng, case):
    a, b = case.random(rng, 3, 5), case.random(rng, 5, 2)
    product = tubal.matmul(xp.asarray(a), xp.asarray(b), transform=case.transform)
    xp.assert_close(product, oracle.matmul(a, b, case.transform))


@pytest.mark.parametrize("transform", ["dct", "fourier"])
@pytest.mark.parametrize(
    "tubes",
    [(515,), pytest.param((600, 3), marks=minor), pytest.param((2, 600), marks=minor)],
    ids=str,
)
def test_long_modes_give_the_same_product(xp, rng, tubes, transform):
    a, b = rng.normal(size=(2, *tubes, 2)), rng.normal(size=(2, *tubes, 1))
    product = tubal.matmul(xp.asarray(a), xp.asarray(b), transform=transform)
    xp.assert_close(product, oracle.matmul(a, b, transform))


@both_products
def test_a_real_tensor_multiplies_a_complex_one(xp, rng, transform):
    a, b = rng.normal(size=(3, 4, 3)), rng.normal(size=(3, 4, 3)) * (1 - 2j)
    for left, right in [(a, b), (b, a)]:
        product = tubal.matmul(xp.asarray(left), xp.asarray(right), transform=transform)
        xp.assert_close(product, oracle.matmul(left, right, transform))


@pytest.mark.parametrize("transform", [(COMPLEX, "cosine"), (COMPLEX, "fourier")])
def test_a_complex_transform_of_real_data_loses_no_imaginary_part(xp, rng, transform):
    a = rng.normal(size=(3, 2, 4, 3))
    product = tubal.matmul(xp.asarray(a), xp.asarray(a), transform=transform)
    xp.assert_close(product, oracle.matmul(a, a, transform))


@all_cases
def test_transpose_is_the_adjoint_of_each_slice(xp, rng, case):
    a = case.random(rng, 3, 5)
    result = tubal.transpose(xp.asarray(a), transform=case.transform)
    xp.assert_close(result, oracle.transpose(a, case.transform))


def test_the_t_transpose_reverses_all_slices_but_the_first(xp, rng):
    a = rng.normal(size=(3, 4, 5))
    result = tubal.transpose(xp.asarray(a), transform="fourier")
    xp.assert_close(result, a.T[:, [0, 3, 2, 1], :])


@all_cases
def test_eye_has_identity_slices(xp, rng, case):
    like = xp.asarray(case.random(rng, 1, 1))
    eye = tubal.eye(3, case.tubes, transform=case.transform, like=like)
    xp.assert_owns(eye)
    assert eye.dtype == like.dtype
    xp.assert_close(eye, oracle.eye(3, case.tubes, case.transform))


@both_products
def test_the_identity_of_a_convolution_is_an_impulse(transform):
    expected = np.zeros((2, 2, 4, 3))
    expected[:, :, 0, 0] = np.eye(2)
    eye = tubal.eye(2, (4, 3), transform=transform, axes=(0, 1))
    assert eye.dtype == np.float64
    np.testing.assert_allclose(eye, expected, atol=1e-15)


@all_cases
def test_the_spectrum_is_m_applied_to_every_tube_mode(xp, rng, case):
    a = case.random(rng, 3, 5)
    spectrum = tubal.to_spectrum(xp.asarray(a), transform=case.transform)
    xp.assert_close(spectrum, np.moveaxis(oracle.slices(a, case.transform), -2, 0))
    xp.assert_close(tubal.from_spectrum(spectrum, transform=case.transform), a)


def test_from_spectrum_keeps_what_is_not_conjugate_symmetric(xp, rng):
    spectrum = rng.normal(size=(3, 4, 5))
    result = tubal.from_spectrum(xp.asarray(spectrum), transform="fourier")
    xp.assert_close(result, np.fft.ifft(spectrum, axis=1))
