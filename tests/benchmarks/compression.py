"""Bytes on disk beside SZ3 and ZFP, time beside ``svd``, and memory on input larger than it.

``--data`` is a folder with winds.npz, indian_pines.npz and brain.npz, each holding ``X``.
"""

import argparse
import math
import resource
import statistics
import sys
import tempfile
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np

import tubal

NAMES = ["winds", "indian_pines", "brain"]


def relative_error(x, back):
    return float(np.linalg.norm((back - x).astype(float)) / np.linalg.norm(x.astype(float)))


def sz3(x, bound):
    """SZ3's default algorithm, which tunes its own interpolation for each array."""
    import pysz

    config = pysz.szConfig()
    config.errorBoundMode = pysz.szErrorBoundMode.ABS
    config.absErrorBound = bound
    data, _ = pysz.sz.compress(x, config)
    return len(data), pysz.sz.decompress(data, x.dtype, x.shape)[0]


def zfp(x, bound):
    import zfpy

    data = zfpy.compress_numpy(x, tolerance=bound)
    return len(data), zfpy.decompress_numpy(data)


def tuned(peer, x, tol):
    """The peer's bytes at exactly ``tol``, found by bisecting its bound.

    ZFP's bound moves in powers of two, so the size is interpolated between the two sides.
    """
    rms = math.sqrt(np.mean(np.square(x, dtype=float)))
    low, high, sides = tol * rms, 2**11 * tol * rms, {}
    for _ in range(11):
        bound = math.sqrt(low * high)
        size, back = peer(x, bound)
        error = relative_error(x, back)
        sides[error <= tol] = math.log(error), math.log(size)
        low, high = (bound, high) if error <= tol else (low, bound)
    errors, sizes = zip(sides[True], sides.get(False, sides[True]), strict=True)
    return math.exp(np.interp(math.log(tol), errors, sizes))


def best_time(function, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def sizes(arrays, options, path):
    print("| data | relative error | tubal, bytes | tubal | SZ3 | ZFP | tubal over SZ3 |")
    print("|---|---|---|---|---|---|---|")
    gains, ratios = [], {}
    for name, x in arrays.items():
        for tol in options.tol:
            tubal.compress(x, path, tol=tol, overwrite=True)
            assert relative_error(x, tubal.decompress(path)) <= tol
            found = [path.stat().st_size, tuned(sz3, x, tol), tuned(zfp, x, tol)]
            gains.append(found[1] / found[0])
            ratios.setdefault(name, []).append([x.nbytes / size for size in found])
            cells = " | ".join(f"{ratio:.1f}" for ratio in ratios[name][-1])
            print(f"| {name} | {tol} | {found[0]} | {cells} | {gains[-1]:.2f}× |", flush=True)
    wins, median = sum(gain > 1 for gain in gains), statistics.median(gains)
    print(f"\nSmaller than SZ3 at {wins} of {len(gains)} points; {median:.2f}× at the median.\n")
    if options.plot:
        plot(ratios, options.tol, options.plot)


def plot(ratios, tols, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3), layout="constrained")
    for axes, (name, rows) in zip(figure.subplots(1, len(ratios)), ratios.items(), strict=True):
        for label, line, marker in zip(
            ["tubal", "SZ3", "ZFP"], np.transpose(rows), "os^", strict=True
        ):
            axes.loglog(tols, line, marker=marker, label=label)
        axes.set(title=name, xlabel="relative error", xticks=tols, xticklabels=map(str, tols))
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("compression ratio")
    figure.axes[0].legend()
    figure.savefig(path, dpi=90)


def times(arrays, options, path):
    print("| data | tol | `svd`, s | `compress`, s | over `svd` | `decompress`, s | SZ3, s |")
    print("|---|---|---|---|---|---|---|")
    for name, x in arrays.items():
        for tol in options.tol:
            bound = 2 * tol * float(np.sqrt(np.mean(x**2)))
            svd, compress, decompress, peer = (
                best_time(function, options.repeats)
                for function in (
                    lambda x=x, tol=tol: tubal.svd(x, tol=tol),
                    lambda x=x, tol=tol: tubal.compress(x, path, tol=tol, overwrite=True),
                    lambda: tubal.decompress(path),
                    lambda x=x, bound=bound: sz3(x, bound),
                )
            )
            print(
                f"| {name} | {tol} | {svd:.2f} | {compress:.2f} | {compress / svd:.1f}× "
                f"| {decompress:.2f} | {peer:.2f} |",
                flush=True,
            )
    print()


def weather(shape, steps=8):
    """A lazy float32 field of travelling waves and noise, chunked by time as archives are."""
    rng = np.random.default_rng(0)
    waves = rng.normal(size=(3, 40)) * np.geomspace(0.005, 0.3, 40)
    strength = np.geomspace(4, 0.1, 40)

    def block(block_info):
        where = block_info[None]["array-location"]
        t, y, x = (
            np.exp(1j * np.outer(np.arange(*at), k)) for at, k in zip(where, waves, strict=True)
        )
        rows, columns = (
            z.astype(np.complex64).view(np.float32) for z in (t[:, None] * y, x.conj())
        )
        field = rows @ (columns * np.repeat(strength, 2).astype(np.float32)).T
        return field + 0.2 * np.random.default_rng(where[0][0]).standard_normal(field.shape, "f4")

    chunks = da.core.normalize_chunks((steps, -1, -1), shape)
    return da.map_blocks(block, chunks=chunks, meta=np.empty((0, 0, 0), np.float32))


def peak_gigabytes():
    scale = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * scale / 1e9


def memory(gigabytes, path):
    x = weather((round(gigabytes * 1e9 / (4 * 721 * 1440)), 721, 1440))
    start = time.perf_counter()
    report = tubal.compress(x, path, tol=0.01, overwrite=True)
    seconds, peak = time.perf_counter() - start, peak_gigabytes()
    back = tubal.decompress(path, chunks={})
    wide = x.rechunk(back.chunks).astype(float)
    error, energy = dask.compute(((back - wide) ** 2).sum(), (wide**2).sum())
    print("| input | GB | seconds | peak memory, GB | ratio | reported error | measured error |")
    print("|---|---|---|---|---|---|---|")
    print(
        f"| {'×'.join(map(str, x.shape))} float32 | {x.nbytes / 1e9:.1f} | {seconds:.0f} "
        f"| {peak:.2f} | {report.ratio:.1f} "
        f"| {report.relative_error:.6f} | {math.sqrt(error / energy):.6f} |\n"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", choices=["sizes", "times", "memory"])
    parser.add_argument("--names", nargs="+", default=NAMES)
    parser.add_argument("--tol", nargs="+", type=float, default=[0.1, 0.03, 0.01])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--gigabytes", type=float, default=1, help="of the input for 'memory'")
    parser.add_argument("--plot", type=Path, help="draw the sizes in this image")
    options = parser.parse_args()
    if options.only != "memory" and options.data is None:
        parser.error("give --data, or --only memory")

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "a.tubal"
        # First, since the peak that it reports is the whole process's.
        if options.only in (None, "memory"):
            memory(options.gigabytes, path)
        for part in (sizes, times):
            if options.only in (None, part.__name__):
                files = {name: np.load(options.data / f"{name}.npz") for name in options.names}
                arrays = {k: np.ascontiguousarray(f["X"], np.float32) for k, f in files.items()}
                part(arrays, options, path)


if __name__ == "__main__":
    main()
