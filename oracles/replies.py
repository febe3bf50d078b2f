"""Checking the parts of a reply that are the same in every kind of game."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mfg_envs.inputs.checks import InputError, brief, whole
from oracles.protocol import Arrays, Curves, Reply


def checked_reply(answer: object) -> Reply:
    """Return a `Reply` whose parts have the types that a resumed run would read back."""
    if not isinstance(answer, Reply):
        raise InputError(f"expected an oracles.Reply, not {type(answer).__name__}")
    return replace(
        answer,
        env_steps=whole(answer.env_steps, "env_steps", 0),
        curves=_checked_curves(answer.curves),
        memory=_checked_memory(answer.memory),
        budget=None if answer.budget is None else whole(answer.budget, "budget", 0),
        hyperparameters=_checked_hyperparameters(answer.hyperparameters),
    )


def _checked_curves(given: Any) -> Curves:
    try:
        return [(int(steps), dict(values)) for steps, values in given]
    except (TypeError, ValueError):
        raise InputError(
            f"curves must be a list of pairs (env steps, {{tag: number}}), not {brief(given)}"
        ) from None


def _checked_memory(given: object) -> Arrays:
    if not isinstance(given, Mapping):
        raise InputError(f"memory must be a dict of NumPy arrays, not {brief(given)}")
    memory = {}
    for key, value in given.items():
        with suppress(TypeError, ValueError, RuntimeError):
            memory[key] = np.asarray(value).copy()
        if not isinstance(key, str) or key not in memory or memory[key].dtype.hasobject:
            raise InputError(
                f"memory[{key!r}] must be a NumPy array under a name, not {brief(value)}"
            )
    return memory


def _checked_hyperparameters(given: Any) -> dict[str, object]:
    if not given:
        return {}
    try:
        return json.loads(json.dumps(dict(given), default=lambda value: value.tolist()))
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"hyperparameters must be a dict of numbers, text and lists, not {brief(given)}"
        ) from None
