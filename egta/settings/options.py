"""The options of a game, an oracle, a solver or a simulator, read from its signature."""

import inspect
import json
import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, get_args, get_origin

from egta.methods.loops import LOOPS
from egta.settings.layers import PATH_OPTIONS, SETTINGS
from egta.settings.syntax import parse_value
from egta.simulators import SIMULATORS
from egta.solvers.catalog import SOLVERS
from mfg_envs.games.catalog import GAMES
from mfg_envs.inputs import names
from oracles.catalog import ORACLES

CATALOGS: dict[str, Mapping[str, Callable[..., object]]] = {
    "game": GAMES,
    "oracle": ORACLES,
    "solver": SOLVERS,
    "simulator": SIMULATORS,
    "loop": LOOPS,
}
_PLUGGABLE = ("game", "oracle", "solver")
_CHOICES = ("observation", "geometry", "form")  # built-in options whose values are names


class Component:
    """One named choice, such as the oracle "ppo".

    Attributes:
        name: as the catalog spells it.
        defaults: each option's default, if JSON can hold it.
    """

    def __init__(self, kind: str, name: str) -> None:
        self._kind = kind
        is_plugin = kind in _PLUGGABLE and names.is_plugin(name)
        find = names.built_in if kind in _PLUGGABLE else names.lookup
        self.name = name.strip() if is_plugin else find(name, CATALOGS[kind], kind)
        factory = names.load_plugin(name) if is_plugin else CATALOGS[kind][self.name]
        self._known = names.parameters(factory)
        self._takes_any = names.takes_any_option(factory)
        # In a config these keys have a meaning of their own, which a user's option may not share.
        reserved = ("name", *PATH_OPTIONS) if is_plugin else ()
        self.defaults = {
            key: json.loads(json.dumps(p.default))
            for key, p in self._known.items()
            if _fits_json(p.default) and names.fold(key) not in reserved
        }
        if hasattr(factory, "further_options"):  # what its **options may be
            self._known = {**factory.further_options(), **self._known}
            self._takes_any = False

    def changed(self, options: dict[str, Any]) -> dict[str, Any]:
        """The `options` that are not at their default. JSON turns a default tuple into a list."""
        usual = {key: json.dumps(value) for key, value in self.defaults.items()}
        return {key: value for key, value in options.items() if json.dumps(value) != usual.get(key)}

    def takes(self, key: str) -> bool:
        """Whether `key` spells one of its options."""
        return self._takes_any or names.spells(key, self._known)

    def option(self, key: str, value: object) -> tuple[str, object]:
        """`key` and `value` in their clean form: `Steps = 1e5` gives ("steps", 100000)."""
        if self._takes_any and not names.spells(key, self._known):
            return key, value
        key = names.lookup(key, self._known, f"{self._kind} option", _hint(key, self._kind))
        if key in _CHOICES and isinstance(value, str) and not names.is_plugin(self.name):
            return key, names.fold(value)
        return key, _clean_number(value, self._known[key])


def _fits_json(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_fits_json, value))
    return math.isfinite(value) if isinstance(value, float) else isinstance(value, int | str | None)


def _hint(key: str, kind: str) -> str:
    """What to do about an unknown option of a component of this `kind`, if it is a setting."""
    if kind == "game" and names.spells(key, ("size", "horizon")):
        return f"To set it, the game's function or constructor must have the argument {key}."
    if not names.spells(key, SETTINGS):
        return ""
    return f"{key} is a setting of the whole run: in a file, put it above the first [table]."


def _clean_number(value: object, parameter: inspect.Parameter) -> object:
    kind = type(parameter.default)
    annotation = parameter.annotation
    while get_origin(annotation) is Annotated or type(None) in get_args(annotation):
        annotation = get_args(annotation)[0]
    if annotation in (int, "int", "int | None"):
        kind = int
    if parameter.default is None and annotation in (float, "float | None"):
        kind = float
    if isinstance(value, str) and kind in (int, float, bool):
        value = parse_value(value)
    if kind is int and isinstance(value, float) and value.is_integer():
        return int(value)
    return value
