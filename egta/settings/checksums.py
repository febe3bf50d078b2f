"""Checksums of settings that JSON cannot hold, such as functions, classes and arrays.

A checksum is the same in every process. It covers the instructions of a user's function and the
values that it reads, but not its name, its comments or its place in a file. A library's function or
class is known by its name alone, and any other object by the parts that `copy` would copy.
"""

import dis
import hashlib
import random
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from inspect import isfunction, ismodule
from types import CodeType, FunctionType

import numpy as np

from mfg_envs.inputs.names import PACKAGES

_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)


def checksum(value: object) -> str | None:
    """Return a short text that changes with `value`, or None if it is nested too deeply."""
    visited: dict[int, tuple[object, str]] = {}  # an object is kept, so that its id is not reused

    def digest(part: object) -> str:
        if isinstance(part, int | float | complex | str | bytes | None):
            return repr(part.item() if isinstance(part, np.generic) else part)
        if id(part) not in visited:
            visited[id(part)] = part, "a cycle"
            digests = list(map(digest, _parts(part)))
            if isinstance(part, set | frozenset | Mapping):
                digests.sort()
            visited[id(part)] = part, hashlib.sha256(repr(digests).encode()).hexdigest()[:16]
        return visited[id(part)][1]

    try:
        text = digest([value])
    except RecursionError:
        return None
    has_code = any(_is_users_function(part) for part, _ in visited.values())
    return f"{text} {sys.implementation.cache_tag}" if has_code else text


def are_comparable(one: str | None, other: str | None) -> bool:
    """Return whether two checksums were made alike. Each Python has instructions of its own."""
    return one is not None and other is not None and one.split()[1:] == other.split()[1:]


def _is_library(module_name: str | None) -> bool:
    package = str(module_name).partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    is_installed = package != "__main__" and file.startswith(_LIBRARY_FOLDERS)
    return is_installed or package in PACKAGES or package in sys.stdlib_module_names


def _parts(value: object) -> Iterable[object]:
    if isinstance(value, Mapping):
        return value.items()
    if isinstance(value, list | tuple | set | frozenset):
        return value
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).digest()
    if isfunction(value):
        return _function_parts(value)
    if isinstance(value, type) and _is_library(value.__module__):
        return value.__module__, value.__qualname__
    if isinstance(value, type):  # Python adds special entries to a class as a program runs
        members = vars(value).items()
        kept = {k: v for k, v in members if isfunction(v) or not k.startswith(("__", "_abc_"))}
        return value.__bases__, kept
    if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):
        return [value.tolist()]
    parts: list[object] = [type(value)]
    if not isinstance(value, _GENERATORS):  # whose state is no setting
        with suppress(Exception):  # a module, a file or a lock cannot be copied
            # A decorator, such as `cache`, `staticmethod` or `property`, holds a function.
            parts.append(getattr(value, "__wrapped__", None) or getattr(value, "fget", None))
            parts.append(value.__reduce_ex__(4))
    return parts


def _is_users_function(value: object) -> bool:
    return isfunction(value) and not _is_library(value.__globals__.get("__name__"))


def _function_parts(function: FunctionType) -> list[object]:
    enclosed = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # the cell is still empty
            enclosed[name] = cell.cell_contents
    defaults = function.__defaults__, function.__kwdefaults__
    if _is_users_function(function):
        scopes = {"LOAD_GLOBAL": function.__globals__, "LOAD_DEREF": enclosed}
        return [*_instructions(function.__code__, scopes), defaults]
    name = f"{function.__module__}:{function.__qualname__}"
    wrapped = getattr(function, "__wrapped__", None)  # a decorator may wrap a user's function
    return [name, enclosed, defaults] if "<locals>" in name else [name, wrapped]


def _instructions(code: CodeType, scopes: Mapping[str, Mapping[str, object]]) -> Iterator[object]:
    """Yield each operation and its argument, with each outer variable's value for its name.

    `scopes` has the outer variables that each kind of operation can load.
    Of `options.rate`, only the rate counts, so that the other options may change.
    """
    loaded: list[object] = []  # the outer value that the last instruction gave, if it gave one
    for instruction in dis.get_instructions(code):
        operation, argument = instruction.opname, instruction.argval
        if loaded and operation in ("LOAD_ATTR", "LOAD_METHOD"):
            owner = loaded[0]
            is_library = ismodule(owner) and _is_library(owner.__name__)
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
