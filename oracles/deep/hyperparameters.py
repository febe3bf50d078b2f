"""Checking SB3 hyperparameters against the algorithm's own signature."""

import importlib
import inspect
import math
import re
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

from mfg_envs.inputs import names
from mfg_envs.inputs.checks import InputError, brief, flag, number, whole
from mfg_envs.inputs.limits import require_memory

_SET_BY_THE_ORACLE = ("env", "seed", "device", "_init_setup_model")
_AT_LEAST_ONE = (
    "n_steps",
    "batch_size",
    "n_epochs",
    "buffer_size",
    "train_freq",
    "policy_delay",
    "target_update_interval",
    "stats_window_size",
)
_OPTIONAL_NUMBERS = ("target_kl", "clip_range_vf")
MAX_LAYERS = 100
# Where a class may be given by its bare name.
_HOMES = {"activation_fn": "torch.nn", "optimizer_class": "torch.optim"}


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
    if name in _HOMES or name.endswith("_class"):
        return _checked_class(name, value)
    if names.is_plugin(value) and name != "tensorboard_log":
        return names.load_plugin(value)
    if callable(value):  # a schedule or a class
        return value
    if name == "net_arch":
        return _checked_layers(value)
    if name.endswith("_kwargs") and isinstance(value, dict):
        return {key: _checked_value(key, entry, None) for key, entry in value.items()}
    if isinstance(default, bool):
        return flag(value, name)
    if name == "train_freq" and isinstance(value, list | tuple):
        if len(value) != 2:
            raise InputError(f'train_freq must be a number or (number, "step"), not {brief(value)}')
        unit = names.lookup(value[1], ("step", "episode"), "unit of train_freq")
        return whole(value[0], name, 1), unit
    if name in _OPTIONAL_NUMBERS and value is not None:
        return number(value, name, 0)
    if isinstance(default, int | float):
        if isinstance(default, float) or name == "max_grad_norm":
            return number(value, name, 0, 1 if name in ("gamma", "gae_lambda") else float("inf"))
        return whole(value, name, 1 if name in _AT_LEAST_ONE else -1)
    if name.endswith("_kwargs") and not isinstance(value, dict | None):
        raise InputError(f"{name} must be a table, not {brief(value)}")
    return value


def _checked_class(name: str, value: Any) -> Any:
    """A class itself, "module:Class", or one of torch's as in "Tanh" and "torch.nn.Tanh"."""
    if names.is_plugin(value):
        return names.load_plugin(value)
    if isinstance(value, str) and name in _HOMES:
        home = importlib.import_module(_HOMES[name])
        source = getattr(getattr(home, "modules", None), "activation", home)
        return getattr(home, names.lookup(value.rpartition(".")[2], source.__all__, name))
    if value is not None and not callable(value):
        raise InputError(f'{name} must be a class, or "module:Class", not {brief(value)}')
    return value


def _checked_layers(value: Any) -> Any:
    if isinstance(value, dict):
        return {part: _checked_layers(layers) for part, layers in value.items()}
    if value is None:
        return None
    if not isinstance(value, list | tuple) or len(value) > MAX_LAYERS:
        raise InputError(f"net_arch must list at most {MAX_LAYERS} widths, not {brief(value)}")
    return [
        _checked_layers(width) if isinstance(width, dict) else whole(width, "net_arch", 1, 10**9)
        for width in value
    ]


def _stacks(net_arch: Any) -> list[list[int]]:
    """The widths of each network that a `net_arch` describes; a plain list serves two."""
    if isinstance(net_arch, dict):
        return list(net_arch.values())
    return _stacks(net_arch[0]) if net_arch and isinstance(net_arch[0], dict) else [net_arch] * 2


def require_room(settings: dict[str, Any], n_envs: int, inputs: int, outputs: int) -> None:
    """Refuse a buffer, a network or a batch that cannot fit in memory."""
    stored = settings.get("buffer_size") or settings.get("n_steps", 1) * n_envs
    require_memory(8 * stored * inputs, "the learner's buffer (n_steps, n_envs, buffer_size)")
    network = settings.get("policy_kwargs") or {}
    outputs *= whole(network.get("n_quantiles", 1), "n_quantiles", 1)
    stacks = [[inputs, *widths, outputs] for widths in _stacks(network.get("net_arch") or [64, 64])]
    # Four bytes for each weight, its gradient, Adam's two moments, and two copies.
    weights = sum(a * b for widths in stacks for a, b in pairwise(widths))
    require_memory(24 * weights, f"a network of {weights:,} weights (net_arch)")
    batch = settings.get("batch_size") or stored
    batch = batch if "buffer_size" in settings else min(batch, stored)
    require_memory(12 * batch * sum(map(sum, stacks)), "a batch (batch_size, net_arch)")


def effective(algorithm: Callable[..., Any], settings: dict[str, Any], model: Any) -> Any:
    """All that `model` was built with, SB3's own defaults included, as JSON can hold it."""
    known = hyperparameter_names(algorithm)
    values = {name: p.default for name, p in known.items() if p.default is not p.empty} | settings
    built = ("net_arch", "activation_fn", "optimizer_class", "optimizer_kwargs")
    values["policy_kwargs"] = {
        **(values.get("policy_kwargs") or {}),
        **{name: getattr(model.policy, name) for name in built if hasattr(model.policy, name)},
    }
    return _plain({"algorithm": algorithm, "n_envs": model.n_envs, **values})


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, int | str | None) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return names.plugin_name(value) or re.sub(r" at 0x\w+", "", repr(value))
