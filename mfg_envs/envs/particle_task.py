"""A player's problem in a particle game."""

import copy
from typing import cast

import numpy as np
from gymnasium import spaces

from mfg_envs.envs.layout import Layout, layout_of
from mfg_envs.envs.rendering import render
from mfg_envs.envs.task import Frame, Observations, Task
from mfg_envs.games.kinds import rules_of
from mfg_envs.inputs.checks import Floats, InputError, overflow, whole
from mfg_envs.particles.batch import PlayerBatch
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.game import ParticleGame
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.particles.scenarios import PlayerStates, as_mean_field


class ParticleTask(Task[PlayerStates]):
    """The task of a particle game. Each episode draws one of the mean field's scenarios."""

    def __init__(
        self, game: ParticleGame, mean_field: object, population: int, observation: str | None
    ) -> None:
        if observation is not None:
            raise InputError("a particle game has no choice of observation: it has `observe`")
        self.game = game
        self.horizon = CheckedParticleGame(game).horizon
        self.population = whole(population, "population", 0, game.n_populations - 1)
        self._batch_options: dict[str, bool] = {}
        self.set_mean_field(mean_field)
        self.observation_space = self.frozen.observation_space(self.population)
        self.action_space = copy.deepcopy(game.action_space)  # it has a generator of its own

    def set_mean_field(self, mean_field: object) -> None:
        rules = cast(CheckedParticleGame, rules_of(self.game))
        if rules.horizon != self.horizon:
            raise InputError("the game's horizon has changed: make a new env")
        self.frozen = FrozenParticleGame.checked(rules, mean_field)
        self.rules = rules
        self.discount = rules.discount
        self._layout: Layout | None = None
        self._shares: dict[int, Floats] = {}  # what is drawn of each scenario
        rewards = self.frozen.scenarios.rewards[:, self.population]  # (S, T, n)
        with np.errstate(over="ignore", invalid="ignore"):
            self._mean_rewards = rewards.mean(axis=-1)
            standard_deviation = float((rules.discounts[:-1] @ rewards).std(axis=-1).mean())
        if not np.isfinite(standard_deviation):
            raise overflow()
        size = float(np.abs(self._mean_rewards).sum(axis=-1).mean())
        self._scale = standard_deviation if standard_deviation > 1e-9 * size else (size or 1.0)

    @property
    def _batch(self) -> PlayerBatch:
        return PlayerBatch(self.frozen, self.population, **self._batch_options)

    def pair_players(self) -> None:
        """Give player k of the batch's second half the same luck as player k of its first."""
        self._batch_options["is_paired"] = True

    def begin_self_play(self) -> None:
        """Let the batch of players stand for its population in the mean field."""
        self._batch_options["is_own_crowd"] = True

    def start(self, players: int, rng: np.random.Generator) -> PlayerStates:
        return self._batch.start(players, rng)

    def observe(self, t: int, states: PlayerStates) -> Observations:
        observations = self.rules.observe(t, states, self.population)
        return observations.astype(self.observation_space.dtype, copy=False)

    def checked_actions(self, actions: object, shape: tuple[int, ...]) -> np.ndarray:
        if isinstance(self.action_space, spaces.Discrete):
            return super().checked_actions(actions, shape)
        return self.rules.checked_actions(actions, shape)

    def step(
        self, t: int, states: PlayerStates, actions: np.ndarray, rng: np.random.Generator
    ) -> tuple[PlayerStates, Floats]:
        return self._batch.step(t, states, actions, rng)

    def shaped_rewards(
        self, t: int, states: PlayerStates, next_states: PlayerStates, rewards: Floats
    ) -> Floats:
        """Subtract the scenario's mean reward, and divide by the returns' standard deviation."""
        return (rewards - self._mean_rewards[states.scenarios, t]) / self._scale

    def shown(self, states: PlayerStates) -> dict[str, np.ndarray]:
        signals = {"signals": states.signals.copy()} if self.rules.n_signals else {}
        return {"state": states.states.copy(), **signals}

    def render(self, mode: str, t: int, state: PlayerStates) -> Frame:
        scenarios = self.frozen.scenarios
        self._layout = layout = self._layout or layout_of(self.rules, as_mean_field(scenarios))
        scenario = int(state.scenarios)
        if scenario not in self._shares:
            self._shares[scenario] = layout.shares(scenarios[scenario])
        cell = int(layout.cells(state.states))
        return render(mode, layout.walls, self._shares[scenario], t, cell)
