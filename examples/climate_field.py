"""Decompose a climate field whose longitude is periodic and whose time is reflective.

python examples/climate_field.py [winds.cdf] [--tol 0.2] [--out climate_field.png]

The variables of the NetCDF file share their units, and have the dimensions (time, latitude,
longitude) under any names. They are decomposed jointly. By default they are synthetic winds.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import tubal.xarray  # noqa: F401


def synthetic_winds():
    """Jets that follow the seasons, waves that travel east, and noise."""
    grid = {
        "time": xr.date_range("2001", periods=60, freq="MS"),
        "lat": np.linspace(-90, 90, 37),
        "lon": np.arange(0, 360, 5.0),
    }
    month, lat, lon = np.ix_(np.arange(60), np.radians(grid["lat"]), np.radians(grid["lon"]))
    rng = np.random.default_rng(0)
    waves = sum(
        np.exp(1j * (k * lon - rng.uniform(0, 1) * month) - 9 * (lat - rng.uniform(-1, 1)) ** 2)
        for k in range(1, 9)
    )
    jets = -6 * np.cos(lat) * np.cos(4 * lat + 0.5 * np.cos(np.pi * month / 6))
    winds = {"u": jets + 2 * waves.real, "v": 2 * waves.imag}
    return xr.Dataset(
        {name: (list(grid), rng.normal(w, 0.5), {"units": "m/s"}) for name, w in winds.items()},
        grid,
    )


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("data", nargs="?", help="NetCDF file; by default synthetic winds")
parser.add_argument("--tol", type=float, default=0.2, help="the relative error to allow")
parser.add_argument("--out", default="climate_field.png")
options = parser.parse_args()

dataset = xr.load_dataset(options.data) if options.data else synthetic_winds()
first = next(iter(dataset.values()))
time, lat, lon = first.dims
field = dataset.to_dataarray("variable")

# Each slice is a matrix of latitude by variable. Time keeps the default, "cosine".
d = field.tubal.svd(tol=options.tol, dims=(lat, "variable"), transform={lon: "fourier"})
print(d)

where = {"variable": first.name, time: field[time].values[field.sizes[time] // 2]}
original, rebuilt = field.sel(where), d.sel(where)
date = original[time].dt.strftime("%B %Y").item()
maps = {
    f"{first.name}, {date}": original,
    f"from {1 / d.compression_ratio:.1%} as many numbers": rebuilt,
    "difference": rebuilt - original,
}

figure, axes = plt.subplots(2, 2, figsize=(9, 5), layout="constrained")
limit, bar = float(abs(original).max()), {"label": first.attrs.get("units", "")}
for ax, (title, values) in zip(axes.flat, maps.items(), strict=False):
    values.plot(ax=ax, vmin=-limit, vmax=limit, cmap="RdBu_r", extend="both", cbar_kwargs=bar)
    ax.set(xlabel="longitude", ylabel="latitude")
    ax.set_title(title, parse_math=False)

# A Fourier mode's second half mirrors its first.
ranks = d.ranks.isel({lon: slice(field.sizes[lon] // 2 + 1)})
levels = np.arange(int(ranks.max()) + 2) - 0.5
bar = {"label": "rank", "ticks": levels[1:] - 0.5}
ranks.plot(ax=axes[1, 1], levels=levels, cmap="Greys", cbar_kwargs=bar)
axes[1, 1].set(title="components kept", xlabel="zonal wavenumber", ylabel="cosine index in time")
figure.savefig(options.out, dpi=80)
print(f"saved to {options.out}")
