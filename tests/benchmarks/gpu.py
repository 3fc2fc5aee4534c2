"""Time a truncated SVD on a GPU, beside the hand-written CuPy recipe and tubal on the CPU."""

import argparse
import math
import time

import cupy
import cupyx.scipy.fft
import numpy as np

import tubal

# (rows, tube, columns), rank
SHAPES = [
    ((100, 100, 100), 10),
    ((256, 256, 256), 20),
    ((28, 28, 60000), 9),
    ((32, 96, 20000), 8),
    ((192, 168, 2414), 40),
]


def recipe(a, rank):
    slices = cupyx.scipy.fft.dct(a, axis=1, norm="ortho").transpose(1, 0, 2)
    _, sigma, _ = cupy.linalg.svd(slices, full_matrices=False)
    return (sigma[:, rank:] ** 2).sum() ** 0.5


def ours(a, rank):
    return tubal.svd(a, rank).error


def best_time(error_of, a, rank, repeats):
    """The least time, and the error. Fetching the error waits for the device."""
    best = math.inf
    # The first call compiles kernels and fills the memory pool.
    for _ in range(repeats + 1):
        start = time.perf_counter()
        error = float(error_of(a, rank))
        best = min(best, time.perf_counter() - start)
    return best, error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--shapes", type=int, help="run only this many of the shapes")
    options = parser.parse_args()

    print(
        "| shape; rank | tubal, GPU | CuPy recipe | tubal, CPU | over the recipe | over the CPU |"
    )
    print("|---|---|---|---|---|---|")
    for shape, rank in SHAPES[: options.shapes]:
        host = np.random.default_rng(0).random(shape, dtype=options.dtype)
        a = cupy.asarray(host)
        runs = [(ours, a), (recipe, a), (ours, host)]
        times, errors = zip(*(best_time(*run, rank, options.repeats) for run in runs), strict=True)
        np.testing.assert_allclose(errors, errors[-1], rtol=1e-3)
        cells = [f"{t * 1e3:.0f} ms" for t in times] + [f"{t / times[0]:.1f}×" for t in times[1:]]
        print(f"| {shape}; {rank} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
