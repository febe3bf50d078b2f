"""A learner's batch of players in a particle game, who may come in pairs or be their own crowd."""

import math
from dataclasses import dataclass

import numpy as np

from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.crowd import Crowd, with_population
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.scenarios import PlayerStates

_LEAST_CROWD = 64  # players in each scenario, when they are their own mean field


@dataclass(frozen=True)
class PlayerBatch:
    """Starts and steps the players of one population.

    Attributes:
        is_paired: Whether player k of the second half has the start and the random numbers of
            player k of the first half. With an odd number, the first half has one more.
        is_own_crowd: Whether the players stand for their population in the mean field. The other
            populations and the paths of the shock stay as they are in `frozen`.
    """

    frozen: FrozenParticleGame
    population: int
    is_paired: bool = False
    is_own_crowd: bool = False

    def start(self, count: int, rng: np.random.Generator) -> PlayerStates:
        """Draw each player's scenario and initial state."""
        scenarios = max(count // _LEAST_CROWD, 1) if self.is_own_crowd else None
        distinct = math.ceil(count / 2) if self.is_paired else count
        players = self.frozen.start(distinct, rng, self.population, scenarios)
        if self.is_paired:
            players = players.followed_by(players)[:count]
        return self._seeing(0, players.states, players.scenarios)

    def step(
        self, t: int, players: PlayerStates, actions: np.ndarray, rng: np.random.Generator
    ) -> tuple[PlayerStates, Floats]:
        """Return the next states and the rewards. The last step adds the final reward."""
        rules = self.frozen.rules
        after = np.empty_like(players.states)
        rewards = np.empty(len(players))
        for s, rows in players.by_scenario():
            step = players.states[rows], actions[rows]
            summary = self._summary(s, t, *step)
            after[rows] = self._move(t, *step, summary, rng)
            rewards[rows] = rules.reward(t, *step, summary, self.population)
            if t + 1 == rules.horizon:
                last = self._summary(s, t + 1, after[rows], None)
                final = rules.reward(t + 1, after[rows], None, last, self.population)
                rewards[rows] += rules.discount * final
        return self._seeing(t + 1, after, players.scenarios), rewards

    def _crowd(self, scenario: int, t: int, states: Floats, actions: np.ndarray | None) -> Crowd:
        return with_population(self.frozen.crowd(scenario, t), self.population, states, actions)

    def _summary(self, scenario: int, t: int, states: Floats, actions: np.ndarray | None) -> object:
        if not self.is_own_crowd:
            return self.frozen.summary(scenario, t)
        return self.frozen.rules.summary(t, self._crowd(scenario, t, states, actions))

    def _seeing(self, t: int, states: Floats, scenarios: np.ndarray) -> PlayerStates:
        """Return the players with the signals of their scenarios."""
        players = PlayerStates(states, self.frozen.scenarios.signals[scenarios, t], scenarios)
        if self.is_own_crowd and players.signals.size:
            for s, rows in players.by_scenario():
                crowd = self._crowd(s, t, states[rows], None)
                players.signals[rows] = self.frozen.rules.signals(t, crowd)
        return players

    def _move(
        self, t: int, states: Floats, actions: np.ndarray, summary: object, rng: np.random.Generator
    ) -> Floats:
        move = self.frozen.rules.move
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
