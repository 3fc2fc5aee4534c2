"""Denoising, completion and robust PCA beside their peers: docs/benchmarks/recovery.md.

    python tests/benchmarks/recovery.py --data FOLDER [--originals FOLDER] [PART ...]

The data folder holds indian_pines.npz, winds.npz and brain.npz, each with an array X. coads.cdf
is looked for there too, unless another folder is given.
"""

import argparse
import math
import time
from itertools import combinations
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.optimize
from scipy.io import netcdf_file
from scipy.ndimage import gaussian_filter

import tubal
from tubal._recovery import completion

NOISE = {"indian_pines": 0.05, "winds": 0.05, "brain": 0.10}
BOUNDARIES = ("cosine", "fourier")


def table(title, header, rows):
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def timed(function, *args, **options):
    start = time.perf_counter()
    return function(*args, **options), time.perf_counter() - start


def counted(function, a, **options):
    """The result, the number of iterations, and the seconds."""
    seen = []
    result, seconds = timed(function, a, callback=lambda i, _: seen.append(i), **options)
    return result, len(seen), seconds


def error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def load(options, name):
    return np.load(options.data / f"{name}.npz")["X"].astype(float)


def with_noise(options, name):
    clean = load(options, name)
    return clean, np.random.default_rng(0).normal(clean, NOISE[name] * np.ptp(clean))


def hidden(shape, share):
    return np.random.default_rng(0).random(shape) < share


def decibels(clean, estimate):
    return f"{10 * np.log10(np.ptp(clean) ** 2 / np.mean((estimate - clean) ** 2)):.2f}"


def best_truncation(clean, noisy, axes):
    """The PSNR of the best (rank, cutoff), found among all of them from one SVD."""
    x, y = (
        scipy.fft.dct(np.moveaxis(a, axes, (1, 2)), axis=0, norm="ortho") for a in (clean, noisy)
    )
    u, sigma, vh = np.linalg.svd(y, full_matrices=False)
    gains = 2 * sigma * np.sum((u.mT @ x) * vh, axis=-1) - sigma**2
    last = np.unravel_index(gains.cumsum(0).cumsum(1).argmax(), gains.shape)
    cutoff, rank = (int(i) + 1 for i in last)
    best = tubal.svd(noisy, rank, cutoff=cutoff, axes=axes).reconstruct()
    return decibels(clean, best), f"({rank}, {cutoff})"


def best_gaussians(clean, noisy):
    """The PSNR of the best Gaussian filter with one width, and with a width for each axis."""
    x, y = (scipy.fft.dctn(a, norm="ortho") for a in (clean, noisy))
    power, cross = y * y, x * y

    def response(n, width):
        # With reflective boundaries the filter is diagonal in the DCT, which makes a search quick.
        impulse = np.eye(1, n)[0]
        return scipy.fft.dct(gaussian_filter(impulse, abs(width))) / scipy.fft.dct(impulse)

    def loss(widths):
        f, g, h = map(response, clean.shape, np.broadcast_to(widths, 3))
        return power @ h**2 @ g**2 @ f**2 - 2 * cross @ h @ g @ f

    one = scipy.optimize.minimize_scalar(loss, bounds=(0.2, 4)).x
    each = scipy.optimize.minimize(loss, [one] * 3, method="Nelder-Mead", options={"maxfev": 120}).x
    return [decibels(clean, gaussian_filter(noisy, widths)) for widths in (one, abs(each))]


def denoising(options):
    def rows():
        for name, share in NOISE.items():
            clean, noisy = with_noise(options, name)
            ours = decibels(clean, tubal.denoise(noisy))
            single = decibels(clean, tubal.denoise(noisy, axes=(0, -1)))
            searched = {
                axes: best_truncation(clean, noisy, axes) for axes in combinations(range(3), 2)
            }
            anywhere = max(float(psnr) for psnr, _ in searched.values())
            yield (
                f"{name}, {share:.0%}",
                decibels(clean, noisy),
                ours,
                single,
                " ".join(searched[0, 2]),
                f"{anywhere:.2f}",
                *best_gaussians(clean, noisy),
            )

    header = ["data, noise", "noisy", "`denoise`", "with `axes=(0, -1)`", "best (rank, cutoff)"]
    header += ["also best axes", "best Gaussian", "also a width per axis"]
    table("Denoising, PSNR in dB", header, rows())


