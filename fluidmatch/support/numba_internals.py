"""Counters that the threads of a compiled kernel share, to hand out work without the GIL."""

from __future__ import annotations

from typing import Any

from numba import types
from numba.extending import intrinsic


def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


@intrinsic
def increment(_: Any, counters: Any, index: Any) -> Any:
    """Add 1 to an int64 counter, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry = _entry(context, builder, signature, arguments)
        one = arguments[1].type(1)
        return builder.atomic_rmw("add", entry, one, "seq_cst")

    return types.int64(counters, types.int64), generate


@intrinsic
def latest(_: Any, counters: Any, index: Any) -> Any:
    """A counter's value. All that a thread wrote before it added to the counter is then visible."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_entry(context, builder, signature, arguments), "acquire", 8)

    return types.int64(counters, types.int64), generate
