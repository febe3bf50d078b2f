"""An `EnvGame`'s regret, estimated from below: what a few deviations gain on the same seeds.

No planner can search such a game. So the judge is a second learner, with a larger budget.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import cast

import numpy as np

from egta.scoring.estimate import Estimate, estimate_from
from egta.scoring.sample_sizes import BATCHES
from mfg_envs.env_games.episodes import Episodes, returns_of
from mfg_envs.env_games.frozen import FrozenEnvGame
from mfg_envs.env_games.players import Roster, play_mixtures, play_rosters
from mfg_envs.env_games.rules import CheckedEnvGame
from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.particles.strategy import Mixture, Policy, Strategy, pure
from mfg_envs.workers.pool import current_pool
from oracles.catalog import make_oracle
from oracles.deep.sb3 import SB3Oracle
from oracles.policies import as_strategy
from oracles.protocol import Request

FRESH_FACTOR = 4  # the players of a fresh estimate, for each player of a strategy
_JUDGE_FACTOR = 3  # the judge's budget, as a multiple of the oracle's
_CLONED_RATIO = 25  # of the judge's budget to the steps that it first imitates
_MOST_CLONED = 400  # players


def paired_estimate(
    rules: CheckedEnvGame,
    episodes: Sequence[Episodes],
    shares: Sequence[Floats],
    deviations: Sequence[Sequence[int]],
) -> Estimate:
    """Estimate the gains from episodes that several policies have played on the same seeds.

    The bias of a finite crowd is measured by scoring each half of the seeds by itself.

    Args:
        episodes: For each population, the players of each policy, in a row.
        shares: For each population, the policies' weights in the mean field.
        deviations: For each population, the indices of the policies that are scored.
    """
    players = episodes[0].playing.shape[1] // len(shares[0])

    def batch_means(seeds: Ints, batches: int) -> Floats:
        """Return (batch, N, policy): the mixture's mean return, and then each deviation's."""
        rows = [(players * np.arange(len(part))[:, None] + seeds).ravel() for part in shares]
        chosen = [part[some] for part, some in zip(episodes, rows, strict=True)]
        weights = [part.repeat(len(seeds)) / len(seeds) for part in shares]
        tables = []
        for i, returns in enumerate(returns_of(rules, chosen, weights)):
            by_policy = returns.reshape(-1, len(seeds))
            tables.append([shares[i] @ by_policy, *by_policy[list(deviations[i])]])
        batched = np.array_split(np.array(tables), batches, axis=-1)
        return np.array([batch.mean(axis=-1) for batch in batched])

    halves = np.array_split(np.arange(players), 2)
    apart = np.concatenate([batch_means(seeds, BATCHES // 2) for seeds in halves])
    return estimate_from(apart, batch_means(np.arange(players), BATCHES), independent=apart)


def fresh_estimate(
    rules: CheckedEnvGame,
    mixtures: Sequence[Mixture],
    deviations: Sequence[Sequence[Strategy]],
    players: int,
    seed: int,
) -> Estimate:
    """Estimate what each population's `deviations` gain over its mixture, on new seeds."""
    count = FRESH_FACTOR * players
    rosters = [
        Roster.of([mixture, *map(pure, deviations[i])], count, i, (seed,))
        for i, mixture in enumerate(mixtures)
    ]
    shares = np.eye(1 + len(deviations[0]))[0]  # those who deviate are no part of the crowd
    populations = len(mixtures)
    episodes = play_rosters(rules, rosters, [shares.repeat(count) / count] * populations, (seed,))
    return paired_estimate(
        rules, episodes, [shares] * populations, [range(1, len(shares))] * populations
    )


def judge_steps(oracle_steps: int, players: int, horizon: int) -> int:
    """Return the judge's budget. However small the oracle's is, it has as many as the estimate."""
    return max(_JUDGE_FACTOR * oracle_steps, FRESH_FACTOR * players * horizon)


def _has_memory(strategy: Strategy, frozen: FrozenEnvGame, population: int) -> bool:
    spaces = frozen.rules.spaces_of(population)
    observations = frozen.trial(population)[0]
    return strategy.act_on(spaces, observations, np.random.default_rng(0))[1] is not None


def _deviation(request: Request, mixture: Mixture, steps: int, is_recurrent: bool) -> Policy:
    from oracles.deep.imitation import imitating_start  # which loads torch

    name = "recurrent-ppo" if is_recurrent else "ppo"
    judge = cast(SB3Oracle, make_oracle(name, steps=steps))
    if not is_recurrent:
        players = min(max(steps // (_CLONED_RATIO * request.game.horizon), 8), _MOST_CLONED)
        request = replace(request, memory=imitating_start(judge.learner, request, mixture, players))
    return cast(Policy, judge.respond(request).policy)


def learned_deviations(
    rules: CheckedEnvGame, mixtures: Sequence[Mixture], players: int, steps: int, seed: int
) -> tuple[FrozenEnvGame, list[Strategy]]:
    """Freeze a new sample of the mean field, and train PPO against it for each population.

    It starts as a clone of the population's mixture, since from scratch it may never reach a sparse
    reward. If the newest strategy has a memory, it has an LSTM instead, and starts from scratch.
    """
    # A run's mixture is fitted to the noise of its empirical game, which new players lack.
    frozen = FrozenEnvGame(rules, play_mixtures(rules, mixtures, FRESH_FACTOR * players, (seed,)))
    calls = []
    for i, mixture in enumerate(mixtures):
        has_memory = _has_memory(mixture.strategies[-1], frozen, i)
        is_recurrent = has_memory and find_spec("sb3_contrib") is not None
        request = Request(frozen.rules.game, frozen.mean_field, i, seed + i)
        calls.append(partial(_deviation, request, mixture, steps, is_recurrent))
    policies = current_pool().map(calls)
    return frozen, [as_strategy(policy, frozen, i) for i, policy in enumerate(policies)]
