"""One step of lookahead in the simulator, with or without common noise."""

import copy
from typing import NamedTuple, cast

import numpy as np

from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.crowd import Crowd
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.generators import ScriptedGenerator, TiledGenerator, normal_quantiles
from mfg_envs.particles.scenarios import PlayerStates
from mfg_envs.particles.shocks import SCRIPTED_DRAWS, CheckedShockGame
from oracles.planner.noise import ReplayedGenerator

# Every value of an action costs calls of the game for each scenario, so few of them are used.
_SCENARIOS_PER_USED = 4
_LEAST_SCENARIOS = 16


class Lookahead:
    """Steps many states at once.

    Attributes:
        frozen: the game in which the planner samples states, and judges policies.
    """

    def __init__(self, frozen: FrozenParticleGame, population: int, seed: int) -> None:
        self.frozen = frozen
        self._population = population

    def __call__(
        self, t: int, players: PlayerStates, actions: np.ndarray, rng: ReplayedGenerator
    ) -> list[tuple[PlayerStates, Floats]]:
        """Next states and rewards for each of some equally likely branches, from rewound draws."""
        rng.rewind()
        return [self.frozen.step(t, players, actions, self._population, rng)]


class _Branch(NamedTuple):
    """What follows in one scenario from one draw of the next shock."""

    summary: object
    next_crowd: Crowd
    next_signals: Floats


class BranchingLookahead(Lookahead):
    """Draws the next shock afresh, as an antithetic pair, and moves the whole crowd under each.

    A scenario's own next shock is never used. So the value of an action holds no hint of the
    future, and has little noise.
    """

    def __init__(self, frozen: FrozenParticleGame, population: int, seed: int) -> None:
        scenarios = frozen.scenarios
        count = max(len(scenarios) // _SCENARIOS_PER_USED, _LEAST_SCENARIOS)
        fewer = scenarios.thinned(scenarios.rewards.shape[-1], count)
        super().__init__(FrozenParticleGame(frozen.rules, fewer), population, seed)
        self._seed = seed
        self._branches: dict[int, list[list[_Branch]]] = {}

    def _branches_at(self, t: int) -> list[list[_Branch]]:
        """Two for each scenario. The sizes of their draws are stratified over the scenarios."""
        if t not in self._branches:
            count = len(self.frozen.scenarios)
            rng = np.random.default_rng([self._seed, t])
            shape = count, SCRIPTED_DRAWS
            sizes = normal_quantiles(0.5 + TiledGenerator(rng, count, 1).random(shape) / 2)
            draws = sizes * rng.choice([-1, 1], shape)
            self._branches[t] = [
                [self._branch(t, s, ScriptedGenerator(rng, sign * normals)) for sign in (1, -1)]
                for s, normals in enumerate(draws)
            ]
        return self._branches[t]

    def _branch(self, t: int, s: int, shock_rng: np.random.Generator) -> _Branch:
        rules = cast(CheckedShockGame, self.frozen.rules)
        crowd = self.frozen.scenarios[s].crowd(t)
        shock = rules.shock(t + 1, crowd.shock, shock_rng)
        summary = rules.summary(
            t, Crowd(crowd.states, crowd.actions, crowd.weights, crowd.shock, shock)
        )
        rng = TiledGenerator(np.random.default_rng([self._seed, t, 1]), len(crowd.weights[0]), 1)
        steps = enumerate(zip(crowd.states, crowd.actions, strict=True))
        moved = [rules.move(t, *step, summary, rng, i) for i, step in steps]
        next_crowd = Crowd(moved, [], crowd.weights, shock)
        return _Branch(summary, next_crowd, rules.signals(t + 1, next_crowd))

    def __call__(
        self, t: int, players: PlayerStates, actions: np.ndarray, rng: ReplayedGenerator
    ) -> list[tuple[PlayerStates, Floats]]:
        rules = self.frozen.rules
        outcomes = [(copy.deepcopy(players), np.empty(len(players))) for _ in range(2)]
        for s, rows in players.by_scenario():
            step = players.states[rows], actions[rows]
            for (after, rewards), branch in zip(outcomes, self._branches_at(t)[s], strict=True):
                rng.rewind(None if isinstance(rows, slice) else rows)
                after.states[rows], rewards[rows] = rules.step(
                    t, *step, branch.summary, branch.next_crowd, rng, self._population
                )
                after.signals[rows] = branch.next_signals
        return outcomes
