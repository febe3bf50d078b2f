"""A particle game's spaces as plain arrays, so that its strategies can act without the game."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.game import ParticleGame
from mfg_envs.particles.rules import CheckedParticleGame


def describe_spaces(rules: CheckedParticleGame) -> dict[str, np.ndarray]:
    """What a `StandIn` needs, and whether the game `has_own_observe`, which that lacks."""
    game = rules.game
    described = {
        "sizes": np.array([rules.horizon, rules.n_populations]),
        "signals": np.array(rules.n_signals),
        "state_bounds": np.array([game.state_space.low, game.state_space.high]).astype(str),
        "state_type": np.array(str(game.state_space.dtype)),
        "has_own_observe": np.array(
            getattr(game.observe, "__func__", None) is not ParticleGame.observe
        ),
    }
    if rules.is_discrete:
        return described | {"choices": np.reshape(rules.choices, rules.action_shape)}
    return described | {"bounds": np.reshape([rules.low, rules.high], (2, *rules.action_shape))}


class StandIn(ParticleGame):
    """A game with the spaces of another, and the default `observe`. Nothing happens in it."""

    def __init__(self, described: Mapping[str, np.ndarray]) -> None:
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
        common: dict[str, Any] = {"shock": lambda *_: 0, "signals": lambda *_: np.zeros(n_signals)}
        super().__init__(
            horizon=horizon,
            state_space=spaces.Box(low, high, dtype=dtype),
            action_space=action_space,
            n_populations=populations,
            **(common if n_signals else {}),
        )

    def start(self, players: int, *_: Any) -> Floats:
        space = self.state_space
        return np.zeros((players, len(space.low))).clip(space.low, space.high)

    def reward(self, t: int, states: Floats, *_: Any) -> Floats:
        return np.zeros(len(states))

    def move(self, t: int, states: Floats, *_: Any) -> Floats:
        return states
