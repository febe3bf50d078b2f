"""Components that are given as objects, in a config.

A component that `egta.train` is given as an object is never pickled. The config has its class's
name in angle brackets and its plain options, so only a call that gives it again can resume the run.
"""

from typing import Any

from mfg_envs.declared import declared
from mfg_envs.kinds import AnyGame
from mfg_envs.names import name_of, plain_attributes
from mfg_envs.validation import InputError
from oracles import SB3Oracle
from oracles.deep.hyperparameters import recorded_hyperparameters


def is_object_name(name: object) -> bool:
    """Whether `name` stands for an object."""
    return isinstance(name, str) and name.startswith("<")


def is_ours(component: object) -> bool:
    """Whether it is a built-in oracle, solver, simulator or loop."""
    return type(component).__module__.partition(".")[0] in ("egta", "oracles")


def describe(component: object) -> dict[str, Any]:
    """The table that stands for an object in a config."""
    options = plain_attributes(component)
    if is_ours(component):
        given = getattr(component, "_options", {})
        options = {k: v for k, v in given.items() if isinstance(v, int | float | str | None)}
    for key in ("name", "label", "algorithm", "save_dir"):
        options.pop(key, None)
    if isinstance(component, SB3Oracle):
        options["hyperparameters"] = recorded_hyperparameters(component.learner.hyperparameters)
    if isinstance(component, AnyGame) and declared(component, "discount") is not None:
        options["discount"] = declared(component, "discount")
    return {"name": f"<{name_of(component)}>", **options}


def missing_object(kind: str, name: str) -> InputError:
    """The error for a command that needs the object called `name`."""
    return InputError(
        f"the run's {kind} was the Python object {name}, which a folder cannot hold. To resume, "
        "call egta.train again as before; to use its game, call egta.load_run(folder, game=...)"
    )
