"""Decompose a photo, or your own array, and save a before/after picture.

    python examples/quickstart.py [DATA.npy | DATA.npz] [--tol 0.08 | --rank K] [--axes 1 0]

An .npz file gives its array X, or else its largest. The default photo is flower.jpg as shipped
with scikit-learn, from flickr.com/photos/vultilion, CC BY 2.0.
"""

import argparse
import time
from pathlib import Path
from zipfile import BadZipFile

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

import tubal
import tubal.plot


def read(path):
    if path is None:
        return load_sample_image("flower.jpg")
    if path.suffix.lower() not in (".npy", ".npz"):
        raise ValueError(f"{path} is not a .npy or .npz file")
    data = np.load(path)
    if isinstance(data, np.ndarray):
        return data
    return data["X"] if "X" in data else max(data.values(), key=np.size)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", type=Path, help="by default, a photo from scikit-learn")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--tol", type=float, default=0.08, help="the relative error to allow")
    size.add_argument("--rank", type=int, help="or the components to keep in each slice")
    parser.add_argument("--axes", type=int, nargs=2, default=(1, 0), help="rows and columns")
    parser.add_argument("--output", type=Path, default=Path("quickstart.png"))
    options = parser.parse_args()

    try:
        a = read(options.data)
        start = time.perf_counter()
        d = tubal.svd(a, options.rank, tol=None if options.rank else options.tol, axes=options.axes)
        seconds = time.perf_counter() - start
    except (OSError, EOFError, BadZipFile, TypeError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")

    print(f"input           {a.shape}, {a.dtype}: {a.size:,} numbers")
    print(f"decomposition   {d.n_stored:,} numbers, {d.compression_ratio:.1f} times fewer")
    print(f"relative error  {float(d.relative_error):.4f}")
    print(f"time            {seconds:.3f} s")

    tubal.plot.compare(a, d)  # Only one image, from the middle, is rebuilt.
    plt.savefig(options.output, dpi=100)
    print(f"picture         {options.output}")


if __name__ == "__main__":
    main()
