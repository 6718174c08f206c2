"""The cores and the memory that this process may use, within its own limits and its container's."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import psutil

from fluidmatch.support.errors import InputError, TooLargeError

CGROUP_ROOT, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

RESERVE = 250e6
"""Memory that is kept for the libraries and the compiled code that are yet to load."""

LEAST_MEMORY = 30e6
"""Work this small is always tried, since it fits within that reserve."""

UNREADABLE = RuntimeError, OSError, psutil.Error
"""What psutil raises where a figure is hidden, as when Windows's performance counters are off."""

THREAD_ADDRESSES = 80e6
"""A thread's stack and heap take so many addresses, which a limit on them counts as memory."""


_sharers = ContextVar("sharers", default=1)


def core_count() -> int:
    """The cores to use: FLUIDMATCH_THREADS if set, or else all that this process may."""
    setting = os.environ.get("FLUIDMATCH_THREADS", "").strip()
    if setting:
        if not setting.isdecimal() or not 1 <= int(setting) <= 4096:
            raise InputError(f"FLUIDMATCH_THREADS is {setting!r}; set it from 1 to 4096.")
        return int(setting)
    return _usable_cores()


@cache
def _usable_cores() -> int:
    import joblib

    return int(joblib.cpu_count())


def memory_left() -> float:
    """The bytes that some work may still take."""
    machine = math.inf
    with suppress(*UNREADABLE):
        machine = psutil.virtual_memory().available
        machine += psutil.swap_memory().free
    free = [machine, *_container_room()]
    with suppress(ImportError, AttributeError, *UNREADABLE):  # Windows has no such limits.
        import resource

        used = psutil.Process().memory_info()
        for kind, name in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                free.append(limit - getattr(used, name) - THREAD_ADDRESSES * core_count())
    return max(min(free) - RESERVE, LEAST_MEMORY) / _sharers.get()


def has_room(size: float) -> bool:
    """Whether so many bytes fit. Asking takes a millisecond, which a small solve would notice."""
    return size * _sharers.get() <= LEAST_MEMORY or size <= memory_left()


@contextmanager
def sharing_memory(sharers: int) -> Iterator[None]:
    """In this block, some work sees only its share of the memory, since others need as much."""
    token = _sharers.set(max(sharers, 1))
    try:
        yield
    finally:
        _sharers.reset(token)


def _container_room() -> Iterator[float]:
    """Each limit, less what is in use. Cached files do not count, since they give way."""
    layouts = ("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")
    for folder in _cgroups():
        for limit_file, used in layouts:
            with suppress(OSError, ValueError, KeyError):
                limit = int((folder / limit_file).read_text())
                lines = (folder / "memory.stat").read_text().splitlines()
                yield limit - int(dict(line.split() for line in lines)[used])


def _cgroups() -> Iterator[Path]:
    """The folders of this process's control group and of those above it, in either version."""
    with suppress(OSError, ValueError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                root = CGROUP_ROOT / (controllers and "memory")
                own = Path(path.lstrip("/"))
                yield from (root / folder for folder in (own, *own.parents))


@contextmanager
def within_memory(work: str, cure: str) -> Iterator[None]:
    """Turn running out of memory into a refusal, for work whose peak is only an estimate."""
    try:
        yield
    except MemoryError:
        raise TooLargeError(f"{work} ran out of memory. {cure}") from None
