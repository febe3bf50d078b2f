"""Checking SB3 hyperparameters against the algorithm's own signature."""

import copy
import importlib
import inspect
import math
import re
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from annotated_types import Ge, Le
from gymnasium.spaces import flatdim

from mfg_envs import names
from mfg_envs.envs import BatchedEnv
from mfg_envs.validation import InputError, NonNegative, Share, brief, require_memory, validate

Algorithm = Callable[..., Any]  # a class such as PPO, or a function that builds a model
Settings = dict[str, Any]  # hyperparameters, by name

_SET_BY_THE_ORACLE = ("env", "seed", "device", "_init_setup_model")
_Count = Annotated[int, Ge(1)]
_Width = Annotated[_Count, Le(10**9)]
# What a hyperparameter may be: by its name, or else by the type of its default.
_BY_NAME = {
    **dict.fromkeys(("n_steps", "batch_size", "n_epochs", "buffer_size", "train_freq"), _Count),
    **dict.fromkeys(("policy_delay", "target_update_interval", "stats_window_size"), _Count),
    **dict.fromkeys(("target_kl", "clip_range_vf", "max_grad_norm"), NonNegative),
    **dict.fromkeys(("gamma", "gae_lambda"), Share),
    "n_quantiles": _Count,
}
_BY_TYPE = {bool: bool, int: Annotated[int, Ge(-1)], float: NonNegative}
_OF_THE_POLICY = ("log_std_init", "net_arch", "activation_fn")
_SCHEDULES = ("learning_rate", "clip_range", "clip_range_vf", "delta_std")
MAX_LAYERS = 100
MAX_ENVS = 2**20
# The options whose class may be given by its bare name, and the module to look it up in.
_TORCH_MODULES = {"activation_fn": "torch.nn", "optimizer_class": "torch.optim"}


def hyperparameter_names(algorithm: Algorithm) -> dict[str, inspect.Parameter]:
    """Return the arguments of `algorithm` that users may set, including its base classes'."""
    found: dict[str, inspect.Parameter] = {}
    for ancestor in getattr(algorithm, "__mro__", [algorithm]):
        found = {**names.parameters(ancestor), **found}
        if not names.takes_any_option(ancestor):
            break
    return {name: p for name, p in found.items() if name not in _SET_BY_THE_ORACLE}


def checked_hyperparameters(
    algorithm: Algorithm, given: Settings, oracle_options: Iterable[str]
) -> Settings:
    """Check the names in `given`, and check each value against the type of its default."""
    accepted = hyperparameter_names(algorithm)
    checked = {}
    for key, value in given.items():
        hint = f"Write policy_kwargs.{key}." if key in _OF_THE_POLICY else ""
        name = names.lookup(key, [*sorted(oracle_options), *accepted], "oracle option", hint)
        if name not in accepted:
            raise InputError(f"write the oracle option {key!r} as {name!r}")
        checked[name] = _checked_value(name, value, accepted[name].default)
    return checked


def _checked_value(name: str, value: object, default: object) -> object:
    if isinstance(value, str) and names.is_plugin(value) and name != "tensorboard_log":
        return names.load_plugin(value)
    if callable(value) or (value is None and default is None):  # such as a schedule or a class
        return value
    if name in _TORCH_MODULES and isinstance(value, str):  # as "Tanh" or "torch.nn.Tanh"
        module = importlib.import_module(_TORCH_MODULES[name])
        choices = module.modules.activation if name == "activation_fn" else module
        return getattr(module, names.lookup(value.rpartition(".")[2], choices.__all__, name))
    if name in _TORCH_MODULES or name.endswith("_class"):
        raise InputError(f'{name} must be a class, or "module:Class", not {brief(value)}')
    if name == "net_arch":
        return _checked_layers(value)
    if name.endswith("_kwargs"):
        entries = validate(value, dict, name).items()
        return {key: _checked_value(key, entry, None) for key, entry in entries}
    if name == "train_freq" and isinstance(value, list | tuple) and len(value) == 2:
        unit = names.lookup(value[1], ("step", "episode"), "unit of train_freq")
        return validate(value[0], _Count, name), unit
    annotation = _BY_NAME.get(name, _BY_TYPE.get(type(default)))
    return value if annotation is None else validate(value, annotation, name)


