"""How a config records a component that `egta.train` was given as an object.

Nothing is pickled. The config has the class's name in angle brackets and some plain attributes, so
the run can be resumed only by a call that gives the object again.
"""

from typing import Any

from mfg_envs.games.kinds import AnyGame
from mfg_envs.inputs.checks import InputError
from mfg_envs.inputs.declared import declared
from mfg_envs.inputs.names import name_of, plain_attributes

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


def missing_object(kind: str, name: str) -> InputError:
    """The error for a command that needs the object called `name`."""
    return InputError(
        f"the run's {kind} was the Python object {name}, which a folder cannot hold. To resume, "
        "call egta.train again as before; to use its game, call egta.load_run(folder, game=...)"
    )
