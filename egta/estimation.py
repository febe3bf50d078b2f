"""A particle game's regret, estimated from below: what a few deviations gain on fresh players.

The estimate has two errors. Sampling noise is measured by the method of batch means: each batch
has a crowd of its own. A finite crowd also biases any reward or move that is nonlinear in it. That
bias is measured as in the jackknife, by playing the batches again as one large crowd.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from mfg_envs.engine import discounted_returns
from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.network import Mixture, Strategy
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.particles.scenarios import Cohort, scenario_returns, simulate_scenarios, twin_crowd
from mfg_envs.particles.shocks import CheckedShockGame
from mfg_envs.particles.simulation import SHOCK, START, Players, Seed, crowd_of, pure, stream

BATCHES = 8
CROWD_FACTOR = 4  # the players of a batch's crowd, for each who deviates
_DEFENSIVE_SHARE = 0.1  # of the scored players, who are spread evenly over a mixture's strategies


@dataclass(frozen=True, eq=False)
class Estimate:
    """A lower bound on regret.

    Attributes:
        regrets, values: (N,).
        gains: (N, deviation), what each deviation gains.
        is_significant: (N,), whether the interval of each population's regret is above zero.
        low, high: the 95% interval of the sum of `regrets`.
    """

    regrets: Floats
    values: Floats
    gains: Floats
    is_significant: NDArray[np.bool_]
    low: float
    high: float


def estimate_regret(
    rules: CheckedParticleGame,
    mixtures: Sequence[Mixture],
    deviations: Sequence[Sequence[Strategy]],
    players: int,
    seed: int,
) -> Estimate:
    """The best gain of each population's `deviations`, over the mixture on the same draws."""
    policies = _policies(mixtures, deviations)
    seeds: list[Seed] = [(seed, batch) for batch in range(BATCHES)]
    apart = np.concatenate([_returns(rules, policies, players, [own]) for own in seeds])
    pooled = _returns(rules, policies, players, seeds)
    return _estimate(apart, pooled, independent=apart)


def estimate_regret_over_scenarios(
    rules: CheckedShockGame,
    mixtures: Sequence[Mixture],
    deviations: Sequence[Sequence[Strategy]],
    players: int,
    scenarios: int,
    seed: int,
) -> Estimate:
    """The same with common noise. Each batch has `scenarios` new paths, of `players` each."""
    policies = _policies(mixtures, deviations)
    small: list[Floats] = []
    large: list[Floats] = []
    for batch in range(BATCHES):
        shocks = rules.draw_paths(scenarios, stream((seed, batch), SHOCK, 0))
        for returns, size in ((small, players), (large, BATCHES * players)):
            crowd = twin_crowd(rules, mixtures, size, scenarios, (seed, batch, 0))
            returns.append(
                _scenario_returns(rules, policies, players, shocks, crowd, (seed, batch, 1))
            )
    return _estimate(np.array(small), np.array(large), independent=np.array(large))


def _policies(
    mixtures: Sequence[Mixture], deviations: Sequence[Sequence[Strategy]]
) -> list[list[Mixture]]:
    return [[own, *map(pure, others)] for own, others in zip(mixtures, deviations, strict=True)]


def _estimate(apart: Floats, pooled: Floats, independent: Floats) -> Estimate:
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
    lows = best(gain - below * standard_error - bias)
    return Estimate(
        regrets=best(gain),
        values=pooled[:, :, 0].mean(axis=0),
        gains=gain,
        is_significant=lows > 0,
        low=float(lows.sum()),
        high=float(best(gain + above * standard_error + bias).sum()),
    )


def _returns(
    rules: CheckedParticleGame, policies: list[list[Mixture]], players: int, seeds: list[Seed]
) -> Floats:
    """(batch, N, policy): mean returns against the crowd that all these batches make together.

    The crowd plays each population's first policy. The players who are scored are no part of it.
    """
    crowd = [
        [Players(rules, own[0], i, CROWD_FACTOR * players, (*seed, 0)) for seed in seeds]
        for i, own in enumerate(policies)
    ]
    proposals = [_defensive(own[0]) for own in policies]
    scored = [
        Players(rules, policy, i, players, (*seed, 1))
        for seed in seeds
        for i, own in enumerate(policies)
        for policy in (proposals[i], *own[1:])
    ]
    returns = discounted_returns(
        rules.discounts, scored, lambda t: rules.summary(t, crowd_of(crowd)), list(chain(*crowd))
    ).reshape(len(seeds), len(policies), -1, players)
    importance = np.zeros((len(seeds), len(policies), 1, players))
    for (batch, i), group in zip(
        np.ndindex(returns.shape[:2]), scored[:: returns.shape[2]], strict=True
    ):
        for k, own in group.assignment.items():
            importance[batch, i, 0, own] = policies[i][0].weights[k] / proposals[i].weights[k]
    return (returns * importance).sum(axis=-1) / importance.sum(axis=-1)


def _scenario_returns(
    rules: CheckedShockGame,
    policies: list[list[Mixture]],
    players: int,
    shocks: Floats,
    crowd: list[Cohort],
    seed: Seed,
) -> Floats:
    """(N, policy): mean returns over these paths, of players who are no part of the `crowd`."""
    count = len(shocks)
    proposals = [_defensive(own[0]) for own in policies]
    scored = []
    for i, own in enumerate(policies):
        starts = rules.sample_start(count * players, stream(seed, START, i), i)
        starts = starts.reshape(count, players, -1)
        scored.append(Cohort(rules, i, [proposals[i], *own[1:]], starts, seed))
    returns = scenario_returns(
        rules, simulate_scenarios(rules, shocks, crowd, None, scored), scored
    )
    means = []
    for i, earned in enumerate(returns):
        plays = scored[i].plays[0]
        importance = policies[i][0].weights[plays] / proposals[i].weights[plays]
        by_policy = earned.reshape(count, -1, players).swapaxes(0, 1)
        means.append((by_policy * importance).sum(axis=(1, 2)) / importance.sum())
    return np.array(means)


def _defensive(mixture: Mixture) -> Mixture:
    """The proposal for defensive importance sampling of who plays which strategy.

    A strategy of weight 1e-5 that loses 1,000 adds 0.01 to regret. Plain sampling would miss it.
    """
    is_played = mixture.weights > 1e-10
    even = is_played / is_played.sum()
    return Mixture(
        mixture.strategies, (1 - _DEFENSIVE_SHARE) * mixture.weights + _DEFENSIVE_SHARE * even
    )
