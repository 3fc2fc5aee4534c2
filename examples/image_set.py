"""Decompose a set of colour images by dimension name, and rebuild images that were left out.

python examples/image_set.py [cifar10.npz] [--samples 5000] [--out image_set.png]

The file holds `X`, of shape (sample, y, x, channel). By default the images are tiles of the two
photos shipped with scikit-learn, by danielbuechele, CC BY 2.0.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import tubal.xarray  # noqa: F401


def tiles():
    from sklearn.datasets import load_sample_images

    photos = xr.DataArray(np.stack(load_sample_images().images), dims=("photo", "y", "x", "c"))
    small = photos.coarsen(y=3, x=3, boundary="trim").mean().values
    corners = [(y, x) for y in range(0, 110, 8) for x in range(0, 181, 8)]
    cut = np.stack([photo[y : y + 32, x : x + 32] for photo in small for y, x in corners])
    return np.random.default_rng(0).permutation(cut)


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("data", nargs="?", help=".npz file; by default tiles of two photos")
parser.add_argument("--samples", type=int, default=5000, help="the most images to use")
parser.add_argument("--out", default="image_set.png")
options = parser.parse_args()

pixels = (np.load(options.data)["X"] if options.data else tiles())[: options.samples]
images = xr.DataArray(
    pixels.astype("float32") / 255,
    dims=("sample", "y", "x", "channel"),
    coords={"sample": np.arange(len(pixels)), "channel": ["red", "green", "blue"]},
)
new, training = images.isel(sample=slice(8)), images.isel(sample=slice(8, None))

# Each slice is a matrix of y by sample. "x" and "channel" are the tube.
d = training.tubal.svd(rank=16, dims=("y", "sample"))
print(d)

rows = {"original": new}
for rank, cutoff in [(16, 16), (8, 8), (4, 4)]:
    smaller = d.truncate(rank, cutoff={"x": cutoff})
    rebuilt = smaller.expand(smaller.project(new))
    rows[f"rank {rank}, cutoff {cutoff}\n{new.tubal.psnr(rebuilt, data_range=1):.1f} dB"] = rebuilt

figure, axes = plt.subplots(len(rows), 8, figsize=(9, 4.1), layout="constrained")
for panels, (title, row) in zip(axes, rows.items(), strict=True):
    panels[0].set_ylabel(title, rotation=0, ha="right", va="center")
    for ax, image in zip(panels, row.clip(0, 1), strict=True):
        ax.imshow(image, interpolation="nearest")
        ax.set(xticks=[], yticks=[])
figure.savefig(options.out, dpi=80)
print(*(title.replace("\n", ": ") for title in rows), f"saved to {options.out}", sep="; ")
