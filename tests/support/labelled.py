"""Comparisons of DataArrays."""

import xarray as xr


def assert_same(actual, desired, tol=1e-11):
    """Equal dimension order, name, attributes, coordinates and indexes, and close values."""
    actual, desired = actual.compute(), desired.compute()
    assert actual.dims == desired.dims
    xr.testing.assert_allclose(actual, desired, rtol=0, atol=tol)
    xr.testing.assert_identical(actual.copy(data=desired.data), desired)
    assert set(actual.xindexes) == set(desired.xindexes)
