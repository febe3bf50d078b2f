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
from mfg_envs.particles.simulation import FrozenCrowd, checked_rollout

_LARGEST = float(np.finfo(np.float32).max)


class ParticleTask(Task):
    """States are rows, (players, d)."""

    def __init__(
        self, game: ParticleGame, mean_field: object, population: int, observation: str | None
    ) -> None:
        if observation is not None:
            raise InputError("a particle game has no choice of observation: it has `observe`")
        self.game, self.horizon = game, ParticleRules(game).horizon
        self.population = whole(population, "population", 0, game.n_populations - 1)
        self.set_mean_field(mean_field)
        size = self.observe(0, self.crowd.played.states[self.population, 0, :1]).shape[1]
        self.observation_space = spaces.Box(-_LARGEST, _LARGEST, (size,), np.float32)
        self.action_space = copy.deepcopy(game.action_space)  # it has a generator of its own

    def set_mean_field(self, mean_field: object) -> None:
        rules = ParticleRules(self.game)
        if rules.horizon != self.horizon:
            raise InputError("the game's horizon has changed: make a new env")
        self.crowd = FrozenCrowd(rules, checked_rollout(rules, mean_field))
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
        return self.rules.start(players, rng, self.population)

    def observe(self, t: int, states: Floats) -> Observations:
        return self.rules.observe(t, states, self.population)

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
        after = self.rules.move(t, states, actions, self.crowd.felt[t], rng, self.population)
        return after, self.crowd.reward(t, states, actions, after, self.population)

    def centred(self, t: int, before: Floats, after: Floats, rewards: Floats) -> Floats:
        """Less the crowd's mean reward at that time, over the deviation of the crowd's returns."""
        return (rewards - self._level[t]) / self._scale

    def render(self, mode: str, t: int, state: Floats) -> Frame:
        if self._picture is None:
            layout = layout_of(self.rules, self.crowd.played)
            self._picture = layout, layout.shares(self.crowd.played)
        layout, shares = self._picture
        return render(mode, layout.walls, shares, t, int(layout.cells(state)))
