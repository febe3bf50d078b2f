"""From the names that users type to the things they mean."""

import ast
import difflib
import importlib
import inspect
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mfg_envs.validation import InputError, brief

T = TypeVar("T")

PACKAGES = ("egta", "oracles", "mfg_envs")
# False while a policy is built from a run that was opened without trust.
TRUST = ContextVar("trust", default=True)
_KNOWN_MODULES = ("oracles.", "stable_baselines3.", "sb3_contrib.", "torch.nn.modules.")

# What other libraries, such as RL Zoo and CleanRL, call our settings. Spelling alone would suggest
# something else, so one without a counterpart is listed too.
_SYNONYMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("total-timesteps", "n-timesteps", "timesteps", "total-steps"), ("steps",)),
    **dict.fromkeys(("max-iter", "n-iter", "num-iterations"), ("iterations",)),
    **dict.fromkeys(("epochs", "update-epochs"), ("n-epochs", "iterations")),
    **dict.fromkeys(("tol", "atol"), ("tolerance",)),
    **dict.fromkeys(("lr", "policy-lr", "q-lr"), ("learning-rate",)),
    **dict.fromkeys(("exploration-noise", "noise-std"), ("action-noise",)),
    **dict.fromkeys(("normalize", "save-freq"), ()),
    "num-steps": ("n-steps", "steps"),  # CleanRL's rollout length, and others' budget
    "num-envs": ("n-envs",),
}


def fold(name: str) -> str:
    """Normalise a name for comparison, so that letter case and `_` for `-` make no difference."""
    return name.strip().lower().replace("_", "-")


def spells(name: object, valid: Iterable[str]) -> bool:
    """Return whether `name` matches an entry of `valid`, once both are normalised."""
    return isinstance(name, str) and fold(name) in map(fold, valid)


def lookup(name: object, valid: Iterable[str], what: str, hint: str = "") -> str:
    """Return the entry of `valid` that `name` matches, or raise with `hint` or a suggestion."""
    valid = list(valid)
    if isinstance(name, str) and name in valid:
        return name
    folded = {fold(entry): entry for entry in valid}
    if isinstance(name, str) and fold(name) in folded:
        return folded[fold(name)]
    typed = fold(str(name))[:100]
    longer = [entry for entry in folded if len(typed) > 2 and entry.startswith(typed)]
    nearest = difflib.get_close_matches(typed, folded, n=1, cutoff=0.7) or longer[:1]
    if typed in _SYNONYMS:
        nearest = [entry for entry in _SYNONYMS[typed] if entry in folded]
    if nearest and not hint:
        hint = f"Did you mean {' or '.join(repr(folded[entry]) for entry in nearest)}?"
    sentences = [f"unknown {what} {brief(name)}.", hint, f"Valid: {', '.join(valid) or 'none'}"]
    raise InputError(" ".join(filter(None, sentences)))


def is_plugin(name: object) -> bool:
    """Return whether `name` has the form `my_module:attribute`."""
    return isinstance(name, str) and ":" in name


def refuse_file(name: object) -> None:
    """If `name` is a Python file, raise an error that says how to name what is in it."""
    file, _, attribute = str(name).strip().partition(":")
    path = Path(file.replace("\\", "/"))
    if path.suffix.lower() != ".py":
        return
    if attribute and os.path.isfile(Path(*file.split(".")).with_suffix(".py")):  # noqa: PTH113
        return  # a module named py, within a package
    if not os.path.isfile(path):  # noqa: PTH113
        raise InputError(f"there is no file {brief(file)}. Name your own code as my_module:MyClass")
    parts = Path(os.path.relpath(path)).with_suffix("").parts
    is_importable = all(part.isidentifier() for part in parts)
    module = ".".join(parts) if is_importable else path.stem
    steps = [] if module.replace(".", "").isidentifier() else ["rename it to letters, digits and _"]
    if not is_importable and len(parts) > 1:
        steps.append("run the command in its folder")
    choices = [f"{module}:{found}" for found in ([attribute] if attribute else _definitions(path))]
    steps.append(f"write {' or '.join(choices[:4]) or f'{module}:MyClass'}")
    raise InputError(f"{brief(file)} is a file, and a module is wanted: {', then '.join(steps)}")


def _definitions(path: Path) -> list[str]:
    """List the public classes of a Python file and then its functions, without running it."""
    try:
        body = ast.parse(path.read_bytes()).body
    except (OSError, SyntaxError, ValueError):
        return []
    classes = [node.name for node in body if isinstance(node, ast.ClassDef)]
    functions = [node.name for node in body if isinstance(node, ast.FunctionDef)]
    return [name for name in classes + functions if not name.startswith("_")]


