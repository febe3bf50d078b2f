"""Finding out whether a function reads the crowd.

Trying a few crowds and comparing results is unsafe: congestion that begins above some density
would go unseen. Instead the function gets a stand-in that records any use at all.
"""

from collections.abc import Callable
from typing import Any, NoReturn

_OPERATORS = ("add", "sub", "mul", "matmul", "truediv", "floordiv", "mod", "pow")
_SPECIAL_METHODS = (
    *("getattribute", "getitem", "iter", "len", "bool", "float", "neg", "abs"),
    *("lt", "le", "eq", "ne", "gt", "ge"),
    *_OPERATORS,
    *(f"r{operator}" for operator in _OPERATORS),
)


def _use(stand_in: object, *_: object) -> NoReturn:
    object.__getattribute__(stand_in, "uses").append(True)
    raise LookupError("the crowd was read")


_StandIn = type("Crowd", (), {f"__{name}__": _use for name in _SPECIAL_METHODS})


def without_crowd(function: Callable[[Any], object]) -> object | None:
    """Return what `function(crowd)` gives if it never looks at `crowd`, and None if it does."""
    uses: list[bool] = []
    stand_in = _StandIn()
    stand_in.uses = uses
    try:
        result = function(stand_in)
    except Exception:  # a fault of the function's own shows again when it gets a real crowd
        return None
    return None if uses or result is stand_in else result


def reads_crowd(function: Callable[[Any], object]) -> bool:
    """Whether `function(crowd)` looks at `crowd`."""
    return without_crowd(lambda crowd: [function(crowd)]) is None
