"""What a game tells its base class's constructor.

It is kept in one private place, so that a subclass may have a `discount` or a `grid` of its own.
"""

import functools
from collections.abc import Sequence
from types import MethodType
from typing import Any

import numpy as np

from mfg_envs.inputs.checks import InputError, brief, warn

_KEY = "_mfg_declared"
_ABSENT = ...  # a copy or a pickle of it is itself


class _Declared:
    def __init__(self, game: object, arguments: dict[str, Any]) -> None:
        self.arguments = {name: value for name, value in arguments.items() if value is not None}
        self.reads_game = {name for name, value in self.arguments.items() if _holds(value, game)}
        # Each attribute of the same name when it was first used, and whether it held the same.
        self.namesakes: dict[str, tuple[Any, bool]] = {}


def _holds(function: Any, game: object) -> bool:
    """Whether `function` is a method of `game`, or a closure or a partial that refers to it."""
    if isinstance(function, functools.partial):
        given = (*function.args, *function.keywords.values())
        return _holds(function.func, game) or any(value is game for value in given)
    if isinstance(function, MethodType):
        return function.__self__ is game
    for cell in getattr(function, "__closure__", None) or ():
        try:
            if cell.cell_contents is game:
                return True
        except ValueError:  # a variable that has no value yet
            continue
    return False


def declare(game: object, **arguments: Any) -> None:
    """Keep the `arguments` that are not None."""
    vars(game)[_KEY] = _Declared(game, arguments)


def declared(game: object, name: str, default: Any = None) -> Any:
    """The argument `name`. It is never a stale one: that of a changed or copied game is refused."""
    record, kind = vars(game).get(_KEY), type(game).__name__
    if record is None:
        raise InputError(f"{kind}.__init__ must call super().__init__(...)")
    if name not in record.arguments:
        return default
    value, namesake = record.arguments[name], vars(game).get(name, _ABSENT)
    agrees = _same(namesake, value)
    if name not in record.namesakes and not (agrees or namesake is _ABSENT):
        warn(f"{kind}.{name} is not the {name} given to super().__init__, which is the one used")
    first, agreed = record.namesakes.setdefault(name, (namesake, agrees))
    if not agrees and (agreed or not _same(namesake, first)):
        raise InputError(
            f"{kind}.{name} was changed, but it is a constructor's argument: make a new game"
        )
    if name in record.reads_game and not _holds(value, game):
        if isinstance(value, MethodType):
            return MethodType(value.__func__, game)
        raise InputError(
            f"this {kind} is a copy, and its {name} still reads the original: "
            "make a new game, or pass a method of the game in place of a closure"
        )
    return value


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, MethodType) and isinstance(other, MethodType):
        return one.__func__ is other.__func__
    return one is other or bool(np.array_equal(one, other))


def checked_names(names: object, count: int, what: str) -> tuple[str, ...] | None:
    """`names`, if it is None or has a text for each of `count` things."""
    if names is None:
        return None
    is_list = isinstance(names, Sequence) and not isinstance(names, str)
    if not is_list or len(names) != count or not all(isinstance(name, str) for name in names):  # type: ignore[arg-type, attr-defined]
        raise InputError(f"{what} must be a list of {count} texts, not {brief(names)}")
    return tuple(names)  # type: ignore[arg-type]


def checked_function(function: object, name: str) -> Any:
    """`function`, if it is None or can be called."""
    if function is not None and not callable(function):
        raise InputError(f"{name} must be a function, not {brief(function)}")
    return function
