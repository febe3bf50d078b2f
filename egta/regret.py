"""Regret: exact by dynamic programming in a table, and estimated from below in a simulator.

An estimate is what a few deviations gain on fresh players, and it has two errors. Sampling noise is
measured by the method of batch means: each batch has a crowd of its own. A finite crowd also biases
any reward or move that is nonlinear in it. That bias is measured as in the jackknife, by playing
the batches again as one large crowd.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import scipy

from egta.history import Row
from mfg_envs import MeanField
from mfg_envs.core.engine import Seed
from mfg_envs.core.policy import Mixture, Strategy, pure
from mfg_envs.core.scenarios import ParticleMeanField
from mfg_envs.parallel import current_pool
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.particles.generators import Shape
from mfg_envs.particles.simulation import LiveMeanField, draw_shocks, drawn_players, twins
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.frozen import freeze
from mfg_envs.tabular.stationary import FrozenStationaryGame
from mfg_envs.validation import Floats, Mask, overflow
from oracles.exact import OptimalPlay, SolvedMDP, one_hot


@dataclass(frozen=True, eq=False)
class Score:
    """How good a policy is when everyone plays it.

    Attributes:
        regret: the sum of `regrets`.
        regrets: (N,), what one player of each population gains by a best response.
        values: (N,), what each earns without one.
        mean_field: the one that the policy induces. In a particle game, a sample of it.
        regret_low, regret_high: in a particle game, the 95% interval of `regret`, which is then
            an estimated lower bound.
    """

    regret: float
    regrets: Floats
    values: Floats
    mean_field: Any = field(repr=False)
    regret_low: float | None = None
    regret_high: float | None = None


def _transient_regret(frozen: FrozenStationaryGame, plans: list[OptimalPlay]) -> float:
    """What one-shot deviations gain in the transient states, which regret does not see."""
    total = 0.0
    for population, policy in enumerate(frozen.policy):
        q = plans[population].q[0]
        losses = np.where(policy[0] > 0, q.max(axis=-1, keepdims=True) - q, 0)
        total += frozen.transient_visits(population) @ (policy[0] * losses).sum(axis=-1)
    return float(total)


class Evaluation(SolvedMDP):
    """A mean field's score, with the frozen game and the optimal play that it took to find it."""

    value_margin = 0.0  # since nothing is sampled

    def __init__(
        self, game: CheckedGame, mean_field: MeanField, values: Floats | None = None
    ) -> None:
        """`values`, (N,), may be given where they are known already."""
        self.mean_field = mean_field
        with np.errstate(over="ignore", invalid="ignore"):
            super().__init__(freeze(game, mean_field))
            values = self.frozen.crowd_values() if values is None else values
            regrets = np.maximum([plan.value for plan in self.plans] - values, 0)  # for rounding
            self.score = Score(float(regrets.sum()), regrets, values, mean_field)
        if not math.isfinite(self.score.regret + sum(values.tolist())):
            raise overflow()

    @property
    def row(self) -> Row:
        """Its part of a history row."""
        score = self.score
        row = Row(regret=score.regret, regrets=score.regrets.tolist(), values=score.values.tolist())
        if isinstance(self.frozen, FrozenStationaryGame):
            row["transient_regret"] = _transient_regret(self.frozen, self.plans)
        return row

    def capture(self, strategy: np.ndarray, population: int) -> float | None:
        """Return the share of the possible gain that a strategy gets, or None if there is none.

        `strategy` is a table of actions (T, X) or of probabilities (T, X, A).
        """
        if np.array_equal(strategy, self.plans[population].actions):
            return 1.0
        policy = one_hot(strategy, self.frozen.game.n_actions) if strategy.ndim == 2 else strategy
        value = self.score.values[population]
        gain = self.score.regrets[population]
        if gain <= 1e-12 * max(abs(value), 1):
            return None
        return float((self.frozen.value(policy, population) - value) / gain)


BATCHES = 8  # in an estimate of regret
CROWD_FACTOR = 4  # the players of a batch's crowd, for each who deviates
_VALUE_ERRORS = 8  # standard errors; two samples differ by more once in a thousand times
Deviations = Sequence[Sequence[Strategy]]  # those of each population
_DEFENSIVE_SHARE = 0.1  # of the scored players, who are spread evenly over a mixture's strategies


@dataclass(eq=False)
class Estimate:
    """A lower bound on regret."""

    row: Row  # its part of a history row
    gains: Floats  # (N, deviation), what each deviation gains
    are_significant: Mask  # (N, deviation), whether the interval of each gain is above zero
    value_margin: float  # the most by which another sample may change the sum of the values
    mean_field: Any = None  # a sample of the one that is scored

    def score(self, mean_field: ParticleMeanField) -> Score:
        """Return it as `egta.evaluate` does."""
        row = self.row
        arrays = np.array(row["regrets"]), np.array(row["values"])
        return Score(row["regret"], *arrays, mean_field, row["regret_low"], row["regret_high"])

    def captures(self) -> Row:
        """Return the share of the regret that the first deviation gains, where that is significant.

        Gains are summed before they are divided, so a nearly solved population adds little.
        """
        gains = self.gains[:, 0]
        parts = zip(gains, self.row["regrets"], map(any, self.are_significant), strict=True)
        captures = [float(gain / regret) if known else None for gain, regret, known in parts]
        capture = float(gains.sum() / self.row["regret"]) if self.are_significant.any() else None
        return {"capture": capture, "captures": captures}


