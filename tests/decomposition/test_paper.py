"""The paper's table of approximation errors.

Its figures come from uniform data with the tube on the last axis, at one less than the stated rank.
The data is random, so they hold to 0.2%, and the smallest to 1%.
"""

import numpy as np
import pytest

import tubal

TABLE = {
    ((100, 100, 100), "fourier"): {5: 267.73, 25: 181.23, 75: 34.95},
    ((100, 100, 100), "cosine"): {5: 267.53, 25: 180.83, 75: 34.44},
    ((100, 500, 100), "fourier"): {10: 589.32, 50: 366.35, 100: 36.75},
    ((100, 500, 100), "cosine"): {10: 589.08, 50: 366.01, 100: 36.43},
}


@pytest.mark.parametrize(("shape", "transform"), TABLE, ids=str)
def test_the_errors_on_synthetic_b_and_c(rng, shape, transform):
    a = rng.random(shape)
    for k, printed in TABLE[shape, transform].items():
        d = tubal.svd(a, k - 1, transform=transform, axes=(0, 1))
        assert d.error == pytest.approx(printed, rel=0.002 if printed > 100 else 0.01)
        assert d.error == pytest.approx(np.linalg.norm(a - d.reconstruct()), rel=1e-6)
