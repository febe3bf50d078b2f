"""Checks on the numbers, arrays and files that users pass in, and the limits on their size."""

import inspect
import json
import reprlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, TypeVar, Union, cast, get_args, get_origin

import numpy as np
import psutil
from annotated_types import Ge, Gt, Interval
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Function = TypeVar("Function", bound=Callable[..., Any])

MAX_STATES = 4_000_000
MAX_HORIZON = 100_000
MAX_POPULATIONS = 100
MAX_SCENARIOS = 100_000
MAX_BYTES = 16 * 2**20  # of a text file

# Annotations for `validated`.
Finite = Annotated[float, "finite"]
NonNegative = Annotated[float, Ge(0)]
Positive = Annotated[float, Gt(0)]
Share = Annotated[float, Interval(ge=0, le=1)]
Count = Annotated[int, Ge(1)]
RunSeed = Annotated[int, Interval(ge=0, le=2**63 - 1)]

# What a message says is wanted, for each of pydantic's kinds of error.
_WANTED = {
    "int_type": "a whole number",
    "float_type": "a finite number",
    "bool_type": "true or false",
    "greater_than": "above {:g}",
    "greater_than_equal": "at least {:,.15g}",
    "less_than_equal": "at most {:,.15g}",
}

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


@cache
def _validator(annotation: Any) -> Any:
    from pydantic import ConfigDict, TypeAdapter  # slow to import

    return TypeAdapter(annotation, config=ConfigDict(strict=True, allow_inf_nan=False))


def validate(value: Any, annotation: Any, name: str) -> Any:
    """Return `value` as pydantic validates it for `annotation`, or raise an error that names it.

    A whole float such as 1e5 counts as an integer, and a NumPy scalar as a Python one.
    """
    value = value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e60
    try:
        return _validator(annotation).validate_python(int(value) if is_whole else value)
    except ValueError as error:
        fault = error.errors()[0]  # type: ignore[attr-defined]
        wanted = fault["msg"].removeprefix("Input should be ")
        if fault["type"] in _WANTED:
            wanted = _WANTED[fault["type"]].format(*fault.get("ctx", {}).values())
        hints = annotation, *get_args(annotation)
        for span in (part for hint in hints for part in get_args(hint) if type(part) is Interval):
            if "than" in fault["type"] and None not in (span.ge, span.le):
                wanted = f"between {span.ge:,} and {span.le:,}"
        raise InputError(f"{name} must be {wanted}, not {brief(value)}") from None


def _is_checked(hint: object) -> bool:
    parts = get_args(hint) if get_origin(hint) in (Union, UnionType) else [hint]
    return any(part is bool or get_origin(part) is Annotated for part in parts)


def validated(function: Function) -> Function:
    """Decorate a function or a dataclass, to validate its flags and its `Annotated` arguments.

    The constructor of an oracle or of a component of `egta` also keeps all its arguments in
    `_options`, for a run folder to record. Those of games and envs set no attribute.
    """
    if isinstance(function, type):
        function.__init__ = validated(function.__init__)  # type: ignore[misc]
        return function
    signature = inspect.signature(function)
    hints = inspect.get_annotations(function, eval_str=True)
    names = [name for name in signature.parameters if _is_checked(hints.get(name))]
    package = function.__module__.partition(".")[0]
    is_component = function.__name__ == "__init__" and package != __package__

    @wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        bound = signature.bind(*arguments, **options)
        for name in filter(bound.arguments.__contains__, names):
            bound.arguments[name] = validate(bound.arguments[name], hints[name], name)
        if is_component:
            bound.apply_defaults()
            vars(arguments[0]).setdefault("_options", dict(list(bound.arguments.items())[1:]))
        return function(*bound.args, **bound.kwargs)

    return cast(Function, call)


def whole(value: object, name: str, low: int, high: int | None = None) -> int:
    """Return `value` as an int within limits that no annotation can state in advance."""
    return validate(value, Annotated[int, Interval(ge=low, le=high)], name)


def number(value: object, name: str, low: float | None = None, high: float | None = None) -> float:
    """Return `value` as a finite float within such limits."""
    return validate(value, Annotated[float, Interval(ge=low, le=high)], name)


def positive(value: object, name: str) -> float:
    """Return `value` as a finite float above zero."""
    return validate(value, Positive, name)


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


def locate(mask: Mask, axes: tuple[str, ...]) -> str:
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
    return _USERS_FAULT in getattr(error, "__notes__", ())


_ROOT = Path("/")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []


def _memory_cgroups() -> Iterator[Path]:
    """Yield the folders of this process's cgroups, v1 and v2, and of all their ancestors.

    Every one of their limits applies. Slurm and systemd set theirs part of the way down.
    """
    mount = _ROOT / "sys/fs/cgroup"
    for line in ["0::/", *_words(_ROOT / "proc/self/cgroup")]:
        _, controllers, place = [*line.split(":", 2), "", ""][:3]
        if not controllers or "memory" in controllers.split(","):
            group = Path(place.lstrip("/"))
            yield from (mount / controllers / folder for folder in (group, *group.parents))


def usable_bytes() -> int:
    """Return the machine's memory, or the limit of a container, Slurm job or systemd unit."""
    limits = [
        int(word)
        for folder in _memory_cgroups()
        for name in ("memory.max", "memory.limit_in_bytes")
        for word in _words(folder / name)
        if word.isdecimal()
    ]
    return min([int(psutil.virtual_memory().total), *limits])


# The bytes for each entry of a policy or a rollout: for the copies that are alive while it is
# scored and saved, and for each strategy that an empirical game keeps.
_WORKING_BYTES = 80
_STRATEGY_BYTES = 4


def require_room(entries: int, what: str, strategies: int = 0, more_bytes: float = 0) -> float:
    """Estimate a game's memory from the `entries` of its policy or rollout, and return the bytes.

    The estimate is coarse. Its purpose is to refuse at once a game that is far too large.
    """
    needed = entries * (_WORKING_BYTES + _STRATEGY_BYTES * strategies) + more_bytes
    require_memory(needed, what)
    return needed


def require_memory(needed: float, what: str) -> None:
    """Refuse work whose estimate, in bytes, exceeds the machine's memory."""
    available = usable_bytes()
    if needed > available:
        raise InputError(
            f"{what} needs about {min(needed, 1e30) / 1e9:,.1f} GB of memory, "
            f"and this process may use {available / 1e9:,.1f} GB"
        )


def is_infinite(horizon: object) -> bool:
    """Return whether `horizon` is infinity, as a number or as text."""
    return isinstance(horizon, float | str) and str(horizon).strip().lower() in ("inf", "infinity")


def finite_horizon(horizon: object) -> int:
    """Check the horizon of a game that is given as a simulator."""
    if is_infinite(horizon):
        raise InputError(
            "a particle game needs a finite horizon. Put its states on a grid and write a tabular "
            "game with horizon=inf; or give a discount and a long horizon, and read its middle"
        )
    return whole(horizon, "horizon", 1, MAX_HORIZON)


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """Read a UTF-8, UTF-16 or UTF-32 file of at most `max_bytes`."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes // 2**20} MB")
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        fault = "not UTF-8 or UTF-16; save it as UTF-8, unless it is damaged"
        raise InputError(f"{path}, line {line}: {fault}") from None
