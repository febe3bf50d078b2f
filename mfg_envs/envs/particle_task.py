"""A player's problem in a particle game."""

import copy
from typing import Any

import numpy as np
from gymnasium import spaces

from mfg_envs.envs.layout import Layout, layout_of
from mfg_envs.envs.rendering import render
from mfg_envs.envs.task import Frame, Observations, Task
from mfg_envs.inputs.checks import Floats, InputError, brief, floats, overflow, whole
from mfg_envs.particles.game import ParticleGame
from mfg_envs.particles.rules import ParticleRules
from mfg_envs.particles.simulation import FrozenParticleGame, checked_rollout

_LARGEST = float(np.finfo(np.float32).max)
_FAR = 1000  # times a feature's range, from which on float32 tells under 10,000 of its values apart
_SAMPLE = 100  # players


class ParticleTask(Task):
    """States are rows, (players, d)."""

    kind = "particle"

    def __init__(
        self, game: ParticleGame, mean_field: object, population: int, observation: str | None
    ) -> None:
        if observation is not None:
            raise InputError("a particle game has no choice of observation: it has `observe`")
        self.game, self.horizon = game, ParticleRules(game).horizon
        self.population = whole(population, "population", 0, game.n_populations - 1)
        self.set_mean_field(mean_field)
        self.observation_space = self._observation_space()
        self.action_space = copy.deepcopy(game.action_space)  # it has a generator of its own

    def _observation_space(self) -> spaces.Box:
        """It is float32, unless a feature is so far from the origin that this would blur it."""
        crowd = self.crowd.played.thinned(_SAMPLE).states[self.population]
        seen = np.concatenate(
            [self.rules.observe(t, states, self.population) for t, states in enumerate(crowd)]
        )
        spread = np.ptp(seen, axis=0)
        is_far = (spread > 0) & (np.abs(seen).min(axis=0) > _FAR * spread)
        dtype = np.float64 if is_far.any() else np.float32
        return spaces.Box(-_LARGEST, _LARGEST, seen.shape[1:], dtype)

    def set_mean_field(self, mean_field: object) -> None:
        rules = ParticleRules(self.game)
        if rules.horizon != self.horizon:
            raise InputError("the game's horizon has changed: make a new env")
        self.crowd = FrozenParticleGame(rules, checked_rollout(rules, mean_field))
        self.rules, self.discount = rules, rules.discount
        self._picture: tuple[Layout, Floats] | None = None
        rewards = self.crowd.played.rewards[self.population]
        with np.errstate(over="ignore", invalid="ignore"):
            self._level = rewards.mean(axis=1)
            spread = float((rules.discounts[:-1] @ rewards).std())
        if not np.isfinite(spread):
            raise overflow()
        size = float(np.abs(self._level).sum())
        self._scale = spread if spread > 1e-9 * size else size or 1.0

    def start(self, players: int, rng: np.random.Generator) -> Floats:
        return self.rules.sample_start(players, rng, self.population)

    def observe(self, t: int, states: Floats) -> Observations:
        observations = self.rules.observe(t, states, self.population)
        return observations.astype(self.observation_space.dtype, copy=False)

    def checked_actions(self, actions: object, shape: tuple[int, ...]) -> Any:
        """A continuous action is clipped to its space, as in Gymnasium's own envs."""
        rules = self.rules
        if rules.is_discrete:
            return super().checked_actions(actions, shape)
        array, wanted = floats(actions, "invalid action: it"), (*shape, *rules.action_shape)
        if array.shape != wanted or not np.isfinite(array).all():
            raise InputError(f"invalid action {brief(actions)}: expected finite numbers {wanted}")
        inside = array.reshape(-1, rules.outputs).clip(rules.low, rules.high)
        return inside.reshape(-1, *rules.action_shape)

    def step(
        self, t: int, states: Floats, actions: Any, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        return self.crowd.step(t, states, actions, self.population, rng)

    def shaped_rewards(self, t: int, before: Floats, after: Floats, rewards: Floats) -> Floats:
        """Less the crowd's mean reward at that time, over the deviation of the crowd's returns."""
        return (rewards - self._level[t]) / self._scale

    def render(self, mode: str, t: int, state: Floats) -> Frame:
        if self._picture is None:
            layout = layout_of(self.rules, self.crowd.played)
            self._picture = layout, layout.shares(self.crowd.played)
        layout, shares = self._picture
        return render(mode, layout.walls, shares, t, int(layout.cells(state)))
