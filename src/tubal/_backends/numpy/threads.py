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
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """Holds BLAS at one thread while anyone needs it: the limit is process-wide."""

    def __init__(self) -> None:
        self.holders = 0
        self.allowed = 1
        self.limiter: Any = None
        self.lock = threading.Lock()
        # Before OpenBLAS 0.3.33, threaded products that run at the same time can be wrong.
        self.threaded = threading.RLock()

    def after_fork(self) -> None:
        """The threads that held the locks and the limit do not exist in a child process."""
        self.lock, self.threaded = threading.Lock(), threading.RLock()
        if self.holders:
            self.holders = 0
            self.limiter.restore_original_limits()

    def users_limit(self) -> int:
        """The number of threads that the user allows BLAS. Call it with the lock held."""
        if not self.holders:
            cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
            counts = [library.num_threads for library in _blas().lib_controllers]
            self.allowed = max(1, min([cpus or os.cpu_count() or 1, *filter(None, counts)]))
        return self.allowed

    @contextmanager
    def held(self) -> Iterator[None]:
        with self.lock:
            if not self.holders:
                self.users_limit()
                self.limiter = _blas().limit(limits=1)
            self.holders += 1
        try:
            yield
        finally:
            with self.lock:
                self.holders -= 1
                if not self.holders:
                    self.limiter.restore_original_limits()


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
