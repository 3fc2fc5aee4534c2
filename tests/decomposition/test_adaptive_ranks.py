"""`tol` is met with the fewest components."""

import numpy as np
import pytest

import oracle
import tubal
from cases import both_products, minor, unitary_cases
from contract import assert_as_good_as_direct


def fewest(s, tol):
    """How many of the largest σ it takes to meet `tol`."""
    tails = np.sqrt(np.cumsum(np.sort(s, axis=None) ** 2))
    return int(np.sum(tails > tol * tails[-1]))


@unitary_cases
@pytest.mark.parametrize(
    "tol", [0.4, pytest.param(0.9, marks=minor), pytest.param(1e-4, marks=minor)]
)
def test_the_largest_components_of_all_slices_are_kept(xp, rng, case, tol):
    a = xp.asarray(case.random(rng, 3, 5))
    d = tubal.svd(a, tol=tol, transform=case.transform).compute()
    assert float(d.relative_error) <= tol
    assert_as_good_as_direct(xp, a, d, case.transform)
    # A conjugate pair is kept whole, which may take one more.
    spare = "fourier" in str(case.transform) and not case.complex
    least = fewest(oracle.svdvals(xp.to_numpy(a), case.transform), tol)
    assert least <= xp.to_numpy(d.ranks).sum() <= least + spare


def test_a_tie_is_split_rather_than_kept_whole(xp):
    a = xp.asarray(np.stack([np.eye(5)] * 4, axis=1))
    d = tubal.svd(a, tol=0.72, transform="identity")
    assert xp.to_numpy(d.ranks).sum() == 10


@both_products
def test_a_rank_and_a_cutoff_cap_the_ranks(xp, rng, transform):
    s = np.array([[9, 8, 3], [7, 0.2, 0.1], [2, 0.1, 0.1], [7, 0.2, 0.1]])
    a = xp.asarray(oracle.with_singular_values(rng, 3, 5, s, transform))
    d = tubal.svd(a, 2, cutoff=2, tol=0.5, transform=transform).compute()
    assert xp.to_numpy(d.ranks).tolist() == [2, 1, 0, int(transform == "fourier")]
    assert_as_good_as_direct(xp, a, d, transform)


@pytest.mark.parametrize("caps", [{"rank": 1}, {"cutoff": 1}], ids=str)
def test_caps_that_put_tol_out_of_reach_warn_of_the_error_reached(xp, rng, caps):
    a = rng.normal(size=(3, 4, 5))
    reached = float(tubal.svd(a, **caps).relative_error)
    with pytest.warns(UserWarning, match=rf"{reached:.4f}"[:3]) as caught:
        d = tubal.svd(xp.asarray(a), tol=0.01, **caps).compute()
    assert float(d.relative_error) == pytest.approx(reached, rel=1e-5)
    assert xp.lazy or caught[0].filename == __file__


def test_zero_needs_no_component(xp):
    d = tubal.svd(xp.asarray(np.zeros((3, 4, 5))), tol=0.1).compute()
    assert not xp.to_numpy(d.ranks).any()
    assert float(d.relative_error) == 0
    xp.assert_close(d.reconstruct(), np.zeros((3, 4, 5)))
    u, s, vh = d
    xp.assert_close(tubal.matmul(tubal.matmul(u, s), vh), np.zeros((3, 4, 5)))
    assert "Decomposition" in repr(d)


def test_memory_follows_the_sum_of_the_ranks(rng):
    s = np.full((30, 20), 1e-9)
    s[0], s[1:, 0] = 1, 1
    d = tubal.svd(oracle.with_singular_values(rng, 20, 50, s, "cosine"), tol=1e-6)
    assert d.ranks.tolist() == [20] + [1] * 29
    assert d.n_stored == 49 * (20 + 50 + 1)
    assert d.nbytes == 8 * d.n_stored
