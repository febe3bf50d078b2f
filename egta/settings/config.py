"""Merging layers into a resolved config: every name checked, and every default spelt out."""

import inspect
import json
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Annotated, Any, TypedDict, get_args, get_origin

from annotated_types import Interval

from egta.baselines import DEFAULT_ORACLES, DIRECT_METHODS, METHODS, TAKING_START, settings_of
from egta.components import LOOPS, SIMULATORS
from egta.history import Iterations
from egta.kinds import kind_for
from egta.kinds.base import USUAL_ITERATIONS
from egta.reference.direct import MAX_STARTS, STARTS
from egta.settings.layers import (
    COMPONENTS,
    METHOD_SCALARS,
    PATH_OPTIONS,
    SETTINGS,
    SHORTCUTS,
    Layer,
    parse_value,
)
from egta.settings.objects import describe, is_object_name, missing_object
from egta.solvers.catalog import SOLVERS
from mfg_envs import InputError, make_game, names, validation
from mfg_envs.games.catalog import GAMES
from mfg_envs.games.layouts import DEFAULT_SIDES
from mfg_envs.kinds import TABULAR, AnyGame, kind_of
from mfg_envs.tabular.grid import read_floor_plan
from mfg_envs.validation import NonNegative, Positive, RunSeed, Share, validate, warn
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


Table = dict[str, Any]  # a component's `name`, and its options


class Config(TypedDict, total=False):
    """A run's settings, with every default spelt out. Those that its method lacks are absent."""

    method: str
    iterations: Iterations
    seed: RunSeed
    tolerance: NonNegative | None
    reference: bool
    learning_rate: Positive
    temperature: NonNegative
    starts: Annotated[int, Interval(ge=1, le=MAX_STARTS)]
    alpha: Share
    initial: str | list[Any] | None
    start: str
    game: Table
    oracle: Table
    solver: Table
    simulator: Table
    loop: Table


_SCALAR_DEFAULTS = {
    "iterations": USUAL_ITERATIONS,
    "seed": 0,
    "tolerance": None,
    "reference": False,
    "learning_rate": 0.3,
    "temperature": 0.0,
    "starts": STARTS,
    "alpha": 0.99,
    "initial": None,
}


def resolve(
    layers: Sequence[Layer],
    alternatives: Mapping[str, Sequence[str]] | None = None,
    objects: Mapping[str, Any] | None = None,
) -> Config:
    """The config that `layers` describe, without `out`.

    An option that the chosen component lacks is an error, unless it suits one that was replaced
    by a later layer, which brings a warning, or one of a sweep's `alternatives`. `objects` are
    components that are built already.
    """
    given = {key: value for layer in layers for key, value in layer.values.items()}
    scalars = {k: parse_value(v) if isinstance(v, str) else v for k, v in given.items()}
    method = names.lookup(given.get("method", "egta"), METHODS, "method")
    config: dict[str, Any] = {"method": method}
    for key, default in _SCALAR_DEFAULTS.items():
        config[key] = validate(scalars.get(key, default), Config.__annotations__[key], key)
    if method == "munchausen":
        config["temperature"] = validate(scalars.get("temperature", 1), Positive, "temperature")
    alternatives = alternatives or {}
    objects = objects or {}

    def table(kind: str, default: str) -> dict[str, Any]:
        if kind not in objects:
            return _table(kind, default, layers, alternatives.get(kind, ()))
        if kind in given:
            raise InputError(f"the {kind} is an object, and takes no options: make it with them")
        return describe(objects[kind])

    config["game"] = table("game", "beach-bar-1d")
    if validation.is_infinite(config["game"].get("horizon")):
        config["game"]["horizon"] = "inf"  # which JSON has no number for
    if config["game"]["name"] in DEFAULT_SIDES:
        _spell_out_map(config["game"])
    game = objects["game"] if "game" in objects else _game_or_factory(config["game"])
    defaults = kind_for(game)
    usual = "ppo" if method == "egta" and defaults.has_exact_regret else defaults.oracle_for(game)
    config["oracle"] = table("oracle", DEFAULT_ORACLES.get(method, usual))
    config["solver"] = table("solver", "surrogate-rd")
    if config["solver"]["name"] in SOLVERS and config["solver"].get("inertia", 0) is None:
        config["solver"]["inertia"] = defaults.inertia
    config["simulator"] = table("simulator", defaults.default_simulator)
    config["loop"] = table("loop", "auto")
    for option, value in defaults.sampling(game).items():
        if "simulator" not in objects and config["simulator"].get(option, 0) is None:
            config["simulator"][option] = value
    used = settings_of(method, defaults.has_exact_regret)
    swept = alternatives.get("method", ())
    for key in (*COMPONENTS, *METHOD_SCALARS):
        if key not in used:
            del config[key]
            if (key in given or key in objects) and not any(key in settings_of(m) for m in swept):
                warn(f"method {method} does not use {key}{option_hint(key, config)}")
    if "start" in given:
        if not isinstance(given["start"], str):
            raise InputError(f"start must be a run folder, not {validation.brief(given['start'])}")
        if method in TAKING_START:
            config["start"] = given["start"]
        elif not set(TAKING_START) & set(swept):
            warn(f"method {method} does not use start")
    if method in DIRECT_METHODS:
        if scalars.get("iterations") and set(swept) <= set(DIRECT_METHODS):
            warn(f"method {method} does not use iterations")
        config["iterations"] = 0
    if "iterations" not in given and "solver" in config:
        config["iterations"] = defaults.iterations(config["oracle"])
    for key, value in flatten(config).items():
        try:
            json.dumps(value, allow_nan=False)
        except (TypeError, ValueError):
            raise InputError(
                f"{key} must be a finite number, text, a list, or a class or function that "
                f"can be imported, not {validation.brief(value)}"
            ) from None
    return json.loads(json.dumps(config))  # exactly what a resumed run will read back


