"""Progress reports. The library is silent unless a listener, such as the command line, asks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
Listener = Callable[[str, float], None]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def report(task: str, done: float) -> None:
    """Say that the share `done` of a task is finished."""
    listener = _listener.get()
    if listener is not None:
        listener(task, min(max(done, 0.0), 1.0))


def each(items: Sequence[T], task: str) -> Iterator[T]:
    """The items, with a report as each one is taken."""
    for index, item in enumerate(items):
        report(task, index / len(items))
        yield item
    report(task, 1.0)


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send the reports made in this context to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
