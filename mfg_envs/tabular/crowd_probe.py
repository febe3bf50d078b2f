"""Finding out whether a function reads its argument `crowd`.

Comparing results on a few mean fields is unsafe: congestion that begins above some density would go
unseen. Instead, the function gets a proxy object that records any use at all.
"""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

T = TypeVar("T")

_OPERATORS = ("add", "sub", "mul", "matmul", "truediv", "floordiv", "mod", "pow")
_SPECIAL_METHODS = (
    *("getattribute", "getitem", "iter", "len", "bool", "float", "neg", "abs"),
    *("lt", "le", "eq", "ne", "gt", "ge"),
    *_OPERATORS,
    *(f"r{operator}" for operator in _OPERATORS),
)


def _record_use(probe: object, *_: object) -> NoReturn:
    object.__getattribute__(probe, "uses").append(True)
    raise LookupError("the crowd was read")


_Probe = type("Crowd", (), {f"__{name}__": _record_use for name in _SPECIAL_METHODS})


def without_crowd(function: Callable[[Any], T]) -> T | None:
    """Return what `function(crowd)` gives if it never looks at `crowd`, and None if it does."""
    uses: list[bool] = []
    probe = _Probe()
    probe.uses = uses
    try:
        result = function(probe)
    except Exception:  # if the function has a bug, it will raise again on a real mean field
        return None
    return None if uses or result is probe else result


def reads_crowd(function: Callable[[Any], object]) -> bool:
    """Return whether `function(crowd)` looks at `crowd`."""
    return without_crowd(lambda crowd: [function(crowd)]) is None