def option_hint(key: str, config: Mapping[str, Any]) -> str:
    """A hint, if a setting that has no effect shares its name with an option of a component."""
    if key == "initial":
        return "; a game's own start is game.initial, if it has that option"
    name = config.get("oracle", {}).get("name")
    takes = name and not is_object_name(name) and Component("oracle", name).takes(key)
    return f"; the oracle's is oracle.{key}" if takes and key == "learning_rate" else ""


def game_named(table: dict[str, Any]) -> AnyGame:
    """The game of a config's table. A user's own module is imported."""
    if is_object_name(table["name"]):
        raise missing_object("game", table["name"])
    options = Component("game", table["name"]).changed(table)
    if validation.is_infinite(table.get("horizon")):
        options["horizon"] = math.inf
    return make_game(**options)


def _game_or_factory(table: dict[str, Any]) -> object:
    """Build the game if its factory does not show its kind. If that fails, the job will say why."""
    factory = names.factory_of(table["name"], GAMES, "game")
    is_stationary = table.get("horizon") == "inf"
    if names.is_plugin(table["name"]) or kind_of(factory) is not TABULAR or is_stationary:
        with suppress(Exception):
            return game_named(table)
    return factory


def _spell_out_map(game: dict[str, Any]) -> None:
    """Put in a 2-D game's size, or the text of its map, so that a run needs no other file."""
    if game["map"] is not None:
        game["map"] = read_floor_plan(game["map"]).text()
    elif game["size"] is None:
        game["size"] = DEFAULT_SIDES[game["name"]]


def _table(kind: str, default: str, layers: Sequence[Layer], swept: Sequence[str]) -> Table:
    """One component's name and all its options. `swept` are the names that a sweep tries."""
    tables = [(layer.values[kind], layer.resolved) for layer in layers if kind in layer.values]
    named = [table["name"] for table, _ in tables if "name" in table]
    if named and is_object_name(named[-1]):
        raise missing_object(kind, named[-1])
    chosen = Component(kind, named[-1] if named else default)
    resolved: dict[str, Any] = {"name": chosen.name, **chosen.defaults}
    for position, (table, is_resolved) in enumerate(tables):
        options = {key: value for key, value in table.items() if key != "name"}
        if is_resolved and table.get("name", chosen.name) != chosen.name:
            # Another component's defaults were not chosen by the user.
            defaults = Component(kind, table["name"]).defaults
            options = {k: v for k, v in options.items() if k in SHORTCUTS or v != defaults.get(k)}
        replaced = named[:-1] if any("name" in later for later, _ in tables[position + 1 :]) else []
        seen: dict[str, Any] = {}
        for key, value in options.items():
            if not chosen.takes(key) and any(Component(kind, n).takes(key) for n in swept):
                continue
            if not chosen.takes(key) and any(Component(kind, n).takes(key) for n in replaced):
                warn(f"{kind} {chosen.name} does not use the option {key}")
                continue
            name, clean = chosen.option(key, value)
            earlier = seen.setdefault(name, clean)
            if earlier is not clean and earlier != clean:
                raise InputError(f"{kind}.{name} is given twice, as {earlier!r} and {clean!r}")
            resolved[name] = _merged(resolved.get(name), clean)
    return resolved


def _merged(old: Any, new: Any) -> Any:
    if isinstance(old, dict) and isinstance(new, dict):
        return {**old, **{key: _merged(old.get(key), value) for key, value in new.items()}}
    return new


def flatten(config: Mapping[str, Any]) -> dict[str, Any]:
    """Dotted keys, as `--set` takes them. A component's name stands under its own key."""
    flat = {}
    for key, value in config.items():
        if isinstance(value, dict):
            for option, entry in flatten(value).items():
                flat[key if option == "name" else f"{key}.{option}"] = entry
        else:
            flat[key] = value
    return flat
