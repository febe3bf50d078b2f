"""A tabular game's payoffs, estimated from rollouts of finitely many players."""

from functools import lru_cache

import numpy as np

from egta.empirical.base import Mask
from egta.empirical.strategy import Table
from egta.empirical.tabular import TabularEmpiricalGame
from egta.scoring.exact import Evaluation
from mfg_envs import MeanField
from mfg_envs.engine import discounted_returns, simulate, systematic_sample
from mfg_envs.inputs.checks import Floats
from mfg_envs.tabular.players import TabularPlayers, TabularSummary

# A state that no sampled player visited is taken to hold this many, so that -log mu stays in scale.
EMPTY_CELL_PLAYERS = 0.5


class SampledEmpiricalGame(TabularEmpiricalGame):
    """Answers queries by rolling players out. `exact` keeps the same strategies, for scoring.

    Within an iteration, all strategies and all queries have common random numbers. So the solver
    sees a fixed game, and differences between strategies are far less noisy than their values.
    """

    is_exact = False

    def __init__(self, exact: TabularEmpiricalGame, players: int) -> None:
        super().__init__(exact.rules)
        self.players = players
        self._exact = exact
        self._seed = 0
        self._uniform = self.rules.uniform_policy()

    def add(self, population: int, strategy: Table) -> bool:
        if is_new := self._exact.add(population, strategy):
            self._append(population, strategy)
        return is_new

    def _payoffs(self, weights: Floats) -> tuple[MeanField, Floats]:
        return self._exact.payoffs(weights)

    def begin_iteration(self, seed: int) -> None:
        self._seed = seed

    def target(self, weights: Floats) -> Evaluation:
        occupancy = [summary.occupancy for summary in self._sample_mean_field(weights)]
        states = np.stack([now.sum(axis=-1) for now in occupancy], axis=1)
        return Evaluation(self.rules, MeanField(states, np.stack(occupancy[:-1], axis=1)))

    def _sample_mean_field(self, weights: Floats) -> list[TabularSummary]:
        """Roll out `players` of each population, shared among the strategies by their weights."""
        rules = self.rules
        rng = np.random.default_rng([self._seed, 0])
        offset = rng.random()
        groups = []
        for i, mixture in enumerate(self.simplices.split(weights)):
            shares = systematic_sample(mixture, self.players, offset)
            strategies = list(zip(self.strategies[i], shares, strict=True))
            step_draws = lru_cache(1)(lambda t: rng.random((2, self.players)))
            states = rules.initial_states(i, rng.random(self.players))
            groups.append(TabularPlayers(rules, i, strategies, states, step_draws))

        def summarise(t: int) -> TabularSummary:
            counts = np.array([group.counts(t) for group in groups])
            is_empty = ~counts.any(axis=-1, keepdims=True)
            actions = self._uniform[:, t] if t < rules.horizon else 1.0
            filled = counts + is_empty * EMPTY_CELL_PLAYERS * actions
            return TabularSummary(rules, t, filled / filled.sum(axis=(1, 2), keepdims=True))

        self.counts.rollouts += len(groups) * self.players
        return [summary for _, summary in simulate(rules.horizon, groups, summarise)]

    def utilities(self, weights: Floats, only: Mask | None = None) -> Floats:
        summaries = self._sample_mean_field(weights)
        asked = np.ones(self.simplices.size, dtype=bool) if only is None else only
        groups = [
            group
            for i, is_asked in enumerate(self.simplices.split(asked))
            for group in self._deviators(i, is_asked)
        ]
        self.counts.queries += len(groups)
        self.counts.rollouts += len(groups) * self.players
        returns = discounted_returns(self.rules.discounts, groups, summaries.__getitem__)
        return np.mean(returns, axis=1)

    def _deviators(self, population: int, asked: Mask) -> list[TabularPlayers]:
        """Players of each strategy in `asked`, on draws that the mean field did not use."""
        rng = np.random.default_rng([self._seed, 1, population])
        states = self.rules.initial_states(population, rng.random(self.players))
        step_draws = lru_cache(1)(lambda t: rng.random((2, self.players)))
        tables = [self.strategies[population][k] for k in np.flatnonzero(asked)]
        return [
            TabularPlayers(self.rules, population, [(table, slice(None))], states, step_draws)
            for table in tables
        ]
