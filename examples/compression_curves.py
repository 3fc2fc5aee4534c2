"""The paper's two compression plots: PSNR against storage, and time against rank.

    python examples/compression_curves.py [DATA.npz] [--axes 0 -1] [--out curves.png]

Compares the cosine SVD with the t-SVD, and frequency- with spatial-domain storage. Storage counts
real numbers, as the paper does; `tubal.compress` goes on to code them in few bytes. With no file,
it uses a pan across the photo that _pictures.py credits.
"""

import argparse
import math
import time

import matplotlib.pyplot as plt
import numpy as np
from _pictures import load, panning_clip

import tubal

TRANSFORMS = {"cosine": ("⋆c-SVD", "C0"), "fourier": ("t-SVD", "C1")}


def psnr(a, d):
    """From the error that the decomposition reports, so nothing is rebuilt."""
    return 20 * math.log10(np.ptp(a) * math.sqrt(a.size) / max(float(d.error), 1e-300))


def best_of(points):
    """The choices that remove most error for each number: the lower convex hull."""

    def gain(first, second):
        return (10 ** (-first[1] / 10) - 10 ** (-second[1] / 10)) / (second[0] - first[0])

    hull = []
    for point in sorted(points, key=lambda point: (point[0], -point[1])):
        if hull and point[1] <= hull[-1][1]:
            continue
        while len(hull) > 1 and gain(hull[-2], hull[-1]) < gain(hull[-1], point):
            hull.pop()
        hull.append(point)
    return hull


def storage_curves(a, transform, axes, ranks):
    """(share of the input's numbers, PSNR) for each way of storing the factors."""
    whole = tubal.svd(a, ranks[-1], transform=transform, axes=axes)
    longest = max(whole.ranks.shape, default=1)
    cutoffs = np.unique(np.geomspace(1, longest, 14).round().astype(int)).tolist()

    def point(d):
        return d.n_stored / a.size, psnr(a, d)

    # In the spatial domain every slice counts, whatever the cutoff; so it is best to keep them all.
    spatial = [point(whole.truncate(rank)) for rank in ranks]
    filtered = [point(whole.truncate(rank, cutoff=cutoff)) for rank in ranks for cutoff in cutoffs]
    return {"spatial domain": spatial, "frequency domain": best_of(filtered)}


def seconds(a, rank, transform, axes, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        tubal.svd(a, rank, transform=transform, axes=axes)
        times.append(time.perf_counter() - start)
    return min(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="?", help="a .npy file, or a .npz whose first array is used")
    parser.add_argument("--axes", nargs=2, type=int, default=[0, -1], help="rows and columns")
    parser.add_argument("--repeats", type=int, default=2, help="of each timing")
    parser.add_argument("--out", default="compression_curves.png")
    options = parser.parse_args()

    a, axes = load(options.data) if options.data else panning_clip(), tuple(options.axes)
    most = max(min(a.shape[axis] for axis in axes) // 3, 1)
    ranks = np.unique(np.geomspace(1, most, 10).round().astype(int)).tolist()

    figure, (quality, speed) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    print("| transform | storage | PSNR at 1% of the numbers | at 5% | at 20% |")
    print("|---|---|---|---|---|")
    for transform, (name, colour) in TRANSFORMS.items():
        curves = storage_curves(a, transform, axes, ranks)
        for (storage, points), style in zip(curves.items(), ["x:", "-"], strict=True):
            share, decibels = np.transpose(points)
            quality.semilogx(100 * share, decibels, style, color=colour, label=f"{name}, {storage}")
            found = np.interp(np.log([0.01, 0.05, 0.2]), np.log(share), decibels, np.nan, np.nan)
            cells = " | ".join("–" if np.isnan(x) else f"{x:.1f}" for x in found)
            print(f"| {name} | {storage} | {cells} |")
        times = [seconds(a, rank, transform, axes, options.repeats) for rank in ranks]
        speed.plot(ranks, times, "o-", color=colour, label=name)

    quality.set(xlabel="numbers stored, % of the input's", ylabel="PSNR, dB")
    speed.set(xlabel="rank k", ylabel="seconds", ylim=(0, None))
    for panel in (quality, speed):
        panel.grid(alpha=0.3)
        panel.legend(fontsize="small")
    figure.savefig(options.out, dpi=90)
    print(f"wrote {options.out}")


if __name__ == "__main__":
    main()
