"""Refuse work that cannot fit in memory before it starts."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

GB = 1e9  # bytes
# The files in which Linux states a container's limit, under cgroups 2 and 1.
CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
NEGLIGIBLE = 100_000  # bytes; a check of so few would cost time in every small expression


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


def limit_in_bytes(max_memory_gb: float | None) -> float:
    """The user's limit, or else the machine's memory."""
    return machine_memory() if max_memory_gb is None else max_memory_gb * GB


def fits_in_memory(needed: float, max_memory_gb: float | None) -> bool:
    """Whether `needed` bytes are within the limit (by default, the machine's memory)."""
    return needed <= limit_in_bytes(max_memory_gb)


def require_memory(needed: float, what: str, max_memory_gb: float | None) -> None:
    """Raise MemoryError if `what` needs more bytes than the limit (by default, the machine's)."""
    limit = limit_in_bytes(max_memory_gb)
    if needed > limit:
        source = "this machine's memory" if max_memory_gb is None else "max_memory_gb"
        raise MemoryError(
            f"{what} needs about {needed / GB:.3g} GB of memory, and the limit is "
            f"{limit / GB:.3g} GB ({source}). Pass a larger max_memory_gb to try anyway."
        )


@dataclass
class _Account:
    """The limit that is in force, and the memory that has been counted against it."""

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
    """Count `size` more bytes as in use, until they are released or `memory_limit` ends.

    Many small things, none of which needed a check, raise MemoryError here once they add up.
    """
    if account := _ACCOUNT.get():
        account.held += size
        require_memory(account.held, "Writing out this model", account.max_memory_gb)


def release(size: float) -> None:
    """Stop counting `size` bytes that `hold` has counted as in use."""
    if account := _ACCOUNT.get():
        account.held -= size


def has_room(needed: float) -> bool:
    """Whether `needed` more bytes fit within the current limit, beside those that are held."""
    account = _ACCOUNT.get() or _Account()
    return fits_in_memory(account.held + needed, account.max_memory_gb)


def require_room(needed: float, what: str) -> None:
    """Raise MemoryError, before `what` is made, unless its bytes fit beside those that are held."""
    if needed > NEGLIGIBLE:
        account = _ACCOUNT.get() or _Account()
        require_memory(account.held + needed, what, account.max_memory_gb)
