"""Refuse work that cannot fit in memory before it starts, and keep temporaries cheap."""

import functools
import math
import os
from contextlib import suppress
from pathlib import Path

import numpy as np

GB = 1e9
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
LARGEST_REUSED = 33_000_000  # bytes; glibc takes every block of 32 MiB or more from the system


def reuse_temporaries() -> None:
    """Have the allocator keep freed arrays for the next iteration, as it does in a long process.

    glibc gives a block back to the system unless it has freed a larger one before, and to fault the
    pages in again costs a middling solve a fifth of its time. This block is never touched.
    """
    np.empty(LARGEST_REUSED, np.uint8)


@functools.cache
def machine_memory() -> float:
    """Physical memory in bytes, or the container's share of it. Infinite where unknown."""
    try:
        limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    except (AttributeError, ValueError, OSError):
        return math.inf
    for path in CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(float(Path(path).read_text()))
    return min(limits)


def fits_in_memory(needed: float, max_memory_gb: float | None) -> bool:
    return needed <= (machine_memory() if max_memory_gb is None else max_memory_gb * GB)


def require_memory(needed: float, what: str, max_memory_gb: float | None) -> None:
    """Raise MemoryError if `what` needs more bytes than the limit (by default, the machine's)."""
    limit = machine_memory() if max_memory_gb is None else max_memory_gb * GB
    if needed > limit:
        source = "this machine's memory" if max_memory_gb is None else "max_memory_gb"
        raise MemoryError(
            f"{what} needs about {needed / GB:.3g} GB of memory, and the limit is "
            f"{limit / GB:.3g} GB ({source}). Pass a larger max_memory_gb to try anyway."
        )
