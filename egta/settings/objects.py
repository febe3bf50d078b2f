"""How a config records a component that `egta.train` was given as an object.

Nothing is pickled. The config has the class's name in angle brackets and some plain attributes, so
the run can be resumed only by a call that gives the object again.
"""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from egta.settings.checksums import checksum
from mfg_envs.games.kinds import AnyGame
from mfg_envs.inputs.checks import InputError
from mfg_envs.inputs.declared import declared
from mfg_envs.inputs.names import name_of, parameters, plain_attributes

_OUR_PACKAGES = ("egta", "oracles")


def is_object_name(name: object) -> bool:
    """Whether `name` stands for an object."""
    return isinstance(name, str) and name.startswith("<")


def is_ours(component: object) -> bool:
    """Whether it is a built-in oracle, solver, simulator or loop, whose attributes are options."""
    return type(component).__module__.partition(".")[0] in _OUR_PACKAGES


def describe(component: object) -> dict[str, Any]:
    """The table that stands for an object in a config."""
    attributes = plain_attributes(component, private=is_ours(component))
    options = {key: value for key, value in attributes.items() if key not in ("name", "label")}
    if isinstance(component, AnyGame) and declared(component, "discount") is not None:
        options["discount"] = declared(component, "discount")
    return {"name": f"<{name_of(component)}>", **options}


def checksums_of(components: Mapping[str, Any]) -> dict[str, str | None]:
    """Return checksums, by dotted key, of the settings that `describe` cannot vouch for.

    Those are a deep oracle's hyperparameters, and a user's object's constructor arguments.
    """
    settings: dict[str, Any] = {}
    for kind, component in components.items():
        if not is_ours(component):
            settings |= {f"{kind}.{name}": value for name, value in _arguments(component)}
        if hasattr(component, "given_hyperparameters"):
            settings |= _objects_in(component.given_hyperparameters(), kind)
    return {key: checksum(value) for key, value in settings.items()}


def _arguments(component: object) -> Iterator[tuple[str, Any]]:
    """Yield the attributes that are named after a constructor's arguments. Others may be state."""
    constructors = [vars(cls).get("__init__") for cls in type(component).__mro__]
    accepted = {
        name for init in constructors if inspect.isfunction(init) for name in parameters(init)
    }
    for name, value in getattr(component, "__dict__", {}).items():
        if name.lstrip("_") in accepted:
            yield name.lstrip("_"), value


def _objects_in(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    """Yield the entries of nested tables that JSON cannot hold, with their dotted keys."""
    if isinstance(value, dict):
        for name, entry in value.items():
            yield from _objects_in(entry, f"{key}.{name}")
    elif not _is_plain(value):
        yield key, value


def _is_plain(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | None)


def missing_object(kind: str, name: str) -> InputError:
    """The error for a command that needs the object called `name`."""
    return InputError(
        f"the run's {kind} was the Python object {name}, which a folder cannot hold. To resume, "
        "call egta.train again as before; to use its game, call egta.load_run(folder, game=...)"
    )
