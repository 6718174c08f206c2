"""A digest of what a user's policy does, so that a stored sweep can tell it from another.

A pickle would not serve. It names a class without its code, and its bytes vary from run to run.
"""

from __future__ import annotations

import hashlib
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = [
    Path(folder)
    for folder in (
        sysconfig.get_path("stdlib"),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )
]


def fingerprint(policy: object) -> str:
    """It covers the policy's attributes and code, and the globals, closures and helpers that the
    code names. A library counts by its name alone. Comments and line numbers do not count."""
    owner = policy.__self__ if isinstance(policy, MethodType) else policy
    return _Digest(_package(owner if isinstance(owner, FunctionType) else type(owner))).of(policy)


def _package(thing: Any) -> str:
    name = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
    return str(name).partition(".")[0]


class _Digest:
    """`home` is the policy's own package, which is read even if it is installed."""

    def __init__(self, home: str) -> None:
        self._home = home
        self._seen: dict[int, tuple[object, str]] = {}

    def of(self, thing: Any) -> str:
        if thing is None or isinstance(thing, int | float | complex | str | bytes):
            return repr(thing)
        if id(thing) not in self._seen:
            self._seen[id(thing)] = (
                thing,
                "itself",
            )  # It is kept alive, so that its id stays its own.
            parts = [type(thing).__name__, *map(self.of, self._parts(thing))]
            self._seen[id(thing)] = thing, hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
        return self._seen[id(thing)][1]

    def _parts(self, thing: Any) -> list[Any]:
        if type(thing) in (list, tuple):
            return list(thing)
        if isinstance(thing, set | frozenset):
            return sorted(map(self.of, thing))
        if type(thing) is dict:
            return list(thing.items())
        if isinstance(thing, np.ndarray):
            entries = thing.tolist() if thing.dtype.hasobject else thing.tobytes()
            return [thing.dtype.str, thing.shape, entries]
        if isinstance(thing, CodeType):
            return [thing.co_code, thing.co_consts, thing.co_names]
        if isinstance(thing, ModuleType | FunctionType | type):
            return self._definition(thing)
        # Properties, bound methods and decorated functions hold their code under these names.
        for name in ("fget", "__func__", "__wrapped__", "func"):
            if isinstance(inner := getattr(thing, name, None), FunctionType):
                return [inner, *(getattr(thing, a, None) for a in ("__self__", "args", "keywords"))]
        try:
            reduced = thing.__reduce_ex__(4)
        except TypeError:  # A lock or an open file has no state to compare.
            return []
        return [_stated(type(thing), part) for part in reduced]

    def _definition(self, thing: Any) -> list[Any]:
        wrapped = getattr(thing, "__wrapped__", None) if isinstance(thing, FunctionType) else None
        if isinstance(thing, ModuleType) or not self._is_users(thing):
            return [_package(thing), thing.__name__, wrapped]
        if isinstance(thing, type):
            members = [
                (name, member)
                for name, member in sorted(vars(thing).items())
                if callable(member) or not name.startswith(("__", "_abc_"))
            ]
            return [thing.__bases__, members]
        names = sorted(set(_names_in(thing.__code__)))
        used = [thing.__globals__[name] for name in names if name in thing.__globals__]
        for cell in thing.__closure__ or ():
            with suppress(ValueError):  # The cell is empty.
                used.append(cell.cell_contents)
        modules = [vars(m) for m in used if isinstance(m, ModuleType) and self._is_users(m)]
        used += [module[name] for module in modules for name in names if name in module]
        return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, used]

    def _is_users(self, thing: Any) -> bool:
        package = _package(thing)
        if package == "fluidmatch" or package in sys.stdlib_module_names:
            return False
        file = Path(getattr(sys.modules.get(package), "__file__", None) or "")
        return package == self._home or not any(map(file.is_relative_to, _LIBRARIES))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def _stated(kind: type, part: Any) -> Any:
    """A part of what pickle would store, without the attributes that were only cached."""
    if isinstance(part, Mapping):
        cached = {k for k in part if isinstance(getattr(kind, str(k), None), cached_property)}
        return {name: value for name, value in part.items() if name not in cached}
    return list(part) if isinstance(part, Iterator) else part
