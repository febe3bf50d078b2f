"""The optional arguments that a game passes to its base class's constructor.

They are kept under one private key, so that a subclass may have its own `discount` or `grid`.
"""

import inspect
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MethodType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.validation import Floats, InputError, brief, floats, is_infinite, warn

CrowdT = TypeVar("CrowdT")

MAX_OUTCOMES = 1000
_EPISODE_STEPS = (10, 50)  # the least and the most, in a stationary game
_KEY = "_mfg_declared"
_ABSENT = ...  # a sentinel that keeps its identity when it is copied or pickled


class _Declared:
    def __init__(self, game: object, arguments: dict[str, object]) -> None:
        self.arguments = {name: value for name, value in arguments.items() if value is not None}
        owners = {name: getattr(value, "__self__", None) for name, value in arguments.items()}
        self.methods = {name for name, owner in owners.items() if owner is game}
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


def checked_landmarks(landmarks: object, dim: int) -> Floats | None:
    """Check that `landmarks` is None or points (k, `dim`)."""
    marks = None if landmarks is None else floats(landmarks, "landmarks")
    if marks is not None and marks.shape[1:] != (dim,):
        raise InputError(f"landmarks has shape {marks.shape}; expected (k, {dim})")
    return marks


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


def checked_function(function: object, call: str) -> object:
    """Return `function`, if it is None or suits a `call` such as "outcomes(t, crowd)"."""
    name, _, arguments = call.partition("(")
    if function is None:
        return None
    if not callable(function):
        raise InputError(f"{name} must be a function, not {brief(function)}")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # many built-in functions have none
        return function
    try:
        signature.bind(*arguments.split(","))
    except TypeError:
        raise InputError(
            f"{name} is called as f({arguments}, but yours takes {signature}"
        ) from None
    return function


def _numbers(given: object, t: int, crowd: object) -> dict[str, float]:
    lacks_players = not all(map(len, getattr(crowd, "weights", ())))
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(
            f"outcomes at time {t} must give a dict from names to numbers, not {brief(given)}"
        )
    if len(given) > MAX_OUTCOMES:
        raise InputError(f"outcomes gives {len(given):,} numbers; the limit is {MAX_OUTCOMES:,}")
    numbers = {}
    for name, value in given.items():
        what = f"the outcome {brief(name)} at time {t}"
        array = floats(value, what)
        if array.size != 1:
            raise InputError(f"{what} must be one number, and has shape {array.shape}")
        if not (math.isfinite(array.item()) or (lacks_players and math.isnan(array.item()))):
            raise InputError(f"{what} is NaN or infinite")
        numbers[name] = array.item()
    return numbers


def _stacked(rows: Sequence[Mapping[str, ArrayLike]], where: str) -> dict[str, Floats]:
    """Stack the `rows` by name. `where` says in an error message what a row stands for."""
    for k, row in enumerate(rows):
        if row.keys() != rows[0].keys():
            name = brief(min(row.keys() ^ rows[0].keys()))
            raise InputError(f"outcomes gives {name} {where} 0 and {k}")
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def outcomes_by_scenario(
    scenarios: Iterable[tuple[Callable[[int, CrowdT], object] | None, Iterable[CrowdT]]],
) -> dict[str, Floats]:
    """From each scenario's `outcomes` and its crowds over time, return a table (S, T) for each."""
    series = []
    for outcomes, crowds in scenarios:
        rows = [_numbers(outcomes(t, c), t, c) for t, c in enumerate(crowds)] if outcomes else [{}]
        series.append(_stacked(rows, "at only one of the times"))
    return _stacked(series, "in only one of the scenarios")


def episode_length(game: Any) -> int:
    """Return the horizon. Without one, it is twice the effective horizon, within limits."""
    horizon = getattr(game, "horizon", 1)  # if this is not a game, the env will refuse it
    if not is_infinite(horizon):
        return int(horizon)
    effective = 1 / max(1 - declared(game, "discount", 1.0), 1e-9)
    return int(np.clip(round(2 * effective), *_EPISODE_STEPS))