def load_plugin(name: str) -> Callable[..., Any]:
    """Import `my_module:attribute`, looking in the working directory too."""
    refuse_file(name)
    module_name, _, attribute = name.strip().partition(":")
    if not all(part.isidentifier() for part in [*module_name.split("."), attribute]):
        raise InputError(f"cannot load {name!r}: write it as my_module:attribute")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    importlib.invalidate_caches()
    try:
        found: Callable[..., Any] = getattr(importlib.import_module(module_name), attribute)
    except (ImportError, AttributeError, SyntaxError) as error:
        message = f"cannot load {name!r}: {error}"
        if module_name.partition(".")[0] in PACKAGES:
            message += f". {module_name} is taken by mfg-egta: give a file of yours another name"
        if module_name == "sb3_contrib":
            message += '. Install the extra: pip install ".[contrib]"'
        raise InputError(message) from error
    if not callable(found):
        raise InputError(f"{name!r} must be a function or a class, not {type(found).__name__}")
    return found


def factory_of(name: str, catalog: Mapping[str, Callable[..., T]], what: str) -> Callable[..., T]:
    """Return the factory called `name`: an entry of `catalog`, or `my_module:attribute`."""
    return load_plugin(name) if is_plugin(name) else catalog[built_in(name, catalog, what)]


def built_in(name: str, catalog: Iterable[str], what: str) -> str:
    """Look `name` up in a catalog, with a hint if it looks like a mistyped plug-in."""
    refuse_file(name)
    if not spells(name, catalog) and os.path.isfile(f"{name}.py"):  # noqa: PTH113
        refuse_file(f"{name}.py")
    module, _, attribute = str(name).rpartition(".")
    is_dotted = module and attribute.isidentifier()
    hint = f"For your own, write {module}:{attribute}." if is_dotted else ""
    return lookup(name, catalog, what, hint)


def name_of(thing: object) -> str:
    """Return a string itself. For any other object, return its `label` or its class's name."""
    label = thing if isinstance(thing, str) else getattr(thing, "label", None)
    return label if isinstance(label, str) else type(thing).__name__


def plain_attributes(thing: object) -> dict[str, Any]:
    """Return the public attributes that are finite numbers or text."""
    found = {}
    for name, value in getattr(thing, "__dict__", {}).items():
        value = value.item() if isinstance(value, np.generic) else value
        is_plain = isinstance(value, int | str) or (isinstance(value, float) and np.isfinite(value))
        if is_plain and not name.startswith("_"):
            found[name] = value
    return found


def plugin_name(thing: object) -> str | None:
    """Return the `my_module:attribute` that loads a class or a function, if there is one."""
    module = getattr(thing, "__module__", "")
    name = getattr(thing, "__qualname__", "")
    found = module != "__main__" and getattr(sys.modules.get(module), name, None) is thing
    return f"{module}:{name}" if found and thing is not None else None


def parameters(factory: Callable[..., object]) -> dict[str, inspect.Parameter]:
    """Return the parameters of `factory` that can be given by name."""
    return {
        name: parameter
        for name, parameter in inspect.signature(factory).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def takes_any_option(factory: Callable[..., object]) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in inspect.signature(factory).parameters.values())


def call(factory: Callable[..., T], options: Mapping[str, object], what: str) -> T:
    """Call `factory(**options)`, with a clear error for a misspelt or missing option."""
    accepted = parameters(factory)
    if not takes_any_option(factory):
        matched = {lookup(key, accepted, f"{what} option"): value for key, value in options.items()}
        if len(matched) < len(options):
            raise InputError(f"a {what} option is given twice among {', '.join(options)}")
        options = matched
    for name, parameter in accepted.items():
        if parameter.default is parameter.empty and name not in options:
            raise InputError(f"{what} needs the option {name!r}")
    return factory(**options)


def class_name(cls: type) -> str:
    return f"{cls.__module__}:{cls.__qualname__}"


def untrusted(name: str) -> InputError:
    """Return the error for a user's code that is named by a run which was opened without trust."""
    return InputError(
        f"the run names the code {brief(name)}. If you trust the folder to import and call it, "
        "open it with egta.load_run(folder, trust=True)"
    )


def named_class(name: str) -> type:
    """Import the class `name`. One that was defined in a function must exist already."""
    if not (TRUST.get() or name.startswith(_KNOWN_MODULES)):
        raise untrusted(name)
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
