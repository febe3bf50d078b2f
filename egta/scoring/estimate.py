"""A particle game's regret, estimated from below: what a few deviations gain on fresh players.

The estimate has two errors. Sampling noise is measured by the method of batch means: each batch
has a crowd of its own. A finite crowd also biases any reward or move that is nonlinear in it. That
bias is measured as in the jackknife, by playing the batches again as one large crowd.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle

import numpy as np
from numpy.typing import NDArray

from egta.history import Row
from egta.scoring.exact import Score
from egta.scoring.sample_sizes import BATCHES
from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.particles.scenarios import ParticleMeanField
from mfg_envs.particles.simulation import (
    LiveMeanField,
    Players,
    Seed,
    draw_shocks,
)
from mfg_envs.particles.strategy import Mixture, Strategy, pure
from mfg_envs.workers.pool import current_pool

CROWD_FACTOR = 4  # the players of a batch's crowd, for each who deviates
_VALUE_ERRORS = 8  # standard errors; two samples differ by more once in a thousand times
_DEFENSIVE_SHARE = 0.1  # of the scored players, who are spread evenly over a mixture's strategies


@dataclass(frozen=True, eq=False)
class Estimate:
    """A lower bound on regret.

    Attributes:
        regrets, values: (N,).
        gains: (N, deviation), what each deviation gains.
        are_significant: (N, deviation), whether the interval of each gain is above zero.
        low, high: the 95% interval of the sum of `regrets`.
        value_margin: the most by which another sample may change the sum of `values`.
    """

    regrets: Floats
    values: Floats
    gains: Floats
    are_significant: NDArray[np.bool_]
    low: float
    high: float
    value_margin: float

    def figures(self) -> Row:
        """Return its part of a history row."""
        return {
            "regret": float(self.regrets.sum()),
            "regret_low": self.low,
            "regret_high": self.high,
            "regrets": self.regrets.tolist(),
            "values": self.values.tolist(),
        }

    def score(self, mean_field: ParticleMeanField) -> Score:
        """Return it as `egta.evaluate` does."""
        regret = float(self.regrets.sum())
        return Score(regret, self.regrets, self.values, mean_field, self.low, self.high)

    def captures(self) -> Row:
        """Return the share of the regret that the first deviation gains, where that is significant.

        Gains are summed before they are divided, so a nearly solved population adds little.
        """
        gains = self.gains[:, 0]
        parts = zip(gains, self.regrets, map(any, self.are_significant), strict=True)
        captures = [float(gain / regret) if known else None for gain, regret, known in parts]
        capture = float(gains.sum() / self.regrets.sum()) if self.are_significant.any() else None
        return {"capture": capture, "captures": captures}


def estimate_regret(
    rules: CheckedParticleGame,
    mixtures: Sequence[Mixture],
    deviations: Sequence[Sequence[Strategy]],
    shape: tuple[int, int],
    seed: int,
) -> Estimate:
    """Estimate what each population's `deviations` gain over its mixture, on the same draws.

    Args:
        shape: The scenarios of each batch, and the players who deviate in each of them.
    """
    scenarios, players = shape
    returns = partial(_returns, rules, mixtures, deviations, shape)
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
    from scipy.special import stdtrit  # slow to import

    batch_gains = apart[:, :, 1:] - apart[:, :, :1]  # (batch, N, deviation)
    gain = (pooled[:, :, 1:] - pooled[:, :, :1]).mean(axis=0)
    deviation = (independent[:, :, 1:] - independent[:, :, :1]).std(axis=0, ddof=1)
    standard_error = deviation / np.sqrt(BATCHES)
    # If bias falls as the crowd's size to the power -1/3 or faster, no more than this is left.
    bias = np.abs(batch_gains.mean(axis=0) - gain)

    def best(gains: Floats) -> Floats:
        return gains.max(axis=1).clip(0)  # nobody has to deviate

    # Bonferroni: any deviation's luck could raise the low end, but only the best's lower the high.
    below, above = stdtrit(BATCHES - 1, [1 - 0.025 / gain.size, 1 - 0.025 / len(gain)])
    lows = gain - below * standard_error - bias
    values = pooled[:, :, 0].mean(axis=0)
    value_error = independent[:, :, 0].std(axis=0, ddof=1) / np.sqrt(BATCHES)
    value_bias = np.abs(apart[:, :, 0].mean(axis=0) - values)
    return Estimate(
        regrets=best(gain),
        values=values,
        gains=gain,
        are_significant=lows > 0,
        low=float(best(lows).sum()),
        high=float(best(gain + above * standard_error + bias).sum()),
        value_margin=float((_VALUE_ERRORS * value_error + value_bias).sum()),
    )


def _returns(
    rules: CheckedParticleGame,
    mixtures: Sequence[Mixture],
    deviations: Sequence[Sequence[Strategy]],
    shape: tuple[int, int],
    seeds: list[Seed],
    crowd_size: int,
) -> Floats:
    """Return the mean returns (batch, N, policy) of each mixture and then of its deviations.

    The batches `seeds` make one crowd together. The players who are scored are no part of it.
    """
    scenarios, players = shape
    crowd = [
        [Players.twins(rules, i, mixture, (scenarios, crowd_size), (*seed, 0)) for seed in seeds]
        for i, mixture in enumerate(mixtures)
    ]
    proposals = list(map(_defensive, mixtures))
    scored = [
        Players.drawn(rules, i, [proposal, *map(pure, deviations[i])], shape, (*seed, 1))
        for seed in seeds
        for i, proposal in enumerate(proposals)
    ]
    live = LiveMeanField(rules, draw_shocks(rules, scenarios, seeds[0]), crowd)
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
    return Mixture(
        mixture.strategies, (1 - _DEFENSIVE_SHARE) * mixture.weights + _DEFENSIVE_SHARE * even
    )
