"""Decompose arrays larger than memory, and watch the memory of all processes together.

    nox -s bench -- out_of_core [--data FOLDER] [--parts ...] [--scale 1]

FOLDER holds cifar10.npz. SyntheticD needs 50 GB free in the temporary folder.
"""

import argparse
import contextlib
import logging
import multiprocessing
import shutil
import tempfile
import time
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
from _timing import Table, best_times

import tubal

MEMORY_CAP, TIME_CAP = 8e9, 1500


def watched(function, *arguments):
    """Run a function in a new process: its result, and the peak resident bytes of its tree."""
    context = multiprocessing.get_context("spawn")
    results = context.SimpleQueue()
    child = context.Process(target=_report, args=(results, function, *arguments))
    child.start()
    root, peak, start = psutil.Process(child.pid), 0, time.monotonic()
    while child.is_alive():
        with contextlib.suppress(psutil.NoSuchProcess):
            family = [root, *root.children(recursive=True)]
            peak = max(peak, sum(process.memory_info().rss for process in family))
            if peak > MEMORY_CAP or time.monotonic() - start > TIME_CAP:
                for process in family:
                    process.kill()
        child.join(0.05)
    if results.empty():
        raise SystemExit(f"{function.__name__} failed, or passed a cap, at {peak / 1e9:.1f} GB")
    return results.get(), peak


def _report(results, function, *arguments):
    results.put(function(*arguments))


@contextlib.contextmanager
def scheduler(name, folder):
    with dask.config.set(temporary_directory=str(folder)):
        if name == "threads":
            yield
            return
        from distributed import Client

        with Client(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="2GB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.ERROR,
        ):
            yield


def synthetic_d(scale, layout):
    shape = (100, round(500 * scale), 500, 100)
    chunks = {"tubes": (1, -1, -1, 50), "slices": (-1, 25, 50, -1)}[layout]
    return da.random.default_rng(0).random(shape, chunks=chunks)


def save_synthetic(scale, layout, name, folder):
    with scheduler(name, folder):
        start = time.perf_counter()
        tubal.svd(synthetic_d(scale, layout), 10).save(folder / "d.zarr", overwrite=True)
        return time.perf_counter() - start


def check_synthetic(scale, layout, folder):
    """The reported error, and the one that a reconstructed row of tubes implies."""
    d = tubal.load(folder / "d.zarr", chunks="auto")
    part = np.s_[3:5]
    residual = synthetic_d(scale, layout)[part].compute() - d.reconstruct(part).compute()
    return float(d.error), float(np.linalg.norm(residual)) * np.sqrt(50)


def in_memory_rate(scale):
    a = synthetic_d(scale / 10, "slices").compute()
    return best_times([lambda: tubal.svd(a, 10)], rounds=2)[0] / a.nbytes


def synthetic(options, folder):
    size = synthetic_d(options.scale, "tubes").nbytes
    if shutil.disk_usage(folder).free < 2.5 * size:
        raise SystemExit(f"{folder} needs {2.5 * size / 1e9:.0f} GB free")
    rate, _ = watched(in_memory_rate, options.scale)
    columns = (
        "chunks hold whole",
        "scheduler",
        "seconds",
        "over in-memory",
        "peak, GB",
        "error",
        "measured on 2%",
    )
    table = Table(f"SyntheticD, {size / 1e9:.3g} GB; in memory, {rate * 1e9:.2f} s/GB", columns)
    for layout in options.layouts:
        for name in options.schedulers:
            seconds, peak = watched(save_synthetic, options.scale, layout, name, folder)
            errors, _ = watched(check_synthetic, options.scale, layout, folder)
            shutil.rmtree(folder / "d.zarr")
            figures = f"{seconds:.0f}", f"{seconds / size / rate:.2f}×", f"{peak / 1e9:.2f}"
            table.add(layout, name, *figures, *(f"{error:.1f}" for error in errors))


def save_copies(copies, folder):
    start = time.perf_counter()
    # Separate names, so that each copy is read from the store and none is kept.
    a = da.concatenate(
        [da.from_zarr(folder / "cifar.zarr", name=f"copy{i}") for i in range(copies)]
    )
    d = tubal.svd(a, 8, axes=(1, 0))
    names = {str(key) for key in d.__dask_graph__()}
    shuffled = any("stage" in name or "shuffle" in name for name in names)
    d.save(folder / "d.zarr", overwrite=True)
    seconds = time.perf_counter() - start
    return seconds, shuffled, float(tubal.load(folder / "d.zarr", chunks="auto").relative_error)


def cifar(options, folder):
    if not options.data:
        return
    images = np.load(options.data / "cifar10.npz")["X"]
    da.from_array(images, chunks=(2000, -1, -1, -1)).to_zarr(folder / "cifar.zarr")
    columns = "images", "GB as float64", "seconds", "peak, GB", "shuffle", "relative error"
    table = Table("CIFAR-10 from a Zarr store, rank 8", columns)
    for copies in (1, 3, 10):
        (seconds, shuffled, error), peak = watched(save_copies, copies, folder)
        size = f"{copies * images.size * 8 / 1e9:.1f}"
        figures = f"{seconds:.1f}", f"{peak / 1e9:.2f}", "yes" if shuffled else "no", f"{error:.6f}"
        table.add(copies * len(images), size, *figures)


def graphs(*_):
    table = Table("Graphs", ("plan", "TB", "chunks", "tasks", "seconds to build"))
    for tenths in (1, 10):
        samples = da.zeros((32, 32, 3, 4_070_000 * tenths), chunks=(-1, -1, -1, 5000))
        slices = da.zeros((100, 2500 * tenths, 500, 100), chunks=(-1, 25, 50, -1))
        for plan, a in (("many samples", samples), ("many slices", slices)):
            start = time.perf_counter()
            tasks = len(dict(tubal.svd(a, 10).__dask_graph__()))
            seconds = f"{time.perf_counter() - start:.1f}"
            table.add(plan, f"{a.nbytes / 1e12:.1f}", a.npartitions, tasks, seconds)


def main():
    parts = {f.__name__: f for f in (graphs, cifar, synthetic)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="a folder with cifar10.npz")
    parser.add_argument("--scale", type=float, default=1, help="the share of SyntheticD to use")
    for name, choices in (
        ("--parts", list(parts)),
        ("--layouts", ["tubes", "slices"]),
        ("--schedulers", ["threads", "cluster"]),
    ):
        parser.add_argument(name, nargs="+", choices=choices, default=choices)
    options = parser.parse_args()
    for name in options.parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](options, Path(folder))


if __name__ == "__main__":
    main()