def exact(_):
    def rows():
        for shape in (60, 60, 60), (60, 12, 10, 60):
            for transform in BOUNDARIES:
                rng = np.random.default_rng(0)
                factors = rng.normal(size=(*shape[:-1], 3)), rng.normal(size=(3, *shape[1:]))
                a = tubal.matmul(*factors, transform=transform)
                gappy = np.where(rng.random(shape) < 0.5, np.nan, a)
                wild = np.where(rng.random(shape) < 0.1, rng.uniform(-20, 20, shape) * a.std(), a)
                filled, steps, _ = counted(tubal.complete, gappy, transform=transform)
                (low, _), more, _ = counted(tubal.robust_pca, wild, transform=transform)
                size = "×".join(map(str, shape))
                yield (
                    size,
                    transform,
                    f"{error(filled, a):.1e}",
                    steps,
                    f"{error(low, a):.1e}",
                    more,
                )

    header = ["shape", "transform", "half missing", "iterations", "10% corrupt", "iterations"]
    table("Exact recovery at tubal rank 3, relative error", header, rows())


def complete_by_lapack(gappy, iterations):
    """The iteration of `tubal.complete`, with SciPy's DCT on all cores and `np.linalg.svd`."""
    gappy = np.ascontiguousarray(gappy.transpose(1, 0, 2))
    seen, mean = ~np.isnan(gappy), np.nanmean(gappy)
    data, fraction = np.where(seen, gappy - mean, 0), seen.mean()
    transform = {"axis": 0, "norm": "ortho", "workers": -1}
    largest = np.linalg.svdvals(scipy.fft.dct(data, **transform)).max()
    threshold, knee = largest / 4, completion._KNEE * largest / fraction
    momentum = 1 - 0.45 * math.sqrt(fraction)
    filled = guess = data
    for _ in range(iterations):
        u, sigma, vh = np.linalg.svd(scipy.fft.dct(guess, **transform), full_matrices=False)
        sigma = np.maximum(sigma - threshold * (knee + threshold) / (knee + sigma), 0)
        k = np.count_nonzero(sigma, axis=1).max()
        slices = (u[..., :k] * sigma[:, None, :k]) @ vh[:, :k]
        estimate, previous = scipy.fft.idct(slices, **transform), filled
        filled = np.where(seen, data, estimate)
        step = filled - previous
        guess = momentum * step + filled
        misfit, movement = np.linalg.norm(filled - estimate), np.linalg.norm(step)
        if movement < completion._SETTLED * math.sqrt(fraction * (1 - fraction)) * misfit:
            threshold *= completion._COOLING
    return np.where(seen, gappy, filled + mean).transpose(1, 0, 2)


def masked_tucker(gappy, rank):
    from tensorly import tucker_to_tensor
    from tensorly.decomposition import tucker

    seen = ~np.isnan(gappy)
    start = np.where(seen, gappy, np.nanmean(gappy, axis=(0, 1)))
    # Its stopping test ignores the mask, and would end the run early.
    found = tucker(start, rank, mask=seen.astype(float), n_iter_max=100, tol=0, random_state=0)
    return np.where(seen, gappy, tucker_to_tensor(found))


def gappy_pines(options):
    whole = load(options, "indian_pines")
    return whole, np.where(hidden(whole.shape, 0.8), np.nan, whole)


def speed(options):
    whole, gappy = gappy_pines(options)

    def rows():
        for stop in options.stops:
            ours, steps, seconds = counted(tubal.complete, gappy, stop=stop)
            peer, longer = timed(complete_by_lapack, gappy, steps)
            assert error(peer, ours) < 1e-6, "the peer is no longer the same iteration"
            times = f"{seconds:.1f}", f"{longer:.1f}", f"{longer / seconds:.1f}"
            yield f"{stop:g}", f"{error(ours, whole):.4f}", steps, *times

    header = ["`stop`", "relative error", "iterations", "`complete`, s"]
    header += ["with `np.linalg.svd`, s", "ratio"]
    table("indian_pines with 80% missing", header, rows())


