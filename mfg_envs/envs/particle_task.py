"""A player's problem in a particle game."""

import copy
from typing import Any

import numpy as np
from gymnasium import spaces

from mfg_envs.envs.layout import Layout, layout_of
from mfg_envs.envs.rendering import render
from mfg_envs.envs.task import Frame, Observations, Task
from mfg_envs.games.kinds import rules_of
from mfg_envs.inputs.checks import Floats, InputError, brief, floats, overflow, whole
from mfg_envs.particles.frozen_scenarios import FROZEN
from mfg_envs.particles.game import ParticleGame
from mfg_envs.particles.rules import CheckedParticleGame

FLOAT32_MAX = float(np.finfo(np.float32).max)
# If a feature lies this many times its range from zero, float32 resolves under 10,000 values of it.
_MAX_OFFSET = 1000


class ParticleTask(Task):
    """The task of a particle game, whose states are rows (players, d)."""

    def __init__(
        self, game: ParticleGame, mean_field: object, population: int, observation: str | None
    ) -> None:
        if observation is not None:
            raise InputError("a particle game has no choice of observation: it has `observe`")
        self.game = game
        self.horizon = CheckedParticleGame(game).horizon
        self.population = whole(population, "population", 0, game.n_populations - 1)
        self.set_mean_field(mean_field)
        self.observation_space = self._observation_space()
        self.action_space = copy.deepcopy(game.action_space)  # it has a generator of its own

    def sample_observations(self, players: int) -> list[Floats]:
        """Return what some `players` of the frozen population observe at each time from 0 to T."""
        sample = self.frozen.played.thinned(players).states[self.population]
        return [self.rules.observe(t, states, self.population) for t, states in enumerate(sample)]

    def sample_steps(self, players: int) -> tuple[Floats, Any]:
        """Return some players' observations at all steps, and the action taken at each."""
        actions = self.frozen.played.thinned(players).actions[self.population]
        return np.concatenate(self.sample_observations(players)[:-1]), np.concatenate(actions)

    def _observation_space(self) -> spaces.Box:
        """Use float32, unless a feature is so far from zero that this would lose its precision."""
        observations = np.concatenate(self.sample_observations(players=100))
        extent = np.ptp(observations, axis=0)
        is_far = (extent > 0) & (np.abs(observations).min(axis=0) > _MAX_OFFSET * extent)
        dtype = np.float64 if is_far.any() else np.float32
        return spaces.Box(-FLOAT32_MAX, FLOAT32_MAX, observations.shape[1:], dtype)

    def set_mean_field(self, mean_field: object) -> None:
        rules: Any = rules_of(self.game)
        if rules.horizon != self.horizon:
            raise InputError("the game's horizon has changed: make a new env")
        self.frozen = FROZEN[rules.kind].checked(rules, mean_field)
        self.rules: CheckedParticleGame = rules
        self.discount = rules.discount
        self._picture: tuple[Layout, Floats] | None = None
        rewards = self._rewards_by_scenario()
        with np.errstate(over="ignore", invalid="ignore"):
            self._mean_rewards = rewards.mean(axis=-1)
            standard_deviation = float((rules.discounts[:-1] @ rewards).std(axis=-1).mean())
        if not np.isfinite(standard_deviation):
            raise overflow()
        size = float(np.abs(self._mean_rewards).sum(axis=-1).mean())
        self._scale = standard_deviation if standard_deviation > 1e-9 * size else (size or 1.0)

    def _rewards_by_scenario(self) -> Floats:
        """The rewards of the frozen population's players, (S, T, n)."""
        return self.frozen.played.rewards[None, self.population]

    def start(self, players: int, rng: np.random.Generator) -> Floats:
        return self.frozen.start(players, rng, self.population)

    def observe(self, t: int, states: Floats) -> Observations:
        observations = self.rules.observe(t, states, self.population)
        return observations.astype(self.observation_space.dtype, copy=False)

    def checked_actions(self, actions: object, shape: tuple[int, ...]) -> Any:
        """A continuous action is clipped to its space, as in Gymnasium's own envs."""
        rules = self.rules
        wanted = (*shape, *rules.action_shape)
        if isinstance(self.action_space, spaces.Discrete):
            return super().checked_actions(actions, shape)
        if rules.is_discrete:
            parts = np.asarray(actions)
            is_valid = parts.shape == wanted and parts.dtype.kind in "iu"
            if not is_valid or parts.min() < 0 or (parts >= rules.choices).any():
                raise InputError(
                    f"invalid action {brief(actions)}: expected integers {wanted}, "
                    f"from 0 and below {rules.choices}"
                )
            return parts.astype(np.intp).reshape(-1, *rules.action_shape)
        array = floats(actions, "invalid action: it")
        if array.shape != wanted or not np.isfinite(array).all():
            raise InputError(f"invalid action {brief(actions)}: expected finite numbers {wanted}")
        clipped = array.reshape(-1, rules.outputs).clip(rules.low, rules.high)
        return clipped.reshape(-1, *rules.action_shape)

    def step(
        self, t: int, states: Floats, actions: Any, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        return self.frozen.step(t, states, actions, self.population, rng)

    def shaped_rewards(
        self, t: int, states: Floats, next_states: Floats, rewards: Floats
    ) -> Floats:
        """Subtract the population's mean reward, and divide by its returns' standard deviation."""
        return (rewards - self._mean_rewards[0, t]) / self._scale

    def render(self, mode: str, t: int, state: Floats) -> Frame:
        if self._picture is None:
            layout = layout_of(self.rules, self.frozen.played)
            self._picture = layout, layout.shares(self.frozen.played)
        layout, shares = self._picture
        return render(mode, layout.walls, shares, t, int(layout.cells(state)))
