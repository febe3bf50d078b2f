"""Bringing the user's code to a worker, and checking that the game is the same there."""

import importlib
import pickle
import sys
import warnings
from contextlib import suppress
from functools import partial, reduce
from pathlib import Path
from types import FunctionType
from typing import Any

import gymnasium
import numpy as np

from egta.kinds import kind_for
from egta.regret import Evaluation
from mfg_envs.core.policy import UNIFORM, pure
from mfg_envs.kinds import AnyGame, read_game
from mfg_envs.names import PACKAGES
from mfg_envs.parallel import Pool, dumps
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.frozen import induce
from mfg_envs.validation import InputError

_COMPARED_PLAYERS = 16


def users_path(name: str) -> str | None:
    """Return the file or the package of a loaded module, unless it is installed."""
    top = name.partition(".")[0]
    module = sys.modules.get(top) if name in sys.modules else None
    place = next(iter(getattr(module, "__path__", [getattr(module, "__file__", "")])), "")
    if not place or top in (*PACKAGES, "__main__") or top in sys.stdlib_module_names:
        return None
    path = Path(place).resolve()
    return None if {"site-packages", "dist-packages"} & set(path.parts) else str(path)


class UsersCode:
    """What a new process lacks to run `things`, since it imports afresh and runs no script.

    Attributes:
        modules: The user's modules that `things` lead to, and those of the registered envs.
        values: What the user's modules and their classes now hold, pickled, by its path.
        specs: Gymnasium's registry, pickled, by id.
    """

    def __init__(self, things: object) -> None:
        named = [str(spec.entry_point).partition(":")[0] for spec in gymnasium.registry.values()]
        self.modules = [name for name in dict.fromkeys(named) if name in sys.modules]
        self.values: dict[tuple[str, ...], bytes] = {}
        self.specs = {key: self._pickled(spec) for key, spec in gymnasium.registry.items()}
        self._pickled(things)
        for module in filter(users_path, self.modules):  # which grow meanwhile
            self._record(sys.modules[module], module)

    def _pickled(self, value: object) -> bytes:
        """Pickle `value` if that can be done, and note the user's modules that it refers to."""
        met: list[str] = []
        pickled = b""
        with suppress(Exception):  # a lock or a socket stays in its process
            pickled = dumps(value, met)
        self.modules += filter(users_path, sorted(set(met) - set(self.modules)))
        return pickled

    def _record(self, owner: object, *path: str) -> None:
        for name, value in list(vars(owner).items()):
            is_descriptor = hasattr(type(value), "__get__") and type(value) is not FunctionType
            if not name.startswith("__") and not is_descriptor:
                self.values[*path, name] = self._pickled(value)
            is_class = isinstance(value, type)
            if is_class and (value.__module__, *value.__qualname__.split(".")) == (*path, name):
                self._record(value, *path, name)

    def adopt(self) -> None:
        """Bring a worker up to date. Whatever fails here, `require_same_game` judges."""
        for module in self.modules:  # first, since an import may set values and register envs
            with suppress(ImportError):
                importlib.import_module(module)
        for (module, *classes, name), value in self.values.items():
            with suppress(Exception):
                owner = reduce(getattr, classes, sys.modules[module])
                # An equal value stays, since other objects may refer to it.
                if name not in vars(owner) or self._pickled(vars(owner)[name]) != value:
                    setattr(owner, name, pickle.loads(value))
        for key, spec in self.specs.items():
            with suppress(Exception):
                gymnasium.registry[key] = pickle.loads(spec)


def _uniform_play(definition: AnyGame) -> list[np.ndarray]:
    """Return some numbers that depend on the game's rewards and dynamics, from a fixed seed."""
    with warnings.catch_warnings(action="ignore"):
        game = read_game(definition)
        if isinstance(game, CheckedGame):
            score = Evaluation(game, induce(game, game.uniform_policy())).score
            return [score.mean_field.states, score.values, score.regrets]
        profile: Any = kind_for(definition).profile
        played = profile._play(game, [pure(UNIFORM)] * game.n_populations, _COMPARED_PLAYERS, 0)
        return [played.states, played.rewards]


def require_same_game(pool: Pool, game: AnyGame) -> None:
    """Refuse a game that some worker plays otherwise than this process does."""
    ours, *others = pool.run(dict.fromkeys(range(pool.size), partial(_uniform_play, game))).values()
    for theirs in others:
        for here, there in zip(ours, theirs, strict=True):
            if here.shape != there.shape or np.abs(here - there).max() > 1e-6 * np.abs(here).max():
                raise InputError(
                    "the game plays differently in a worker, which imports modules afresh. If your "
                    "script changes a value in one, such as an installed library, do that within "
                    "the game or the function that makes the env. Or else use one worker"
                )
