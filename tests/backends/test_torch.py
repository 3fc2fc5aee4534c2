"""PyTorch's gradients and its lazy views."""

import sys

import numpy as np
import pytest

import oracle
import tubal
from calls import CALLS, every_function
from cases import OBLIQUE, all_cases

pytestmark = pytest.mark.only_xp("torch", "torch-cuda")


@pytest.fixture
def torch(xp):
    return sys.modules["torch"]


@all_cases
def test_gradients_through_matmul_match_finite_differences(xp, torch, rng, case):
    a, b = (xp.asarray(case.random(rng, *shape)).requires_grad_() for shape in [(2, 3), (3, 1)])
    assert torch.autograd.gradcheck(
        lambda a, b: tubal.matmul(a, b, transform=case.transform), (a, b), fast_mode=True
    )


@pytest.mark.parametrize("transform", ["dct", "fourier"])
def test_gradients_flow_through_a_long_mode(xp, rng, transform):
    a, x, y = rng.normal(size=(3, 2, 600, 2))
    x = xp.asarray(x).requires_grad_()
    tubal.matmul(xp.asarray(a), x, transform=transform).backward(xp.asarray(y))
    xp.assert_close(x.grad, oracle.matmul(oracle.transpose(a, transform), y, transform))


@every_function
def test_a_tensor_that_requires_gradients_gives_the_same_values(xp, rng, name):
    a = rng.normal(size=(3, 4, 3))
    results = CALLS[name](xp.asarray(a).requires_grad_(), transform="fourier")
    for ours, expected in zip(results, CALLS[name](a, transform="fourier"), strict=True):
        xp.assert_close(ours, expected, 1e-9)


def test_a_transform_that_requires_gradients_is_not_silently_cut_off(xp, rng):
    a = xp.asarray(rng.normal(size=(3, 3, 3)))
    with pytest.raises(TypeError, match="gradient"):
        tubal.matmul(a, a, transform=xp.asarray(OBLIQUE).requires_grad_())


def test_results_are_plain_tensors_that_convert_to_numpy(xp, rng):
    a = xp.asarray(rng.normal(size=(3, 3)) * (1 + 2j)).conj()
    for call in CALLS.values():
        for result in call(a):
            assert np.isfinite(result.cpu().numpy()).all()


def test_bfloat16_becomes_single(xp, torch):
    a = torch.ones((3, 4, 3), dtype=torch.bfloat16, device=xp.device)
    assert tubal.svd(a, 2).U.dtype == torch.float32