def tucker(options):
    whole, gappy = gappy_pines(options)

    def rows():
        for rank in options.tucker_ranks:
            filled, seconds = timed(masked_tucker, gappy, rank)
            yield tuple(rank), f"{error(filled, whole):.4f}", 100, f"{seconds:.1f}"

    header = ["ranks", "relative error", "iterations", "seconds"]
    table("The same gaps, by TensorLy's masked Tucker", header, rows())


def coads(options, name):
    """A variable as (month, latitude, longitude), with a fifth of its ocean values hidden."""
    with netcdf_file((options.originals or options.data) / "coads.cdf", mmap=False) as file:
        whole = file.variables[name][:].astype(float)
    whole[whole < -1e30] = np.nan
    test = hidden(whole.shape, 0.2) & ~np.isnan(whole)
    return whole, np.where(test, np.nan, whole), test


def ocean(options):
    def rows():
        for name, unit in ("SST", "°C"), ("SLP", "hPa"), ("WSPD", "m/s"):
            whole, gappy, test = coads(options, name)
            months = np.sum(~np.isnan(gappy), axis=0)
            # A point with no month left has no mean, so it counts against neither method.
            test &= months > 0
            means = np.nansum(gappy, axis=0) / np.maximum(months, 1)
            fills = tubal.complete(gappy), tubal.complete(gappy, transform="fourier"), means
            errors = (np.sqrt(np.mean((fill - whole)[test] ** 2)) for fill in fills)
            yield f"{name}, {unit}", *(f"{e:.3f}" for e in errors)

    header = ["variable", "`complete`", 'with `"fourier"`', "each point's mean"]
    table("COADS with 20% of ocean values hidden, RMS error on those", header, rows())


def boundaries(options):
    def denoised(name, axes):
        clean, noisy = with_noise(options, name)
        results = (tubal.denoise(noisy, transform=t, axes=axes) for t in BOUNDARIES)
        return [decibels(clean, result) for result in results]

    def filled(whole, axes):
        gappy = np.where(hidden(whole.shape, 0.8), np.nan, whole)
        results = (tubal.complete(gappy, transform=t, axes=axes, stop=1e-2) for t in BOUNDARIES)
        return [f"{error(result, whole):.4f}" for result in results]

    def cleaned(whole, axes):
        wild = np.random.default_rng(1).uniform(whole.min(), whole.max(), whole.shape)
        a = np.where(hidden(whole.shape, 0.1), wild, whole)
        results = (tubal.robust_pca(a, transform=t, axes=axes, stop=1e-2) for t in BOUNDARIES)
        return [f"{error(low, whole):.4f}" for low, _ in results]

    def rows():
        for name, tube, axes in [
            ("indian_pines", "x", (0, 2)),
            ("indian_pines", "wavelength", (0, 1)),
            ("winds", "latitude", (0, 2)),
            ("winds", "longitude", (0, 1)),
            ("winds", "month", (1, 2)),
            ("brain", "y", (0, 2)),
        ]:
            part = load(options, name)
            part = part[::2, ::2, ::2] if name != "winds" else part[:48]
            yield name, tube, *denoised(name, axes), *filled(part, axes), *cleaned(part, axes)

    tasks = ("`denoise`, dB", "`complete`, error", "`robust_pca`, error")
    header = ["data", "tube", *(f"{task}: {t}" for task in tasks for t in BOUNDARIES)]
    table("Reflective (cosine) and periodic (Fourier) boundaries", header, rows())


PARTS = {part.__name__: part for part in (denoising, exact, speed, tucker, ocean, boundaries)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--data", type=Path, help="the folder of .npz files")
    parser.add_argument("--originals", type=Path, help="the folder of coads.cdf")
    parser.add_argument("--stops", type=float, nargs="+", default=[1e-2, 1e-6], help="for speed")
    parser.add_argument(
        "--tucker-ranks",
        type=lambda text: [int(rank) for rank in text.split(",")],
        nargs="+",
        default=[[60, 60, 10], [100, 100, 10]],
        metavar="I,J,K",
    )
    arguments = parser.parse_args()
    parts = arguments.parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}: choose from {', '.join(PARTS)}")
    if arguments.data is None and parts != ["exact"]:
        parser.error("every part but exact needs --data")
    for part in parts:
        PARTS[part](arguments)
