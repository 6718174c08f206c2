"""Compilation with numba, and the threads that run compiled kernels."""

from __future__ import annotations

import atexit
import hashlib
import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numba
from numba.extending import register_jitable

from fluidmatch.support.numba_internals import OPTIONS, forgiving
from fluidmatch.support.resources import core_count

PACKAGE = Path(__file__).parents[1]

_LOOSE = {"reassoc", "contract", "nsz", "nnan"}


def kernel(function: Callable[..., Any], **more: Any) -> Any:
    """Compile a function of plain arrays. It may not allocate.

    Kernels release the GIL, so Python threads run them side by side. That keeps clear of
    numba's own thread pools, most of which break under fork or under concurrent calls.
    """
    # numba's cache sees only the kernel's own file, so name it after all of our source.
    function.__qualname__ += "_" + _fingerprint()
    options = OPTIONS | more
    try:
        return forgiving(numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable, so compile afresh in each process.
        return numba.njit(**options)(function)


def loose_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be reordered and fused, so that they run on vector registers."""
    return kernel(function, fastmath=_LOOSE)


def inlined(function: Callable[..., Any], **more: Any) -> Any:
    """A part that only kernels call. It is quicker to compile, as Python needs no way into it."""
    return register_jitable(**OPTIONS | more)(function)


def loose_inlined(function: Callable[..., Any]) -> Any:
    """A part that only kernels call, with sums as in a `loose_kernel`."""
    return inlined(function, fastmath=_LOOSE)


@cache
def _fingerprint() -> str:
    """A digest of the package's source."""
    sources = (path.read_bytes() for path in sorted(PACKAGE.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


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
        self.map(task, [(start, stop, *arguments) for start, stop in pairwise(cuts)])

    def map(self, task: Callable[..., Any], calls: Sequence[Sequence[Any]]) -> list[Any]:
        """The task's result for each list of arguments, found side by side."""
        if self.size == 1 or len(calls) == 1:
            return [task(*arguments) for arguments in calls]
        others = [self._pool.submit(task, *arguments) for arguments in calls[1:]]
        return [task(*calls[0]), *(future.result() for future in others)]

    def cuts(self, start: int, stop: int, work: float) -> list[int]:
        """Equal spans, one a thread, given the work in nanoseconds. A hand-over costs 50 µs."""
        parts = max(1, min(self.size, stop - start, int(work / 100_000)))
        return [start + (stop - start) * k // parts for k in range(parts + 1)]
