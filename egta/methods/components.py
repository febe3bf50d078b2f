"""What the loop does with any of its components: build it, and keep its optional memory."""

from collections.abc import Callable
from typing import Any

import numpy as np

from egta.methods.record import State
from mfg_envs.inputs.checks import InputError, brief


def built(given: object, make: Callable[[str], object], kind: Any, what: str) -> Any:
    """Return a component that was given by its name, or as an object of the class `kind`."""
    component = make(given) if isinstance(given, str) else given
    if not isinstance(component, kind):
        raise InputError(f"{what} must be a name or come from make_{what}, not {brief(given)}")
    return component


def reset(component: object) -> None:
    """Clear what `component` remembers from another run."""
    if hasattr(component, "reset"):
        component.reset()


def save(component: object, prefix: str) -> State:
    """The state of `component`, with `prefix/` before each key."""
    given = component.state_dict() if hasattr(component, "state_dict") else {}
    state = {f"{prefix}/{key}": np.asarray(value) for key, value in given.items()}
    for key, array in state.items():
        if array.dtype.hasobject:
            raise InputError(f"state_dict must give arrays of numbers, but {key!r} holds objects")
    return state


def entries_under(prefix: str, state: State) -> State:
    """The entries that `save` gave under `prefix`, without it."""
    head = f"{prefix}/"
    return {key.removeprefix(head): a for key, a in state.items() if key.startswith(head)}


def load(component: object, prefix: str, state: State) -> None:
    """The inverse of `save`."""
    if hasattr(component, "load_state_dict"):
        component.load_state_dict(entries_under(prefix, state))
