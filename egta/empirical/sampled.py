"""Payoffs estimated from rollouts of finitely many players."""

import numpy as np

from egta.empirical.base import Mask
from egta.empirical.strategy import Table
from egta.empirical.tabular import TabularEmpiricalGame
from egta.evaluation import Evaluation
from mfg_envs import MeanField
from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.particles.simulation import systematic_sample
from mfg_envs.tabular.frozen import FrozenGame
from mfg_envs.tabular.kernel import RowSampler

# A cell that no sampled player visited is taken to hold this many.
EMPTY_CELL_PLAYERS = 0.5


class SampledEmpiricalGame(TabularEmpiricalGame):
    """Answers queries by rolling players out. `exact` keeps the same strategies, for scoring.

    Within an iteration, every strategy and every query uses the same random numbers, so the
    solver sees a fixed game and differences between strategies are far less noisy than values.
    """

    is_exact = False

    def __init__(self, exact: TabularEmpiricalGame, players: int) -> None:
        super().__init__(exact.rules)
        self._exact, self._players = exact, players
        self._seed = 0
        self._start = RowSampler(self.rules.initial)
        self._uniform = self.rules.uniform_policy()

    def add(self, population: int, strategy: Table) -> bool:
        if added := self._exact.add(population, strategy):
            self._append(population, strategy)
        return added

    def _play(self, weights: Floats) -> tuple[MeanField, Floats]:
        return self._exact.payoffs(weights)

    def target(self, weights: Floats) -> Evaluation:
        return Evaluation(self.rules, self.estimate(weights))

    def begin_iteration(self, seed: int) -> None:
        self._seed = seed

    def kept_bytes(self, strategies: int, table_bytes: float) -> float:
        return self._exact.kept_bytes(strategies, table_bytes) + 8 * strategies * self._players

    def estimate(self, weights: Floats) -> MeanField:
        """Roll the crowd out: `players` of each population, shared out by the weights."""
        rules, n = self.rules, self._players
        populations, horizon, n_states, n_actions = rules.policy_shape
        rng = np.random.default_rng([self._seed, 0])
        offset = rng.random()
        groups = [systematic_sample(own, n, offset) for own in self.simplices.split(weights)]
        here = [self._start(np.full(n, i), rng.random(n)) for i in range(populations)]
        states, occupancy = (
            np.empty((populations, horizon + 1, n_states)),
            np.empty(rules.policy_shape),
        )
        for t in range(horizon):
            draws, actions = rng.random((populations, 2, n)), np.empty((populations, n), dtype=int)
            for i in range(populations):
                for strategy, group in zip(self.strategies[i], groups[i], strict=True):
                    actions[i, group] = draw_actions(
                        strategy[t], here[i][group], draws[i, 0, group]
                    )
                counts = np.bincount(
                    here[i] * n_actions + actions[i], minlength=n_states * n_actions
                )
                occupancy[i, t] = _shares(counts.reshape(n_states, n_actions), self._uniform[i, t])
            for i, kernel in enumerate(rules.kernels_at(t, occupancy[:, t])):
                here[i] = kernel.sample(here[i], actions[i], draws[i, 1])
        states[:, :-1] = occupancy.sum(axis=-1)
        states[:, -1] = [
            _shares(np.bincount(x, minlength=n_states)[:, None], 1.0)[:, 0] for x in here
        ]
        self.counts.rollouts += populations * n
        return MeanField(states, occupancy)

    def utilities(self, weights: Floats, only: Mask | None = None) -> Floats:
        frozen = FrozenGame(self.rules, self.estimate(weights))
        asked = np.ones(self.simplices.size, dtype=bool) if only is None else only
        returns = [
            self._returns(frozen, i, [self.strategies[i][k] for k in np.flatnonzero(mask)])
            for i, mask in enumerate(self.simplices.split(asked))
        ]
        self.counts.queries += int(asked.sum())
        self.counts.rollouts += int(asked.sum()) * self._players
        return np.concatenate(returns)

    def _returns(self, frozen: FrozenGame, population: int, strategies: list[Table]) -> Floats:
        """Each strategy's mean return against the crowd, on numbers that it did not use."""
        n, rng = self._players, np.random.default_rng([self._seed, 1, population])
        here = [self._start(np.full(n, population), rng.random(n))] * len(strategies)
        totals = np.zeros(len(strategies))
        for t, kernel in enumerate(frozen.kernels[population]):
            draws, rewards = rng.random((2, n)), frozen.rewards[population, t].T.ravel()
            for k, strategy in enumerate(strategies):
                actions = draw_actions(strategy[t], here[k], draws[0])
                paid = rewards[actions * self.rules.n_states + here[k]].sum()
                totals[k] += self.rules.discounts[t] * paid
                here[k] = kernel.sample(here[k], actions, draws[1])
        if self.rules.has_final_reward:
            final = self.rules.discounts[-1] * frozen.final[population]
            totals += [final[states].sum() for states in here]
        return totals / n


def draw_actions(table: Table, states: Ints, uniforms: Floats) -> Ints:
    """Actions for players in `states`, from one step of a strategy: (X,) or (X, A)."""
    if table.ndim == 1:
        return table.astype(np.intp)[states]
    actions = np.zeros(len(states), dtype=np.intp)
    thresholds = np.cumsum(table.T, axis=0)
    thresholds[thresholds == thresholds[-1]] = np.inf  # rounding must not pick an unplayed action
    for threshold in thresholds[:-1]:
        actions += uniforms >= threshold[states]
    return actions


def _shares(counts: Ints, uniform: Floats | float) -> Floats:
    """Counts (X, A) as a distribution with no empty state, so that -log mu stays in scale."""
    filled = counts + (counts.sum(axis=1, keepdims=True) == 0) * EMPTY_CELL_PLAYERS * uniform
    shares: Floats = filled / filled.sum()
    return shares
