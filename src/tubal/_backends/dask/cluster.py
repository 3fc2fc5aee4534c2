"""What will run the graph, and how much memory each of its workers has."""

from __future__ import annotations

import sys
from typing import Any

import dask.base

from tubal._backends.memory import host_memory

_COPIES = 6  # A factorisation holds its input, a scaled copy, both factors and a workspace.


def client() -> Any:
    """The distributed client that Dask would use now, if any."""
    distributed = sys.modules.get("distributed")
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if distributed and isinstance(owner, distributed.Client) else None


def task_limit(size: int) -> float:
    """The most bytes that one task can factorise. Workers are asked only for a large ``size``."""
    memory = host_memory()
    if size > 2**22 and (cluster := client()):
        workers = cluster.scheduler_info()["workers"].values()
        # A cluster that scales on demand may have no workers yet.
        memory = min((w["memory_limit"] or float("inf") for w in workers), default=float("inf"))
    return memory / _COPIES


def require_fits(what: str, size: int, way_out: str) -> None:
    """Refuse a piece of work that cannot be split and that no worker could hold."""
    if size > (limit := task_limit(size)):
        raise ValueError(
            f"{what} takes {size / 1e9:.3g} GB, and must fit in one worker, which can work on "
            f"{limit / 1e9:.3g} GB at a time: {way_out}, or give the workers more memory"
        )
