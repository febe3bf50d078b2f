"""Reward-free exploration: players seek the actions that have been tried least.

A pair that was tried n times has the novelty 1 / sqrt(n). A player makes for the pair whose novelty
is the greatest, discounted by the steps that it takes to get there:

    Q(x, a) = max(novelty(x, a), gamma * sum_y p(y | x, a) max_b Q(y, b)).
"""

import numpy as np
from numpy.random import Generator

from mfg_envs.core.engine import Seed
from mfg_envs.core.policy import Network, pure
from mfg_envs.core.spaces import Batch, Spaces
from mfg_envs.env_games.players import Assignment, CheckedEnvGame, play_alone
from mfg_envs.env_games.steps import StepStore, logging_steps
from mfg_envs.validation import Floats, whole
from oracles.learned.model import Model

USUAL_STEPS = 100_000
_LEAST_PLAYERS = 8  # of a round
_ROUND_SHARE = 20  # a round adds one step for so many that have been explored
_EPSILON = 0.1  # the probability of a uniformly random action


def _novelty(counts: Floats) -> Floats:
    return (counts + 0.1) ** -0.5


class _Explorer(Network):
    """The policy of one round. It plans once, and keeps the counts up to date as it acts."""

    def __init__(self, model: Model) -> None:
        super().__init__([])
        self._model = model
        self._counts = np.where(model.allowed(), model.counts(), np.inf)
        self._onward = np.zeros_like(self._counts)
        horizon = model.game.horizon
        gamma = horizon / (horizon + 1)
        transitions = gamma * model.transitions()
        novelty = _novelty(self._counts)
        values = np.zeros(len(novelty))
        for _ in range(horizon):
            before, values = values, np.maximum(novelty, self._onward).max(axis=1)
            if np.array_equal(before, values):
                break
            self._onward = (transitions @ values).reshape(novelty.shape)

    def choose(self, game: Spaces, observations: Batch, rng: Generator) -> np.ndarray:
        model = self._model
        states, shares = model.states.locate(model.spaces.vectors(observations))
        q = np.maximum(_novelty(self._counts[states]), self._onward[states])
        q = (shares[:, :, None] * q).sum(axis=1)
        chosen = (q * (1 + 1e-3 * rng.random(q.shape))).argmax(axis=1)  # ties are broken at random
        is_random = (rng.random(len(q)) < _EPSILON) | (states[:, 0] == 0)
        chosen[is_random] = rng.integers(q.shape[1], size=is_random.sum())
        np.add.at(self._counts, (states, chosen[:, None]), shares)
        return game.allowed(model.actions[chosen], observations, rng)


def explore(model: Model, steps: int, seed: Seed) -> None:
    """Add whole episodes of exploration to the model and its store, up to so many `steps`."""
    game = model.game
    store = model.store
    taken = 0
    while (room := min(steps - taken, store.batch_limit) // game.horizon) > 0:
        usual = max(int(len(model.new_steps) / _ROUND_SHARE / game.horizon), _LEAST_PLAYERS)
        own_seed = (*seed, taken)
        explorer = pure(_Explorer(model))
        assignment = Assignment.of([explorer], min(usual, room), model.population, own_seed)
        with logging_steps(game.populations[model.population]) as log:
            play_alone(game, model.population, assignment, own_seed)
        explored = log.steps()
        taken += len(explored)
        store.add(explored, "exploration")
        model.update()


def learned_model(
    game: CheckedEnvGame, population: int, steps: int, seed: int, clusters: int
) -> Model:
    """Return the model that up to so many `steps` of exploration give, with no others."""
    store = StepStore(game.populations[population], game.n_populations)
    model = Model(game, population, store, clusters)
    most = store.capacity * 3 // 4
    whole(steps, "steps, which must make an episode and fit the store,", game.horizon, most)
    explore(model, steps, (seed,))
    return model
