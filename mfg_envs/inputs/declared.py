"""The optional arguments that a game passes to its base class's constructor.

They are kept under one private key, so that a subclass may have its own `discount` or `grid`.
"""

import inspect
from collections import Counter
from collections.abc import Iterable, Sequence
from types import MethodType
from typing import Any

import numpy as np

from mfg_envs.inputs.checks import InputError, brief, warn

_KEY = "_mfg_declared"
_ABSENT = ...  # a sentinel that keeps its identity when it is copied or pickled


class _Declared:
    def __init__(self, game: object, arguments: dict[str, object]) -> None:
        self.arguments = {name: value for name, value in arguments.items() if value is not None}
        self.methods = {
            name for name, value in arguments.items() if getattr(value, "__self__", None) is game
        }
        # For each argument: the game's attribute of the same name when the argument was first
        # read, and whether the two were equal.
        self.first_attributes: dict[str, tuple[object, bool]] = {}


def declare(game: object, **arguments: object) -> None:
    """Store the `arguments` that are not None."""
    vars(game)[_KEY] = _Declared(game, arguments)


def declare_more(game: object, **arguments: object) -> None:
    """Add to the arguments that `declare` stored. It is for the package's own adapters."""
    declare(game, **vars(game)[_KEY].arguments | arguments)


def declared(game: object, name: str, default: Any = None) -> Any:
    """Return the argument `name`, or raise if changing or copying the game has made it stale."""
    record = vars(game).get(_KEY)
    game_class = type(game).__name__
    if record is None:
        raise InputError(f"{game_class}.__init__ must call super().__init__(...)")
    if name not in record.arguments:
        return default
    value = record.arguments[name]
    attribute = vars(game).get(name, _ABSENT)
    agrees = _same(attribute, value)
    if name not in record.first_attributes and not (agrees or attribute is _ABSENT):
        warn(
            f"{game_class}.{name} is not the {name} given to super().__init__, "
            "which is the one used"
        )
    first, agreed = record.first_attributes.setdefault(name, (attribute, agrees))
    if not agrees and (agreed or not _same(attribute, first)):
        raise InputError(
            f"{game_class}.{name} was changed, but it is a constructor's argument: make a new game"
        )
    if name in record.methods:  # in a copy of the game, it must read the copy
        return MethodType(value.__func__, game)
    return value


def _same(one: object, other: object) -> bool:
    if isinstance(one, MethodType) and isinstance(other, MethodType):
        return one.__func__ is other.__func__
    return one is other or bool(np.array_equal(one, other))  # type: ignore[arg-type]


def texts_of(given: object) -> list[str] | None:
    """Return the entries of a list, tuple or array of strings, and None for anything else."""
    if hasattr(given, "__array__"):  # as NumPy's arrays and pandas's columns have
        given = np.asarray(given).tolist()
    if isinstance(given, str) or not isinstance(given, Sequence):
        return None
    return list(map(str, given)) if all(isinstance(entry, str) for entry in given) else None


def checked_names(names: object, count: int, what: str) -> tuple[str, ...] | None:
    """Check that `names` is None or a list of `count` strings, and return it as a tuple."""
    if names is None:
        return None
    texts = texts_of(names)
    if texts is None or len(texts) != count:
        raise InputError(f"{what} must be a list of {count} texts, not {brief(names)}")
    for name, shown in zip(texts, distinct(texts), strict=True):
        if name != shown:
            warn(f"{what} has {brief(name)} more than once: the second is called {brief(shown)}")
            break
    return tuple(texts)


def distinct(names: Sequence[str], taken: Iterable[str] = ()) -> list[str]:
    """Return `names`, with a number after each that repeats an earlier one or a `taken` one."""
    used = set(taken)
    wanted = set(names)
    repeats: Counter[str] = Counter()
    result = []
    for name in names:
        shown = name
        while shown in used or (shown != name and shown in wanted):
            repeats[name] += 1
            shown = f"{name} ({repeats[name] + 1})"
        used.add(shown)
        result.append(shown)
    return result


def checked_function(function: object, name: str, *arguments: str) -> object:
    """Check that `function` is None or can be called with these `arguments`, and return it."""
    if function is None:
        return None
    if not callable(function):
        raise InputError(f"{name} must be a function, not {brief(function)}")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # many built-in functions have none
        return function
    try:
        signature.bind(*arguments)
    except TypeError:
        raise InputError(
            f"{name} is called as f({', '.join(arguments)}), but yours takes {signature}"
        ) from None
    return function
