"""The empirical games of a tabular game, in which any mixture can be evaluated exactly."""

import copy
from functools import lru_cache
from itertools import compress

import numpy as np

from egta.empirical.base import EmpiricalGame, Table, expand
from egta.regret import Evaluation
from mfg_envs import MeanField
from mfg_envs.core.engine import discounted_returns, simulate, systematic_sample
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.players import TabularPlayers, TabularSummary
from mfg_envs.validation import Floats, Mask

# A state that no sampled player visited is taken to hold this many, so that -log mu stays in scale.
_EMPTY_CELL_PLAYERS = 0.5


class TabularEmpiricalGame(EmpiricalGame[Table]):
    """Strategies are tables."""

    game: CheckedGame
    is_exact = True
    _evaluated: tuple[MeanField, Evaluation] | None = None  # the last one of `payoffs`, scored

    @property
    def rounding(self) -> float:  # type: ignore[override]
        return self.game.rounding

    def add(self, population: int, strategy: Table) -> bool:
        if is_new := self._is_new(population, strategy):
            self._append(population, strategy)
        return is_new

    def evaluate(self, weights: Floats) -> Evaluation:
        """The mixture's exact values and regret."""
        mean_field = self.payoffs(weights)[0]
        if self._evaluated is None or self._evaluated[0] is not mean_field:
            self._evaluated = mean_field, self._evaluation(weights)
        return self._evaluated[1]

    def _evaluation(self, weights: Floats) -> Evaluation:
        return Evaluation(self.game, self.payoffs(weights)[0])

    def target(self, weights: Floats) -> Evaluation:
        """The mixture's mean field as the simulator sees it, for an oracle to respond to."""
        return self.evaluate(weights)

    def restrict(self, keep: Mask) -> EmpiricalGame:
        smaller = copy.copy(self)
        smaller._retire(keep)
        return smaller


class CoupledEmpiricalGame(TabularEmpiricalGame):
    """Solves the forward equation of all strategies together, under their mixture's transitions.

    A strategy of zero weight moves with the rest but adds nothing to the mean field, as a deviator.
    """

    is_coupled = True

    def _changed(self) -> None:
        super()._changed()
        self._policies: Floats | None = None  # (T, K, X, A), stacked at the first query

    def _payoffs(self, weights: Floats) -> tuple[MeanField, Floats]:
        game = self.game
        populations, horizon, n_states, n_actions = game.policy_shape
        if self._policies is None:
            everyone = [expand(s, n_actions) for i in range(populations) for s in self.active(i)]
            self._policies = np.ascontiguousarray(np.stack(everyone, axis=1))
        occupancy = np.empty(game.policy_shape)
        states = np.empty((populations, horizon + 1, n_states))
        states[:, 0] = game.initial
        utilities = np.zeros(self.simplices.size)
        distributions = game.initial[self.simplices.simplex_of]  # (K, X), one for each strategy
        for t in range(horizon):
            by_strategy = distributions.repeat(n_actions).reshape(-1, n_states, n_actions)
            by_strategy *= self._policies[t]
            for i, part in enumerate(self.simplices.slices):
                occupancy[i, t] = np.einsum("k,kxa->xa", weights[part], by_strategy[part])
            rewards = game.rewards_at(t, occupancy[:, t])
            kernels = game.kernels_at(t, occupancy[:, t])
            for i, part in enumerate(self.simplices.slices):
                acting = by_strategy[part]
                utilities[part] += game.discounts[t] * np.einsum("kxa,xa->k", acting, rewards[i])
                distributions[part] = (kernels[i].transposed @ acting.T.reshape(-1, len(acting))).T
                states[i, t + 1] = weights[part] @ distributions[part]
        final = game.discounts[-1] * game.final_rewards(states[:, -1])
        utilities += (distributions * final[self.simplices.simplex_of]).sum(axis=1)
        return MeanField(states, occupancy), utilities


class SampledEmpiricalGame(TabularEmpiricalGame):
    """Answers queries by rolling players out. `exact` keeps the same strategies, for scoring.

    Within an iteration, all strategies and all queries have common random numbers. So the solver
    sees a fixed game, and differences between strategies are far less noisy than their values.
    """

    is_exact = False

    def __init__(self, exact: TabularEmpiricalGame, players: int) -> None:
        super().__init__(exact.game)
        self.players = players
        self._exact = exact
        self._seed = 0
        self._uniform = self.game.uniform_policy()

    def add(self, population: int, strategy: Table) -> bool:
        if is_new := self._exact.add(population, strategy):
            self._append(population, strategy)
        return is_new

    def _payoffs(self, weights: Floats) -> tuple[MeanField, Floats]:
        return self._exact.payoffs(weights)

    def shrink(self, weights: Floats, old: Mask) -> tuple[Floats, Mask]:
        return weights, old  # the weights must also suit the exact game

    def begin_iteration(self, seed: int) -> None:
        self._seed = seed

    def target(self, weights: Floats) -> Evaluation:
        occupancy = [summary.occupancy for summary in self._sample_mean_field(weights)]
        states = np.stack([now.sum(axis=-1) for now in occupancy], axis=1)
        return Evaluation(self.game, MeanField(states, np.stack(occupancy[:-1], axis=1)))

    def _sample_mean_field(self, weights: Floats) -> list[TabularSummary]:
        """Roll out `players` of each population, shared among the strategies by their weights."""
        game = self.game
        rng = np.random.default_rng([self._seed, 0])
        offset = rng.random()
        groups = []
        for i, mixture in enumerate(self.simplices.split(weights)):
            shares = systematic_sample(mixture, self.players, offset)
            strategies = list(zip(self.strategies[i], shares, strict=True))
            step_draws = lru_cache(1)(lambda t: rng.random((2, self.players)))
            states = game.initial_states(i, rng.random(self.players))
            groups.append(TabularPlayers(game, i, strategies, states, step_draws))

        def summarise(t: int) -> TabularSummary:
            counts = np.array([group.counts(t) for group in groups])
            is_empty = ~counts.any(axis=-1, keepdims=True)
            actions = self._uniform[:, t] if t < game.horizon else 1.0
            filled = counts + is_empty * _EMPTY_CELL_PLAYERS * actions
            return TabularSummary(game, t, filled / filled.sum(axis=(1, 2), keepdims=True))

        self.counts.rollouts += len(groups) * self.players
        return [summary for _, summary in simulate(game.horizon, groups, summarise)]

    def utilities(self, weights: Floats, only: Mask | None = None) -> Floats:
        summaries = self._sample_mean_field(weights)
        asked = np.ones(self.simplices.size, dtype=bool) if only is None else only
        by_population = enumerate(self.simplices.split(asked))
        groups = [group for i, some in by_population for group in self._deviators(i, some)]
        self.counts.queries += len(groups)
        self.counts.rollouts += len(groups) * self.players
        returns = discounted_returns(self.game.discounts, groups, summaries.__getitem__)
        return np.mean(returns, axis=1)

    def _deviators(self, population: int, asked: Mask) -> list[TabularPlayers]:
        """Players of each strategy in `asked`, on draws that the mean field did not use."""
        rng = np.random.default_rng([self._seed, 1, population])
        states = self.game.initial_states(population, rng.random(self.players))
        step_draws = lru_cache(1)(lambda t: rng.random((2, self.players)))
        return [
            TabularPlayers(self.game, population, [(table, slice(None))], states, step_draws)
            for table in compress(self.strategies[population], asked)
        ]
