"""A particle game's regret, estimated from below: what a few deviations gain on fresh players."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.network import Mixture, Network
from mfg_envs.particles.rules import ParticleRules
from mfg_envs.particles.simulation import FrozenCrowd, alone, play

# Each batch has a crowd of its own, so that the interval covers the crowd's noise too.
BATCHES = 8
CROWD_FACTOR = 4  # the players of a batch's crowd, for each who deviates


@dataclass(frozen=True, eq=False)
class Estimate:
    """A lower bound on regret.

    Attributes:
        regrets, values: (N,).
        low, high: the 95% interval of the sum of `regrets`.
    """

    regrets: Floats
    values: Floats
    low: float
    high: float


def estimate_regret(
    rules: ParticleRules,
    mixtures: Sequence[Mixture],
    deviations: Sequence[Sequence[Network]],
    players: int,
    seed: int,
) -> Estimate:
    """The best gain of each population's `deviations`, over the mixture on the same draws."""
    from scipy.special import stdtrit  # slow to import

    returns = np.empty((BATCHES, len(mixtures), 1 + len(deviations[0])))
    for batch, table in enumerate(returns):
        frozen = FrozenCrowd(rules, play(rules, mixtures, CROWD_FACTOR * players, (seed, batch, 0)))
        for i, mixture in enumerate(mixtures):
            plans = [mixture, *map(alone, deviations[i])]
            table[i] = [frozen.value(plan, i, players, (seed, batch, 1)) for plan in plans]
    gains = returns[:, :, 1:] - returns[:, :, :1]
    mean, error = gains.mean(axis=0), gains.std(axis=0, ddof=1) / np.sqrt(BATCHES)

    def best(margin: float) -> Floats:
        return (mean + margin * error).max(axis=1).clip(0)  # nobody has to deviate

    # Bonferroni: any deviation's luck could raise the low end, but only the best's lower the high.
    below, above = stdtrit(BATCHES - 1, [1 - 0.025 / mean.size, 1 - 0.025 / len(mean)])
    values = returns[:, :, 0].mean(axis=0)
    return Estimate(best(0), values, float(best(-below).sum()), float(best(above).sum()))
