"""Checks on the numbers and arrays that users pass in."""

from __future__ import annotations

import math
import reprlib
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]

# Loose enough for probabilities that were computed in float32.
SUM_TOLERANCE = 1e-5
# A probability written as one minus the others can come out this far below zero. It counts as zero.
NEGATIVE_TOLERANCE = 1e-6


class InputError(ValueError):
    """The error for invalid input, such as a bad option, game or file.

    It is a `ValueError` whose message names the cause. The command prints it without a traceback.
    """


class InputWarning(UserWarning):
    """An input has no effect, or not the intended one. The command prints this as a note."""


def warn(message: str) -> None:
    """Issue an `InputWarning`."""
    warnings.warn(message, InputWarning, stacklevel=3)


def overflow() -> InputError:
    """Return the error for a game whose returns are not finite."""
    return InputError(
        "the game's rewards overflow: their sums pass 1e308. Scale them down, "
        "or the option that sets their size, such as crowd_aversion or move_cost"
    )


def brief(value: object) -> str:
    """Return `repr(value)`, cut to a length that suits a message."""
    if isinstance(value, int) and abs(value) > 10**60:
        return "a number of over 60 digits"
    shortener = reprlib.Repr()
    shortener.maxstring = shortener.maxother = 80
    return shortener.repr(value)


def whole(value: object, name: str, low: int, high: int | None = None) -> int:
    """Return `value` as an int within [low, high]. A whole float such as 1e5 is accepted."""
    if isinstance(value, bool) or not (
        isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    ):
        raise InputError(f"{name} must be a whole number, not {brief(value)}")
    result = int(value)  # type: ignore[call-overload]
    if result < low or (high is not None and result > high):
        span = f"at least {low:,}" if high is None else f"between {low:,} and {high:,}"
        text = f"{result:,}" if abs(result) < 10**60 else brief(result)
        raise InputError(f"{name} must be {span}, not {text}")
    return int(result)


def number(value: object, name: str, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a finite float within [low, high]."""
    huge = isinstance(value, int) and abs(value) > sys.float_info.max
    if isinstance(value, bool) or not isinstance(value, Real) or huge or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {brief(value)}")
    if not low <= float(value) <= high:
        span = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {span}, not {value!r}")
    return float(value)


def positive(value: object, name: str) -> float:
    """Return `value` as a finite float above zero."""
    result = number(value, name)
    if result <= 0:
        raise InputError(f"{name} must be above 0, not {value!r}")
    return result


def flag(value: object, name: str) -> bool:
    """Return `value` if it is a boolean."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def floats(value: object, name: str) -> Floats:
    """Return `value` as a float64 array."""
    try:
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Return a view that a user's function cannot write to."""
    view = array.view()
    view.flags.writeable = False
    return view


def locate(mask: NDArray[np.bool_], axes: tuple[str, ...]) -> str:
    """Name the first true entry of `mask`, as in 'time 3, state 7'."""
    index = np.unravel_index(int(mask.argmax()), mask.shape)
    return ", ".join(f"{axis} {int(i)}" for axis, i in zip(axes, index, strict=False))


def distributions(value: object, name: str, axes: dict[str, int]) -> Floats:
    """Check that the last axis of `value` holds probabilities, and return a normalised copy.

    `axes` gives each axis's name and length, in order.
    """
    array = floats(value, name)
    names = tuple(axes)
    shape = tuple(axes.values())
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}; expected {shape}: ({', '.join(names)})")
    if not np.isfinite(array).all():
        raise InputError(f"{name} has a NaN or infinity at {locate(~np.isfinite(array), names)}")
    if (array < 0).any():
        negative = array < -NEGATIVE_TOLERANCE
        if negative.any():
            raise InputError(f"{name} has negative mass at {locate(negative, names)}")
        array = np.maximum(array, 0)
    totals = array.sum(axis=-1)
    wrong = np.abs(totals - 1) > SUM_TOLERANCE
    if wrong.any():
        place = f" at {locate(wrong, names)}" if len(names) > 1 else ""
        raise InputError(
            f"{name} must sum to one over {names[-1]}s, "
            f"but sums to {totals[wrong].flat[0]:.6g}{place}"
        )
    return array / totals[..., None]


_USERS_FAULT = "The game's env raised it."


@contextmanager
def in_users_env() -> Iterator[None]:
    """Mark an `OSError` as the env's, so that a command shows its traceback."""
    try:
        yield
    except OSError as error:
        error.add_note(_USERS_FAULT)
        raise


def is_from_users_env(error: BaseException) -> bool:
    """Return whether `in_users_env` has marked `error`."""
    return _USERS_FAULT in getattr(error, "__notes__", ())
