"""Decompose a random array of any size, chunk by chunk, straight into a file.

python examples/out_of_core.py [--gigabytes 0.2] [--plan samples] [--cluster] [--keep PATH]
"""

import argparse
import contextlib
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
from dask.diagnostics import ProgressBar

import tubal


def random_array(plan, gigabytes):
    """The same values at every read, and never all in memory."""
    rng, count = da.random.default_rng(0), gigabytes * 1e9 / 8
    if plan == "samples":  # Small colour images, 1000 to a chunk.
        return rng.random((32, 32, 3, max(round(count / 3072), 32)), chunks=(-1, -1, -1, 1000))
    return rng.random((100, max(round(count / 1e6), 1), 100, 100), chunks=(2, -1, -1, -1))


def watch(cluster):
    if not cluster:
        return ProgressBar(dt=1)
    from distributed import Client

    client = Client(host="127.0.0.1", dashboard_address="127.0.0.1:0")
    print(f"Follow the work at {client.dashboard_link}")
    return client


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=0.2, help="the size of the array")
    parser.add_argument("--plan", choices=["samples", "slices"], default="samples")
    parser.add_argument("--cluster", action="store_true", help="use local worker processes")
    parser.add_argument("--keep", type=Path, help="save here, rather than in a temporary folder")
    options = parser.parse_args()
    if options.keep and options.keep.exists():
        parser.error(f"{options.keep} exists: choose another path")

    with contextlib.ExitStack() as stack:
        path = options.keep or Path(stack.enter_context(tempfile.TemporaryDirectory())) / "d.zarr"
        stack.enter_context(watch(options.cluster))  # Before svd, which plans for the scheduler.
        a = random_array(options.plan, options.gigabytes)
        print(f"{a.shape}: {a.nbytes / 1e9:.2f} GB in {a.npartitions} chunks")

        start = time.perf_counter()
        tubal.svd(a, rank=10).save(path)
        seconds = time.perf_counter() - start

        d = tubal.load(path, chunks="auto")
        row, rebuilt, error = da.compute(a[0], d.reconstruct(0), d.relative_error)
    print(f"saved {d.nbytes / 1e9:.2f} GB of factors in {seconds:.1f} s")
    print(f"relative error {error:.4f}")
    print(f"measured on one row {np.linalg.norm(row - rebuilt) / np.linalg.norm(row):.4f}")


if __name__ == "__main__":
    main()
