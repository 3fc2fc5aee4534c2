"""A small field with every kind of coordinate."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tubal.xarray  # noqa: F401


@pytest.fixture
def field(rng):
    members = pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["model", "run"])
    coords = {
        "time": pd.date_range("2001-01-01", periods=7, freq="MS"),
        "lat": ("lat", np.linspace(-60, 60, 5), {"units": "degrees_north"}),
        "lon": np.arange(6) * 60.0,
        "zone": ("lat", ["south", "sud", "équateur", "nord", "north"]),
        "height": (("lat", "lon"), rng.random((5, 6))),
        "daylight": (("time", "lat"), rng.random((7, 5))),
        "level": 850,
    }
    return xr.DataArray(
        rng.normal(size=(7, 5, 3, 6)),
        coords,
        ("time", "lat", "member", "lon"),
        name="wind",
        attrs={"units": "m/s", "sources": ["ship", "buoy"]},
    ).assign_coords(xr.Coordinates.from_pandas_multiindex(members, "member"))


@pytest.fixture
def d(field):
    return field.tubal.svd(3, dims=("lat", "time"), transform={"lon": "fourier"})
