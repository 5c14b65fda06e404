"""Refuse work that cannot fit in memory before it starts, and keep temporaries cheap."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

import numpy as np

GB = 1e9
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
NEGLIGIBLE = 100_000  # bytes; a check of so few would cost time in every small expression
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


@dataclass
class _Account:
    max_memory_gb: float | None = None
    held: float = 0.0  # bytes that stay in use until the work is done


_ACCOUNT = ContextVar[_Account | None]("account", default=None)


@contextmanager
def memory_limit(max_memory_gb: float | None) -> Iterator[None]:
    """Within this block, on this thread, `require_room` and `has_room` go by that limit.

    Outside any such block they go by the machine's memory.
    """
    token = _ACCOUNT.set(_Account(max_memory_gb))
    try:
        yield
    finally:
        _ACCOUNT.reset(token)


def hold(size: float) -> None:
    """Count so many more bytes as in use until the block ends, or until they are released.

    Many small things, none of which needed a check, raise MemoryError here once they add up.
    """
    if account := _ACCOUNT.get():
        account.held += size
        require_memory(account.held, "Writing out this model", account.max_memory_gb)


def release(size: float) -> None:
    """Undo a `hold` of so many bytes."""
    if account := _ACCOUNT.get():
        account.held -= size


def has_room(needed: float) -> bool:
    """Whether so many bytes fit beside those that are held."""
    account = _ACCOUNT.get() or _Account()
    return fits_in_memory(account.held + needed, account.max_memory_gb)


def require_room(needed: float, what: str) -> None:
    """Raise MemoryError, before `what` is made, unless its bytes fit beside those that are held."""
    if needed > NEGLIGIBLE:
        account = _ACCOUNT.get() or _Account()
        require_memory(account.held + needed, what, account.max_memory_gb)
