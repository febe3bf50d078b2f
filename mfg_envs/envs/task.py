"""One player's problem against a frozen crowd: all that the single and the batched env share."""

from typing import Any

import numpy as np
from gymnasium import spaces

from mfg_envs.envs.observations import CrowdAware, Observer, OneHot, StateRewards
from mfg_envs.games.catalog import make_game
from mfg_envs.inputs.checks import Floats, InputError, Ints
from mfg_envs.inputs.names import lookup
from mfg_envs.tabular.frozen import FrozenGame, checked_mean_field, checked_population
from mfg_envs.tabular.game import Game, checked_game
from mfg_envs.tabular.kernel import RowSampler

OBSERVATIONS = ("crowd-aware", "one-hot")


class Task:
    """Starts, steps and observes any number of players who share a clock."""

    def __init__(
        self,
        game: Game | str,
        game_options: dict[str, Any],
        mean_field: object,
        population: int,
        observation: str,
    ) -> None:
        if isinstance(game, Game) and game_options:
            raise InputError(f"a built game takes no options, but got {', '.join(game_options)}")
        self.game = checked_game(make_game(game, **game_options) if isinstance(game, str) else game)
        self.population = checked_population(self.game, population)
        self._observation = lookup(observation, OBSERVATIONS, "observation")
        self._start = RowSampler(self.game.initial[[self.population]])
        self.set_mean_field(mean_field)
        self.observation_space = spaces.Box(*self.observe.bounds, (self.observe.size,), np.float32)
        self.action_space: spaces.Discrete[np.int64] = spaces.Discrete(self.game.n_actions)

    def set_mean_field(self, mean_field: object) -> None:
        """Freeze another crowd."""
        game, i = self.game, self.population
        frozen = FrozenGame(game, checked_mean_field(game, mean_field))
        self.mean_field = frozen.mean_field
        self._rewards, self._kernels = frozen.rewards[i], frozen.kernels[i]
        self.state_rewards = StateRewards(
            self._rewards, self.mean_field.states[i, :-1], game._mfg.grid
        )
        self.observe: Observer = (
            OneHot(game.horizon, game.n_states)
            if self._observation == "one-hot"
            else CrowdAware(self.state_rewards, game._mfg.grid)
        )

    def start(self, players: int, rng: np.random.Generator) -> Ints:
        """Initial states (players,)."""
        return self._start(np.zeros(players, dtype=int), rng.random(players))

    def checked_actions(self, actions: object, shape: tuple[int, ...]) -> Ints:
        """`actions` as a flat array, if they are valid and have this shape."""
        array = np.asarray(actions)
        if array.shape != shape:
            raise InputError(f"invalid action of shape {array.shape}; expected shape {shape}")
        if array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= self.game.n_actions:
            raise InputError(
                f"invalid action {actions!r}: "
                f"expected an integer from 0 to {self.game.n_actions - 1}"
            )
        return array.astype(np.intp).reshape(-1)

    def step(
        self, t: int, states: Ints, actions: Ints, rng: np.random.Generator
    ) -> tuple[Ints, Floats]:
        """Next states and rewards."""
        following = self._kernels[t].sample(states, actions, rng.random(len(states)))
        return following, self._rewards[t, states, actions]
