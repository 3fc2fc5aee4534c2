"""Share the cores between our threads and BLAS's."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_confined: ContextVar[bool] = ContextVar("confined", default=False)


@cache
def _pools() -> tuple[list[Any], list[Any]]:
    """The BLAS libraries with one limit for the process, and those with one for each thread."""
    shared: list[Any] = []
    own: list[Any] = []
    for pool in ThreadpoolController().select(user_api="blas").lib_controllers:
        kind = pool.internal_api, getattr(pool, "threading_layer", None)
        (own if kind[0] == "mkl" or kind == ("openblas", "openmp") else shared).append(pool)
    return shared, own


def _swap(pools: list[Any], counts: list[int] | None = None) -> list[int]:
    """Set the number of threads of each pool, by default to one, and give the earlier numbers.

    From threadpoolctl 3.8, the first thread to set OpenBLAS's limit owns it, and others are
    ignored. Ours is set by one of Dask's threads and lifted by another, so none may own it.
    """
    before = [pool.num_threads for pool in pools]
    for pool, count in zip(pools, counts or [1] * len(pools), strict=True):
        disown = getattr(pool, "clear_controlling_thread", lambda force: None)
        disown(force=True)
        pool.set_num_threads(count)
        disown(force=False)
    return before


class _BlasLimit:
    """Holds BLAS at one thread while anyone needs it."""

    def __init__(self) -> None:
        self.holders = 0
        self.allowed = 1
        self.before: list[int] = []
        self.lock = threading.Lock()
        # Before OpenBLAS 0.3.33, threaded products that run at the same time can be wrong.
        self.threaded = threading.RLock()

    def after_fork(self) -> None:
        """The threads that held the locks and the limit do not exist in a child process."""
        self.lock, self.threaded = threading.Lock(), threading.RLock()
        if self.holders:
            self.holders = 0
            _swap(_pools()[0], self.before)

    def users_limit(self) -> int:
        """The number of threads that the user allows BLAS. Call it with the lock held."""
        if not self.holders:
            cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
            counts = [pool.num_threads for pools in _pools() for pool in pools]
            self.allowed = max(1, min([cpus or os.cpu_count() or 1, *filter(None, counts)]))
        return self.allowed

    @contextmanager
    def held(self) -> Iterator[None]:
        shared, own = _pools()
        with self.lock:
            if not self.holders:
                self.users_limit()
                self.before = _swap(shared)
            self.holders += 1
            mine = _swap(own)
        try:
            yield
        finally:
            with self.lock:
                _swap(own, mine)
                self.holders -= 1
                if not self.holders:
                    _swap(shared, self.before)


_limit = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limit.after_fork)


@contextmanager
def on_this_thread() -> Iterator[None]:
    """Use one core, as a task of someone else's pool should."""
    token = _confined.set(True)
    try:
        with _limit.held(), np.errstate(all="ignore"):
            yield
    finally:
        _confined.reset(token)


def thread_count() -> int:
    """How many threads to use: the user's BLAS limit, within the CPU affinity."""
    if _confined.get():
        return 1
    with _limit.lock:
        return _limit.users_limit()


class InTurn(list[T]):
    """Items so large and few that each should have all of BLAS's threads."""


def run(work: Callable[[T], None], items: Sequence[T]) -> None:
    """Do the work for every item: on our threads, or else in turn with BLAS's own.

    Floating-point warnings are off, since the kernels test for overflow and NaN themselves.
    """
    if _confined.get():
        for item in items:
            work(item)
        return
    count = (
        min(thread_count(), len(items)) if len(items) > 1 and not isinstance(items, InTurn) else 1
    )
    if count == 1:
        with _limit.threaded, np.errstate(all="ignore"):
            for item in items:
                work(item)
        return

    queue = list(reversed(items))

    def drain() -> None:
        with on_this_thread():
            try:
                while True:
                    try:
                        item = queue.pop()
                    except IndexError:
                        return
                    work(item)
            finally:
                queue.clear()  # After an error or an interrupt, the others stop too.

    with _limit.held(), ThreadPoolExecutor(count - 1, "tubal") as pool:
        others = [pool.submit(drain) for _ in range(count - 1)]
        drain()
        for other in others:
            other.result()
