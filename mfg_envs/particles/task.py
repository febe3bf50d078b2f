"""A player's problem in a particle game, for a batch of players who may come in pairs."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.random import Generator

from mfg_envs.core.crowd import Crowd, with_population
from mfg_envs.core.layout import ContinuousLayout, Layout, fitted_bounds, render
from mfg_envs.core.scenarios import ParticleMeanField, PlayerStates
from mfg_envs.core.spaces import is_bounded
from mfg_envs.core.task import Frame, Observations, Task
from mfg_envs.declared import declared
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.game import ParticleGame
from mfg_envs.validation import Floats, InputError, overflow, whole

_LEAST_CROWD = 64  # players in each scenario, when they are their own mean field


class ParticleTask(Task[PlayerStates]):
    """The task of a particle game. Each episode draws one of the mean field's scenarios.

    Attributes:
        is_paired: Whether player k of the batch's second half has the start and the luck of player
            k of its first. With an odd number, the first half has one more.
        is_own_crowd: Whether the batch stands for its population in the mean field. The other
            populations and the paths of the shock stay as they are in `frozen`.
    """

    is_paired = is_own_crowd = False

    def __init__(
        self, game: ParticleGame, mean_field: object, population: int, observation: str | None
    ) -> None:
        if observation is not None:
            raise InputError("a particle game has no choice of observation: it has `observe`")
        self.game = game
        self.horizon = CheckedParticleGame(game).horizon
        self.population = whole(population, "population", 0, game.n_populations - 1)
        self.set_mean_field(mean_field)
        self.observation_space = self.frozen.observation_space(self.population)
        self.action_space = copy.deepcopy(game.action_space)  # it has a generator of its own

    def set_mean_field(self, mean_field: object) -> None:
        game = CheckedParticleGame(self.game)
        if game.horizon != self.horizon:
            raise InputError("the game's horizon has changed: make a new env")
        self.frozen = FrozenParticleGame.checked(game, mean_field)
        self.checked_game = game
        self.discount = game.discount
        self._layout: Layout | None = None
        self._shares: dict[int, Floats] = {}  # what is drawn of each scenario
        rewards = self.frozen.scenarios.rewards[:, self.population]  # (S, T, n)
        with np.errstate(over="ignore", invalid="ignore"):
            self._mean_rewards = rewards.mean(axis=-1)
            standard_deviation = float((game.discounts[:-1] @ rewards).std(axis=-1).mean())
        if not np.isfinite(standard_deviation):
            raise overflow()
        size = float(np.abs(self._mean_rewards).sum(axis=-1).mean())
        self._scale = standard_deviation if standard_deviation > 1e-9 * size else (size or 1.0)

    def start(self, players: int, rng: Generator) -> PlayerStates:
        scenarios = max(players // _LEAST_CROWD, 1) if self.is_own_crowd else None
        distinct = math.ceil(players / 2) if self.is_paired else players
        drawn = self.frozen.start(distinct, rng, self.population, scenarios)
        if self.is_paired:
            drawn = drawn[np.arange(players) % distinct]
        return self._seeing(0, drawn.states, drawn.scenarios)

    def observe(self, t: int, states: PlayerStates) -> Observations:
        observations = self.checked_game.observe(t, states)
        return observations.astype(self.observation_space.dtype, copy=False)

    def checked_actions(self, actions: object, shape: tuple[int, ...]) -> np.ndarray:
        if isinstance(self.action_space, spaces.Discrete):
            return super().checked_actions(actions, shape)
        return self.checked_game.checked_actions(actions, shape)

    def step(
        self, t: int, states: PlayerStates, actions: np.ndarray, rng: Generator
    ) -> tuple[PlayerStates, Floats]:
        game = self.checked_game
        after = np.empty_like(states.states)
        rewards = np.empty(len(states))
        for s, rows in states.by_scenario():
            step = states.states[rows], actions[rows]
            summary = self._summary(s, t, *step)
            after[rows] = self._move(t, *step, summary, rng)
            rewards[rows] = game.reward(t, *step, summary, self.population)
            if t + 1 == game.horizon:
                last = self._summary(s, t + 1, after[rows], None)
                final = game.reward(t + 1, after[rows], None, last, self.population)
                rewards[rows] += game.discount * final
        return self._seeing(t + 1, after, states.scenarios), rewards

    def _crowd(self, scenario: int, t: int, states: Floats, actions: np.ndarray | None) -> Crowd:
        return with_population(self.frozen.crowd(scenario, t), self.population, states, actions)

    def _summary(self, scenario: int, t: int, states: Floats, actions: np.ndarray | None) -> object:
        if not self.is_own_crowd:
            return self.frozen.summary(scenario, t)
        return self.checked_game.summary(t, self._crowd(scenario, t, states, actions))

    def _seeing(self, t: int, states: Floats, scenarios: np.ndarray) -> PlayerStates:
        """Return the players with the signals of their scenarios."""
        signals = self.frozen.scenarios.signals[scenarios, t]
        players = PlayerStates(states, signals, scenarios, self.population)
        if self.is_own_crowd and players.signals.size:
            for s, rows in players.by_scenario():
                crowd = self._crowd(s, t, states[rows], None)
                players.signals[rows] = self.checked_game.signals(t, crowd)
        return players

    def _move(
        self, t: int, states: Floats, actions: Floats, summary: Any, rng: Generator
    ) -> Floats:
        move = self.checked_game.move
        if not self.is_paired:
            return move(t, states, actions, summary, rng, self.population)
        count = len(states)
        half = math.ceil(count / 2)
        before = rng.bit_generator.state
        halves = []
        # Both calls need the same shapes, so a player without a partner fills the second one too.
        for rows in (np.arange(half), np.r_[half:count, half - 1][:half]):
            rng.bit_generator.state = before
            halves.append(move(t, states[rows], actions[rows], summary, rng, self.population))
        return np.concatenate(halves)[:count]

    def shaped_rewards(
        self, t: int, states: PlayerStates, after: PlayerStates, rewards: Floats
    ) -> Floats:
        """Subtract the scenario's mean reward, and divide by the returns' standard deviation."""
        return (rewards - self._mean_rewards[states.scenarios, t]) / self._scale

    def shown(self, states: PlayerStates) -> dict[str, np.ndarray]:
        signals = {"signals": states.signals.copy()} if self.checked_game.n_signals else {}
        return {"state": states.states.copy(), **signals}

    def render(self, mode: str, t: int, state: PlayerStates) -> Frame:
        layout = self._layout or particle_layout(self.checked_game, self.frozen.mean_field)
        self._layout = layout
        scenario = int(state.scenarios)
        if scenario not in self._shares:
            self._shares[scenario] = layout.shares(self.frozen.scenarios[scenario])
        cell = int(layout.cells(state.states))
        return render(mode, layout.walls, self._shares[scenario], t, cell)


def particle_layout(game: CheckedParticleGame, mean_field: ParticleMeanField) -> Layout:
    """Where the state space has no bound, the picture is fitted to `mean_field`."""
    dim = min(game.dim, 2)
    landmarks = declared(game.definition, "landmarks", np.zeros((0, game.dim)))[:, :dim]
    fitted = fitted_bounds(mean_field.thinned(1000).states[..., :dim], landmarks)
    space = game.definition.state_space
    given = np.column_stack([space.low[:dim], space.high[:dim]]).astype(float)
    is_usable = is_bounded(given) & (given[:, :1] < given[:, 1:])
    is_square = bool(game.dim == 2 and is_usable.all() and (given[0] == given[1]).all())
    layout = ContinuousLayout.binning(np.where(is_usable, given, fitted), landmarks)
    return replace(layout, wraps=declared(game.definition, "wraps", False), is_square=is_square)
