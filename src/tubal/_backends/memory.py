"""How much memory this process may use."""

from __future__ import annotations

import contextlib
import math
import os
from functools import cache
from pathlib import Path


@cache
def host_memory() -> float:
    """Physical memory in bytes, or a container's lower limit. Infinite if neither is known."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)