def estimate_regret(
    game: CheckedParticleGame, mixtures: list[Mixture], tried: Deviations, shape: Shape, seed: int
) -> Estimate:
    """Estimate what each population's `tried` strategies gain over its mixture, on the same draws.

    Args:
        shape: The scenarios of each batch, and the players who deviate in each of them.
    """
    scenarios, players = shape
    returns = partial(_returns, game, mixtures, tried, shape)
    seeds: list[Seed] = [(seed, batch) for batch in range(BATCHES)]
    crowd = CROWD_FACTOR * players if scenarios == 1 else players
    small = [partial(returns, [batch], crowd) for batch in seeds]
    if scenarios == 1:  # the batches' crowds can be joined into one
        large = [partial(returns, seeds, crowd)]
    else:
        large = [partial(returns, [batch], BATCHES * crowd) for batch in seeds]
    means = current_pool().map([*small, *large], [1] * len(small) + [BATCHES] * len(large))
    apart = np.concatenate(means[:BATCHES])
    pooled = np.concatenate(means[BATCHES:])
    return estimate_from(apart, pooled, independent=apart if scenarios == 1 else pooled)


def estimate_from(apart: Floats, pooled: Floats, independent: Floats) -> Estimate:
    """From returns (batch, N, policy) against small crowds and against large ones.

    The noise is measured on whichever of the two has `independent` batches.
    """
    batch_gains = apart[:, :, 1:] - apart[:, :, :1]  # (batch, N, deviation)
    gain = (pooled[:, :, 1:] - pooled[:, :, :1]).mean(axis=0)
    deviation = (independent[:, :, 1:] - independent[:, :, :1]).std(axis=0, ddof=1)
    standard_error = deviation / np.sqrt(BATCHES)
    # If bias falls as the crowd's size to the power -1/3 or faster, no more than this is left.
    bias = np.abs(batch_gains.mean(axis=0) - gain)

    def best(gains: Floats) -> Floats:
        return gains.max(axis=1).clip(0)  # nobody has to deviate

    # Bonferroni: any deviation's luck could raise the low end, but only the best's lower the high.
    levels = [1 - 0.025 / gain.size, 1 - 0.025 / len(gain)]
    below, above = scipy.special.stdtrit(BATCHES - 1, levels)
    lows = gain - below * standard_error - bias
    values = pooled[:, :, 0].mean(axis=0)
    value_error = independent[:, :, 0].std(axis=0, ddof=1) / np.sqrt(BATCHES)
    value_bias = np.abs(apart[:, :, 0].mean(axis=0) - values)
    row: Row = {
        "regret": float(best(gain).sum()),
        "regret_low": float(best(lows).sum()),
        "regret_high": float(best(gain + above * standard_error + bias).sum()),
        "regrets": best(gain).tolist(),
        "values": values.tolist(),
    }
    return Estimate(row, gain, lows > 0, float((_VALUE_ERRORS * value_error + value_bias).sum()))


def _returns(
    game: CheckedParticleGame,
    mixtures: list[Mixture],
    deviations: Deviations,
    shape: Shape,
    seeds: list[Seed],
    crowd_size: int,
) -> Floats:
    """Return the mean returns (batch, N, policy) of each mixture and then of its deviations.

    The batches `seeds` make one crowd together. The players who are scored are no part of it.
    """
    scenarios, players = shape
    crowd = [
        [twins(game, i, mixture, (scenarios, crowd_size), (*seed, 0)) for seed in seeds]
        for i, mixture in enumerate(mixtures)
    ]
    proposals = list(map(_defensive, mixtures))
    scored = [
        drawn_players(game, i, [proposal, *map(pure, deviations[i])], shape, (*seed, 1))
        for seed in seeds
        for i, proposal in enumerate(proposals)
    ]
    live = LiveMeanField(game, draw_shocks(game, scenarios, seeds[0]), crowd)
    means = []
    for i, group, returns in zip(cycle(range(len(mixtures))), scored, live.returns(scored)):
        plays = group.plays[0]
        importance = mixtures[i].weights[plays] / proposals[i].weights[plays]
        by_policy = returns.reshape(scenarios, -1, players).swapaxes(0, 1)
        means.append((by_policy * importance).sum(axis=(1, 2)) / importance.sum())
    return np.reshape(means, (len(seeds), len(mixtures), -1))


def _defensive(mixture: Mixture) -> Mixture:
    """The proposal for defensive importance sampling of who plays which strategy.

    A strategy of weight 1e-5 that loses 1,000 adds 0.01 to regret. Plain sampling would miss it.
    """
    is_played = mixture.weights > 1e-10
    even = is_played / is_played.sum()
    weights = (1 - _DEFENSIVE_SHARE) * mixture.weights + _DEFENSIVE_SHARE * even
    return Mixture(mixture.strategies, weights)