def _checked_layers(value: object) -> object:
    if isinstance(value, dict):
        return {part: _checked_layers(layers) for part, layers in value.items()}
    if not isinstance(value, list | tuple) or len(value) > MAX_LAYERS:
        raise InputError(f"net_arch must list at most {MAX_LAYERS} widths, not {brief(value)}")
    return [
        _checked_layers(width) if isinstance(width, dict) else validate(width, _Width, "net_arch")
        for width in value
    ]


def _hidden_widths(net_arch: Any) -> list[list[int]]:
    """Return the hidden widths of each network in `net_arch`. A plain list describes two."""
    if isinstance(net_arch, dict):
        return list(net_arch.values())
    if net_arch and isinstance(net_arch[0], dict):
        return _hidden_widths(net_arch[0])
    return [net_arch] * 2


def require_room(settings: Settings, envs: BatchedEnv) -> None:
    """Refuse a buffer, a network or a batch that cannot fit in memory."""
    inputs = flatdim(envs.task.observation_space)
    stored = settings.get("buffer_size") or settings.get("n_steps", 1) * envs.num_envs
    require_memory(8 * stored * inputs, "the learner's buffer (n_steps, n_envs, buffer_size)")
    policy_kwargs = settings.get("policy_kwargs") or {}
    outputs = flatdim(envs.task.action_space) * (policy_kwargs.get("n_quantiles") or 1)
    networks = [
        [inputs, *widths, outputs]
        for widths in _hidden_widths(policy_kwargs.get("net_arch") or [64, 64])
    ]
    # Four bytes for each weight, its gradient, Adam's two moments, and two copies.
    weights = sum(a * b for widths in networks for a, b in pairwise(widths))
    require_memory(24 * weights, f"a network of {weights:,} weights (net_arch)")
    batch = settings.get("batch_size") or stored
    batch = batch if "buffer_size" in settings else min(batch, stored)
    require_memory(12 * batch * sum(map(sum, networks)), "a batch (batch_size, net_arch)")


def effective_hyperparameters(
    algorithm: Algorithm, settings: Settings, model: Any, steps: int
) -> Settings:
    """Return all that `model` was built with, SB3's defaults included, as JSON values."""
    accepted = hyperparameter_names(algorithm)
    values = {name: p.default for name, p in accepted.items() if p.default is not p.empty}
    values |= settings
    built = ("net_arch", "activation_fn", "optimizer_class", "optimizer_kwargs")
    values["policy_kwargs"] = {
        **(values.get("policy_kwargs") or {}),
        **{name: getattr(model.policy, name) for name in built if hasattr(model.policy, name)},
    }
    if hasattr(model, "lr_schedule"):
        values["initial_learning_rate"] = float(f"{model.lr_schedule(1.0):.6g}")
    return _for_json({"algorithm": algorithm, "steps": steps, "n_envs": model.n_envs, **values})


def recorded_hyperparameters(given: Settings) -> Settings:
    """Return a user's hyperparameters as JSON values. A schedule becomes some of its values."""
    progress = np.linspace(1, 0, 10, endpoint=False).tolist()
    # Six digits leave out the last ones, which may differ on another machine.
    schedules = {
        name: [float(f"{schedule(remaining):.6g}") for remaining in progress]
        for name, schedule in copy.deepcopy(given).items()
        if name in _SCHEDULES and callable(schedule)
    }
    return _for_json(given | schedules)


def _for_json(value: object) -> Any:
    if isinstance(value, dict):
        return {str(key): _for_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(entry) for entry in value]
    if isinstance(value, int | str | None) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return names.plugin_name(value) or re.sub(r" at 0x\w+", "", repr(value))
