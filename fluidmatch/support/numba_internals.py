"""All that we use of numba beyond its documented names. A new release may change any of these, so
pyproject.toml caps its version. Raise the cap once the tests pass."""

from __future__ import annotations

import pickle
from contextlib import suppress
from typing import Any

from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

__all__ = ["OPTIONS", "add_lanes", "forgiving", "increment", "latest", "trailing_zeros"]

OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "forceinline": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,  # Numba's runtime counts references, which would dominate small calls.
}


def forgiving(compiled: Any) -> Any:
    """Make a full disk or a damaged cache cost a compilation, and no more."""
    store = getattr(compiled, "_cache", None)
    if store is None:
        return compiled
    load, save = store.load_overload, store.save_overload

    def load_if_whole(*arguments: Any) -> Any:
        try:
            return load(*arguments)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                store.flush()
            return None

    def save_if_possible(*arguments: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            save(*arguments)

    store.load_overload, store.save_overload = load_if_whole, save_if_possible
    return compiled


def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


@intrinsic
def increment(_: Any, counters: Any, index: Any) -> Any:
    """Add 1 to an int64 counter that threads share, and return what it was."""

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


@intrinsic
def add_lanes(_: Any, masses: Any, node: Any, lanes: Any, scale: Any) -> Any:
    """masses[node] += scale × lanes, on one vector register. numba would take each lane alone."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), lanes.count)
        numbers = ir.IntType(32)
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        place = builder.gep(builder.bitcast(data, vector.as_pointer()), [arguments[1]])
        values = scales = vector(None)
        for lane in range(lanes.count):
            value = builder.extract_value(arguments[2], lane)
            values = builder.insert_element(values, value, numbers(lane))
            scales = builder.insert_element(scales, arguments[3], numbers(lane))
        total = builder.fadd(builder.load(place, align=8), builder.fmul(values, scales))
        builder.store(total, place, align=8)

    return types.none(masses, types.uint64, lanes, scale), generate
