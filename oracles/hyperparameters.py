"""Checking SB3 hyperparameters against the algorithm's own signature."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

from mfg_envs import names
from mfg_envs.checks import InputError, flag, number, whole

_SET_BY_THE_ORACLE = ("env", "seed", "device", "_init_setup_model")
_AT_LEAST_ONE = ("n_steps", "batch_size", "n_epochs", "buffer_size", "train_freq")


def hyperparameter_names(algorithm: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The arguments of `algorithm` that users may set, with those it hands on to its base class."""
    found: dict[str, inspect.Parameter] = {}
    for ancestor in getattr(algorithm, "__mro__", [algorithm]):
        found = {**names.parameters(ancestor), **found}
        if not names.takes_any_option(ancestor):
            break
    return {name: p for name, p in found.items() if name not in _SET_BY_THE_ORACLE}


def checked_hyperparameters(
    algorithm: Callable[..., Any], given: dict[str, Any], oracle_options: Iterable[str]
) -> dict[str, Any]:
    """`given` with its names checked, and each value checked against the kind of its default."""
    known = hyperparameter_names(algorithm)
    checked = {}
    for key, value in given.items():
        name = names.lookup(key, [*sorted(oracle_options), *known], "oracle option")
        if name not in known:
            raise InputError(f"write the oracle option {key!r} as {name!r}")
        checked[name] = _checked_value(name, value, known[name].default)
    return checked


def _checked_value(name: str, value: Any, default: object) -> Any:
    if callable(value):  # a schedule or a class
        return value
    if isinstance(default, bool):
        return flag(value, name)
    if name == "train_freq" and isinstance(value, list | tuple):
        return tuple(value)
    if isinstance(default, int | float):
        if isinstance(default, float) or name == "max_grad_norm":
            return number(value, name, 0, 1 if name in ("gamma", "gae_lambda") else float("inf"))
        return whole(value, name, 1 if name in _AT_LEAST_ONE else -1)
    if name.endswith("_kwargs") and not isinstance(value, dict | None):
        raise InputError(f"{name} must be a table, not {value!r}")
    return value
