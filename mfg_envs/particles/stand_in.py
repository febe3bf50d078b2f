"""A particle game's spaces as plain arrays, so that its strategies can act without the game."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.particles.game import ParticleGame
from mfg_envs.particles.rules import CheckedParticleGame


def describe_spaces(rules: CheckedParticleGame) -> dict[str, np.ndarray]:
    """Return what a `StandIn` for the game needs."""
    game = rules.game
    described = {
        "sizes": np.array([rules.horizon, rules.n_populations]),
        "signals": np.array(rules.n_signals),
        "state_bounds": np.array([game.state_space.low, game.state_space.high]).astype(str),
        "state_type": np.array(str(game.state_space.dtype)),
        "has_own_observe": np.array(rules.has_own_observe),
    }
    if rules.is_discrete:
        return described | {"choices": np.reshape(rules.choices, rules.action_shape)}
    return described | {"bounds": np.reshape([rules.low, rules.high], (2, *rules.action_shape))}


def _observe_of(load_game: Callable[[], ParticleGame] | None, *arguments: Any) -> ArrayLike:
    if load_game is None:
        raise InputError("this needs the game's own observe: call result.agent()")
    return load_game().observe(*arguments)


def _zeros(size: int, *_: object) -> Floats:
    return np.zeros(size)


class StandIn(ParticleGame):
    """A game with the spaces of another. Nothing happens in it.

    If the other game has its own `observe`, `load_game` is called when that is first needed.
    """

    def __init__(
        self,
        described: Mapping[str, np.ndarray],
        load_game: Callable[[], ParticleGame] | None = None,
    ) -> None:
        if described["has_own_observe"]:
            vars(self)["observe"] = partial(_observe_of, load_game)
        dtype: Any = np.dtype(str(described["state_type"]))
        low, high = described["state_bounds"].astype(dtype)  # kept as text, since it may be inf
        action_space: Any
        if "bounds" in described:
            least, most = map(np.array, described["bounds"])
            action_space = spaces.Box(least, most, dtype=np.float64)
        elif described["choices"].ndim:
            action_space = spaces.MultiDiscrete(described["choices"])
        else:
            action_space = spaces.Discrete(int(described["choices"]))
        horizon, populations = described["sizes"].tolist()
        n_signals = int(described.get("signals", 0))
        common: dict[str, Any] = {
            "shock": partial(_zeros, 1),
            "signals": partial(_zeros, n_signals),
        }
        super().__init__(
            horizon=horizon,
            state_space=spaces.Box(low, high, dtype=dtype),
            action_space=action_space,
            n_populations=populations,
            **(common if n_signals else {}),
        )

    def start(self, players: int, *_: object) -> Floats:
        space = self.state_space
        return np.zeros((players, len(space.low))).clip(space.low, space.high)

    def reward(self, t: int, states: Floats, *_: object) -> Floats:
        return np.zeros(len(states))

    def move(self, t: int, states: Floats, *_: object) -> Floats:
        return states
