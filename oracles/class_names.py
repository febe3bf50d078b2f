"""The names under which a run folder records the classes of policies."""

from contextlib import suppress

from mfg_envs.inputs.checks import InputError
from mfg_envs.inputs.names import load_plugin


def class_name(cls: type) -> str:
    """Return "module:Class"."""
    return f"{cls.__module__}:{cls.__qualname__}"


def named_class(name: str) -> type:
    """Import the class `name`. One that was defined in a function must exist already."""
    found: object = None
    if "." not in name.partition(":")[2]:
        with suppress(InputError):
            found = load_plugin(name)
    else:
        classes = [object]
        for cls in classes:  # the list grows, and its last match is the newest
            classes += [child for child in type.__subclasses__(cls) if child.__base__ is cls]
        found = {class_name(cls): cls for cls in classes}.get(name)
    if not isinstance(found, type):
        raise InputError(
            f"a stored policy needs the class {name}. Make its module importable, or if the run's "
            "script defined the class, import or define it in this script too"
        )
    return found
