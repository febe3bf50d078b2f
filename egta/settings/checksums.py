"""Checksums of settings that JSON cannot hold, such as functions, classes and arrays.

A checksum is the same in every process. It covers the instructions of a user's function and the
values that it reads, but not its name, its comments or its place in a file. A library's function or
class is known by its name alone, and any other object by the parts that `copy` would copy.
"""

import dis
import hashlib
import inspect
import random
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from mfg_envs.inputs.names import PACKAGES

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)


def checksum(value: object) -> str | None:
    """Return a short text that changes with `value`, or None if it is nested too deeply."""
    hasher = _Hasher()
    try:
        digest = hasher.digest(value)[:16]
    except RecursionError:
        return None
    return f"{digest} {sys.implementation.cache_tag}" if hasher.has_read_code else digest


def are_comparable(one: str | None, other: str | None) -> bool:
    """Return whether two checksums were made alike. Each Python has instructions of its own."""
    return one is not None and other is not None and one.split()[1:] == other.split()[1:]


def _is_library(module_name: str | None) -> bool:
    package = str(module_name).partition(".")[0]
    if package in PACKAGES or package in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and file.startswith(_LIBRARY_FOLDERS)


class _Hasher:
    """Hashes a value through its parts, each of which is visited once."""

    def __init__(self) -> None:
        self.has_read_code = False
        # Each visited object is kept with its digest, so that its id is not used again.
        self._visited: dict[int, tuple[object, str]] = {}

    def digest(self, value: Any) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, int | float | complex | str | None):
            return hashlib.sha256(repr(value).encode()).hexdigest()
        if isinstance(value, bytes | bytearray):
            return hashlib.sha256(value).hexdigest()
        if id(value) not in self._visited:
            self._visited[id(value)] = value, "a cycle"
            digests = [self.digest(part) for part in self._parts(value)]
            self._visited[id(value)] = value, self.digest(" ".join(digests))
        return self._visited[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, list | tuple):
            return ["sequence", *value]
        if isinstance(value, set | frozenset):
            return ["set", *sorted(map(self.digest, value))]
        if isinstance(value, Mapping):
            return ["mapping", *sorted(map(self.digest, value.items()))]
        if isinstance(value, np.ndarray):
            entries = value.tolist() if value.dtype.hasobject else value.tobytes()
            return [value.dtype.str, value.shape, entries]
        if isinstance(value, ModuleType):
            return [value.__name__]
        if isinstance(value, type):
            return _class_parts(value)
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        if inspect.ismethod(value):
            return [value.__func__, value.__self__]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, property):
            return [value.fget]
        if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):
            return [value.tolist()]
        if not isinstance(value, _GENERATORS):  # whose state is no setting
            with suppress(Exception):  # a file or a lock cannot be copied
                reduced = value.__reduce_ex__(4)
                if isinstance(reduced, str):  # the name of a built-in or a cached function
                    return [reduced, getattr(value, "__wrapped__", None)]
                return [type(value), *reduced[:3]]
        return [type(value)]

    def _function_parts(self, function: FunctionType) -> list[Any]:
        code = function.__code__
        enclosed = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # the cell is still empty
                enclosed[name] = cell.cell_contents
        defaults = [function.__defaults__, function.__kwdefaults__]
        if not _is_library(function.__globals__.get("__name__")):
            self.has_read_code = True
            scopes = {"LOAD_GLOBAL": function.__globals__, "LOAD_DEREF": enclosed}
            return [*_instructions(code, scopes), *defaults]
        name = f"{function.__module__}:{function.__qualname__}"
        is_importable = "<locals>" not in function.__qualname__
        # A library's decorator may wrap a user's function.
        wrapped = getattr(function, "__wrapped__", None)
        return [name, wrapped] if is_importable else [name, enclosed, *defaults]


def _class_parts(cls: type) -> list[Any]:
    if _is_library(cls.__module__):
        return [cls.__module__, cls.__qualname__]
    # Python's own entries are left out, since it adds some of them as a program runs.
    members = {
        name: member
        for name, member in vars(cls).items()
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
    }
    return [cls.__bases__, members]


def _instructions(code: CodeType, scopes: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield each operation and its argument, with each outer variable's value for its name.

    `scopes` has the outer variables that each kind of operation can load.
    Of `options.rate`, only the rate counts, so that the other options may change.
    """
    loaded: list[Any] = []  # the outer value that the last instruction gave, if it gave one
    for instruction in dis.get_instructions(code):
        operation, argument = instruction.opname, instruction.argval
        if loaded and operation in ("LOAD_ATTR", "LOAD_METHOD"):
            owner = loaded[0]
            is_library = isinstance(owner, ModuleType) and _is_library(owner.__name__)
            if not is_library and argument in getattr(owner, "__dict__", ()):
                loaded = [vars(owner)[argument]]
                continue
        if loaded:
            yield "value", loaded.pop()
        if operation in scopes and argument in scopes[operation]:
            loaded = [scopes[operation][argument]]
        elif isinstance(argument, CodeType):
            yield from _instructions(argument, scopes)
        elif operation == "KW_NAMES":  # dis leaves these unresolved
            yield operation, code.co_consts[instruction.arg or 0]
        else:
            yield operation, argument
