"""Compilation with numba, and the threads that run compiled kernels."""

from __future__ import annotations

import atexit
import hashlib
import math
import os
import threading
import time
import types
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

import numba

from fluidmatch.support.errors import InputError


def kernel(function: Callable[..., Any], **more: Any) -> Any:
    """Compile a function of plain arrays. It may not allocate.

    Kernels release the GIL, so Python threads run them side by side. That keeps clear of
    numba's own thread pools, most of which break under fork or under concurrent calls.
    """
    # numba's cache misses changes to kernels called from other files, so name it after them.
    digest = hashlib.sha256()
    for path in sorted(_source_files(function) | {__file__}):
        if Path(path).is_file():
            digest.update(Path(path).read_bytes())
    function.__qualname__ += "_" + digest.hexdigest()[:8]
    # Without numba's runtime there is no reference counting, which would dominate small calls.
    options = {"nogil": True, "error_model": "numpy", "_nrt": False, "forceinline": True} | more
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable, so compile afresh in each process.
        return numba.njit(**options)(function)


def loose_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be reordered and fused, so that they run on vector registers."""
    return kernel(function, fastmath={"reassoc", "contract", "nsz", "nnan"})


def _source_files(function: Callable[..., Any]) -> set[str]:
    files = {function.__code__.co_filename}
    for name in function.__code__.co_names:
        called = getattr(function.__globals__.get(name), "py_func", None)
        if isinstance(called, types.FunctionType):
            files |= _source_files(called)
    return files


def core_count() -> int:
    """The cores to use: FLUIDMATCH_THREADS if set, or else all that this process may."""
    setting = os.environ.get("FLUIDMATCH_THREADS", "").strip()
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"FLUIDMATCH_THREADS is {setting!r}; set it to 1 or more.")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def interruptibly(task: Callable[..., Any], *arguments: Any, deadline: float = math.inf) -> Any:
    """Run a long native call on a side thread, so that Ctrl-C reaches the caller at once.

    Past the deadline this raises `TimeoutError`. The call must then soon end by itself.
    """
    outcome: Future[Any] = Future()

    def run() -> None:
        try:
            outcome.set_result(task(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    while thread.is_alive() and time.monotonic() < deadline:
        thread.join(0.02)
    if thread.is_alive():  # Native code that returns while Python is exiting aborts the process.
        atexit.register(thread.join)
    return outcome.result(timeout=0)


class Team:
    """Threads that live for one solve, so that a fork never inherits a dead pool."""

    def __init__(self) -> None:
        self.size = core_count()
        self._pool = ThreadPoolExecutor(max(self.size - 1, 1))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def run(self, task: Callable[..., Any], cuts: Sequence[int], *arguments: Any) -> None:
        """Call `task(start, stop, *arguments)` on each span between consecutive cuts."""
        if self.size == 1:
            for k in range(len(cuts) - 1):
                task(cuts[k], cuts[k + 1], *arguments)
            return
        others = [
            self._pool.submit(task, cuts[k], cuts[k + 1], *arguments)
            for k in range(1, len(cuts) - 1)
        ]
        task(cuts[0], cuts[1], *arguments)
        for future in others:
            future.result()

    def cuts(self, start: int, stop: int, work: float) -> list[int]:
        """Equal spans, one a thread, given the work in nanoseconds. A hand-over costs 50 µs."""
        parts = max(1, min(self.size, stop - start, int(work / 100_000)))
        return [start + (stop - start) * k // parts for k in range(parts + 1)]
