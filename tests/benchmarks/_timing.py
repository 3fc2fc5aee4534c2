"""Timing, the machine's limits, and Markdown tables."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import threadpoolctl


def best_times(calls, rounds=5, seconds=6, inspect=lambda result: None):
    """The least time of each call. They take turns, so that all meet the same conditions.

    From the fourth round, none starts after `seconds`. `inspect` gets each call's first result.
    """
    best, deadline = [float("inf")] * len(calls), time.monotonic() + seconds
    for turn in range(rounds):
        if turn >= 3 and time.monotonic() > deadline:
            break
        for i, call in enumerate(calls):
            time.sleep(0.15)  # BLAS threads spin for a while after a call, and would slow the next.
            spent = 0
            while spent < 0.2:
                start = time.perf_counter()
                result = call()
                elapsed = time.perf_counter() - start
                if not (turn or spent):
                    inspect(result)
                del result
                best[i], spent = min(best[i], elapsed), spent + elapsed
    return best


class Machine(NamedTuple):
    flops: float
    """Of a large float64 matrix product, each second."""
    traffic: float
    """Bytes read plus bytes written each second, in a large copy on all cores."""
    blas: str

    @classmethod
    def measure(cls):
        square = np.random.default_rng(0).random((2000, 2000))
        pools = threadpoolctl.threadpool_info()
        blas = next((pool for pool in pools if "numpy" in pool["filepath"]), pools[0])
        source, target = np.ones((2, blas["num_threads"], 2**25 // blas["num_threads"]))
        with ThreadPoolExecutor(len(source)) as pool:
            calls = lambda: square @ square, lambda: list(pool.map(np.copyto, target, source))
            product, copy = best_times(calls)
        name = f"{blas['internal_api']} {blas['version']} {blas.get('architecture', '')}"
        return cls(2 * 2000**3 / product, 2 * source.nbytes / copy, name.strip())

    def __str__(self):
        return f"{self.blas}; {self.flops / 1e9:.0f} GFLOP/s; {self.traffic / 1e9:.0f} GB/s"

    def floor(self, flops, nbytes):
        """The least time in which this work or this traffic could be done."""
        return max(flops / self.flops, nbytes / self.traffic)

    def svd_floor(self, a, d):
        """One read of `a`, one write of `d`, and the arithmetic of the cheapest exact route.

        That is a fast transform, and for each kept slice a Gram matrix, its reduction to
        tridiagonal form, and a projection.
        """
        short, long = sorted((a.shape[0], a.shape[-1]))
        slices = np.count_nonzero(d.ranks)
        flops = 2 * a.size * np.log2(d.ranks.size)
        flops += slices * (short**2 * long + 4 * short**3 / 3)
        flops += d.ranks.sum() * 2 * short * (short + long)
        flops *= 2 if d.transform == "fourier" else 1
        return self.floor(flops * a.itemsize / 8, a.nbytes + d.nbytes)


class Table:
    """Prints each row as it arrives."""

    def __init__(self, title, columns):
        self.points = []
        print(f"\n### {title}\n")
        self.add(*columns)
        self.add("---", *["---:"] * (len(columns) - 1))

    def add(self, *cells):
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
