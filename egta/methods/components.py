"""Building the components of a run."""

from collections.abc import Callable
from typing import Any

from egta.record import State
from mfg_envs.inputs.checks import InputError, brief


def built(given: object, make: Callable[[str], object], kind: Any, what: str) -> Any:
    """Return a component that was given by its name, or as an object of the class `kind`."""
    component = make(given) if isinstance(given, str) else given
    if not isinstance(component, kind):
        raise InputError(f"{what} must be a name or come from make_{what}, not {brief(given)}")
    return component


def entries_under(prefix: str, state: State) -> State:
    """The entries whose keys begin with `prefix/`, without that."""
    head = f"{prefix}/"
    return {key.removeprefix(head): a for key, a in state.items() if key.startswith(head)}
